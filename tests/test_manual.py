"""Runs the `sh` examples of the README and the tutorials, as typed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from requirements import require_driver

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial-demo.md", "docs/tutorial-delta.md"])
def test_the_commands_work(page, tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    # scripts/test is what runs this, in the environment that scripts/zims would use.
    script = "".join(blocks).replace("scripts/test\n", "").replace("scripts/zims", "zims")
    assert "zims" in script
    require_driver(script)
    for name in ("README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-exc", script], cwd=tmp_path, env=os.environ | path, check=True)
