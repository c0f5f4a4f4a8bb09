"""Tests that need a system package skip without it, naming it. In CI they fail instead."""

import os

import pytest


def require(present, package):
    if present:
        return
    if os.environ.get("ZIMS_REQUIRE_ALL"):
        pytest.fail(f"this test needs {package}")
    pytest.skip(f"needs {package}")
