"""`zims demo`: the air and two nodes as three processes, a file each way."""

from pathlib import Path
from typing import Annotated, Any

import typer

from radio.cli import common
from radio.cli.figures import directions_table


def demo(
    send_a: Annotated[Path | None, typer.Option(help="The file that A sends.")] = None,
    send_b: Annotated[Path | None, typer.Option(help="The file that B sends.")] = None,
    out: Annotated[Path, typer.Option(help="Gets a/, b/ and report.png.")] = Path("zims-out"),
    receiver: common.ReceiverName = None,
    mcs: common.Mcs = None,
    channel: common.Channel = None,
    snr_db: common.SnrDb = None,
    si_db: common.SiDb = None,
    ppm: common.Ppm = None,
    seed: common.Seed = None,
    no_gate: common.NoGate = False,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Send a file each way at once over the simulator. With no files, it makes two."""
    from radio.demo import run_demo
    from radio.text import printable

    flags = {"channel": channel, "snr_db": snr_db, "si_db": si_db, "ppm": ppm, "seed": seed}
    loaded = common.load(profile, settings, no_gate, receiver=receiver, mcs=mcs, **flags)
    with common.progress_bars() as bars:
        tasks = {"b": bars.add_task("A → B", total=None), "a": bars.add_task("B → A", total=None)}

        def show(status: dict[str, Any]) -> None:
            done, size = status["received_bytes"], status["receive_size"]
            bars.update(tasks[status["role"]], completed=done, total=size)

        result = run_demo(loaded, {"a": send_a, "b": send_b}, out, show)
    lines = [directions_table({"A → B": result["a_to_b"], "B → A": result["b_to_a"]}), ""]
    if result["ok"]:
        air_s = result["samples"] / loaded.radio.sample_rate_hz
        lines.append(
            f"intact both ways in {air_s:.3g} s of air time: "
            f"{result['sum_goodput_bits_per_sample']:.2f} bits a sample in all"
        )
    paths = [result[way]["received_file"] for way in ("a_to_b", "b_to_a")] + [result["report"]]
    lines += [f"wrote {printable(path)}" for path in paths if path]
    common.finish(result, "\n".join(lines), as_json)
