"""Running programs, and measuring what they cost."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
Word = str | Path


def run(*words: Word, cwd: Path | None = None) -> str:
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, words))} failed: {done.stdout}{done.stderr}")
    return done.stdout


def need_packages(*names: str) -> None:
    run("sh", "-c", '. "$0" && need_packages "$@"', ROOT / "tools/packages.sh", *names)


def wait_until(is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not is_so():
        if time.monotonic() > deadline:
            raise RuntimeError("a mount did not come up or go away in two minutes")
        time.sleep(0.01)


def files_in(top: Path) -> Iterator[Path]:
    if top.is_file():
        yield top
    for directory, _, names in os.walk(top):
        paths = (Path(directory, name) for name in sorted(names))
        yield from (path for path in paths if path.is_file() and not path.is_symlink())


def disk_usage(*paths: Path) -> int:
    return int(run("du", "-scB1", "--", *paths).splitlines()[-1].split()[0])


def read_all(*tops: Path) -> int:
    """Reads every file in 1 MiB pieces, and says how many bytes they had."""
    total, buffer = 0, bytearray(1 << 20)
    for path in (path for top in tops for path in files_in(top)):
        with path.open("rb", buffering=0) as file:
            while count := file.readinto(buffer):
                total += count
    return total


def evict(top: Path) -> None:
    """Takes these files, and nothing else, out of the page cache."""
    for path in files_in(top):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float


def busy_seconds() -> float:
    """Of the whole machine, so that clients, daemons and kernel threads all count."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def measure(*steps: Callable[[], object]) -> Cost:
    start, busy = time.monotonic(), busy_seconds()
    for step in steps:
        step()
    return Cost(time.monotonic() - start, busy_seconds() - busy)
