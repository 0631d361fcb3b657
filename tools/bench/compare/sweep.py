"""Every command and the common system calls, on a small input and on one ten times as large.

The figures are those that stand out: what grows faster than its work, and the worst ratios to
ext4, where a call is compared with the same call and a command with `cp -a`.
All times go to standard error.
"""

import os
import secrets
import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from .bucket import BUCKET, server, variables
from .nightly import fill
from .shell import measure, run
from .systems import DEDUPFS
from .workloads import Figures

KINDS = ["plain", "encrypted", "in-a-bucket"]
# Directories of 100 files, and as many MB in one large file.
SIZES = (20, 200)
LISTED = 8
# Work may take this much longer than its size explains before it is listed.
SLACK = 1.5
# Shorter times are mostly those of starting a process.
LEAST_SECONDS = 0.02

# Each call, and whether its work grows with the input. STORE has the tree, and TREE is a copy.
COMMANDS = {
    "backup STORE TREE --root TREE --series s": True,
    "backup STORE TREE --root TREE --series s --quiet": True,
    "snapshot create STORE first": True,
    "snapshot create STORE second": False,
    "snapshot create STORE part --path 0": False,
    "snapshot list STORE": False,
    "snapshot diff STORE first second": False,
    "snapshot hold STORE first": False,
    "snapshot release STORE first": False,
    "snapshot restore STORE first": False,
    "ls STORE s@latest 0": False,
    "cat STORE s@latest 0/file-0": False,
    "find STORE file-0": True,
    "extract STORE s@latest --to NEW": True,
    "pull STORE NEW --decrypt": True,
    "stats STORE": False,
    "health STORE": False,
    "config STORE": False,
    "du STORE --series s": True,
    "fsck STORE": True,
    "fsck STORE --data": True,
    "optimize STORE": True,
    "snapshot prune STORE --keep-last 1": True,
    "gc STORE": True,
}


def rename_twice(path: Path) -> None:
    path.rename(path.with_suffix(".moved")).rename(path)


def write_and_sync(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        file.write(b"x")
        os.fsync(file.fileno())


# Each is made on 1,000 files, whatever the size of the tree.
CALLS: dict[str, Callable[[Path], object]] = {
    "stat": Path.stat,
    "open, read": Path.read_bytes,
    "readdir": lambda path: os.listdir(path.parent),
    "chmod": lambda path: path.chmod(0o600),
    "utime": os.utime,
    "setxattr": lambda path: os.setxattr(path, "user.a", b"b"),
    "rename": rename_twice,
    "link": lambda path: os.link(path, path.with_suffix(".link")),
    "symlink": lambda path: path.with_suffix(".symlink").symlink_to("x"),
    "mkdir": lambda path: path.with_suffix(".directory").mkdir(),
    "create, write": lambda path: path.with_suffix(".new").write_bytes(b"new"),
    "write, fsync": write_and_sync,
    "truncate": lambda path: os.truncate(path, 1),
    "unlink": Path.unlink,
}


def time_calls(top: Path) -> Figures:
    paths = [top / f"{directory}/file-{file}" for directory in range(10) for file in range(100)]

    def seconds(call: Callable[[Path], object]) -> float:
        return measure(lambda: list(map(call, paths))).seconds

    return {name: seconds(call) for name, call in CALLS.items()}


def time_commands(store: str | Path, tree: Path, place: str) -> Figures:
    def seconds(call: str) -> float:
        new = tree.with_name(secrets.token_hex(4))
        paths = {"STORE": store, "TREE": tree, "NEW": new}
        return measure(
            lambda: run(DEDUPFS, *(paths.get(it, it) for it in shlex.split(call)))
        ).seconds

    return {f"{call}, {place}": seconds(call) for call in COMMANDS}


def time_all(kind: str, directory: Path, size: int) -> tuple[Figures, Figures]:
    """The seconds of all work, and those of its references on ext4."""
    tree, top = directory / "tree", directory / "mnt"
    fill(tree, size, 100)
    (tree / "large").write_bytes(os.urandom(size * 500_000).hex().encode())
    top.mkdir()
    times: Figures = {}
    for place in ("not mounted", "mounted"):
        store, address = directory / place, f"s3://{BUCKET}/{secrets.token_hex(8)}"
        flags = {"encrypted": ["--encrypt"], "in-a-bucket": ["--remote", address]}.get(kind, [])
        run(DEDUPFS, "mount", store, top, *flags)
        try:
            run("cp", "-a", f"{tree}/.", top)
            if place == "mounted":
                times |= time_commands(top, tree, place) | time_calls(top)
        finally:
            run(DEDUPFS, "unmount", top)
        if place != "mounted":
            times |= time_commands(address if kind == "in-a-bucket" else store, tree, place)
    copy = measure(
        lambda: run("cp", "-a", tree, directory / "copy"), lambda: run("sync", "-f", tree)
    )
    on_ext4 = time_calls(tree)
    return times, {work: on_ext4.get(work, copy.seconds) for work in times}


def sweep(kind: str, directory: Path) -> Figures:
    with ExitStack() as surroundings:
        surroundings.enter_context(variables(surroundings.enter_context(server())))
        os.environ["XDG_CACHE_HOME"] = str(directory / "cache")
        if kind == "encrypted":
            os.environ["DEDUPFS_PASSWORD_COMMAND"] = "echo benchmark"
        (small, _), (large, ext4) = (time_all(kind, directory / str(it), it) for it in SIZES)
    for work, seconds in large.items():
        print(f"{kind}: {work}: {small[work]:.3f} s, {seconds:.3f} s", file=sys.stderr)

    def excess(work: str) -> float:
        grows = COMMANDS.get(work.rpartition(",")[0], False)
        return large[work] / max(small[work], LEAST_SECONDS) / (SIZES[1] / SIZES[0] if grows else 1)

    growing = {f"{it}: times its share": excess(it) for it in large if excess(it) > SLACK}
    slow = {f"{it}: times ext4": large[it] / seconds for it, seconds in ext4.items()}
    return worst(growing) | worst(slow)


def worst(figures: Figures) -> Figures:
    return dict(sorted(figures.items(), key=lambda it: -it[1])[:LISTED])
