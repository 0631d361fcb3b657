"""One Spark session and one mount for all tests."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from dedupfs_spark import Results, start_spark

PROJECT = Path(__file__).resolve().parents[2]
sys.path.append(str(PROJECT / "tools/spark/examples"))
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", PROJECT / "target"))
PROGRAM = os.environ.setdefault("DEDUPFS", str(TARGET / "debug/dedupfs"))


@pytest.fixture(scope="session")
def spark():
    with start_spark("local[2]") as context:
        yield context


@pytest.fixture(scope="session")
def mount():
    with tempfile.TemporaryDirectory(prefix="dedupfs-test") as directory:
        mountpoint = Path(directory, "mnt")
        mountpoint.mkdir()
        os.environ["XDG_STATE_HOME"] = str(Path(directory, "state"))
        subprocess.run([PROGRAM, "mount", Path(directory, "store"), mountpoint], check=True)
        yield mountpoint
        subprocess.run([PROGRAM, "unmount", mountpoint], check=True)


@pytest.fixture
def results(tmp_path):
    return Results(tmp_path / "results", version="1")
