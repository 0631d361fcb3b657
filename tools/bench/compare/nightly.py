"""The nightly job: a tree is backed up, again with no change, and again after its next release."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .backups import BUPSTASH, TOOLS, bupstash_access, confine
from .shell import Word, disk_usage, evict, measure, need_packages, read_all, run
from .systems import DEDUPFS
from .workloads import MB, Figures

Words = tuple[Word, ...]


@dataclass
class Job:
    """The commands of a tool for a store and a night. They run in the tree, or in its copy."""

    save: Callable[[Path, str], Words]
    restore: Callable[[Path, str], Words]


def bupstash_put(store: Path, night: str) -> Words:
    log = store.with_name("sent")
    return (BUPSTASH, "put", *bupstash_access(store), "--send-log", log, f"name={night}", ".")


def bupstash_restore(store: Path, night: str) -> Words:
    cache = ("--query-cache", store.with_name("queries"))
    return (BUPSTASH, "restore", *bupstash_access(store), *cache, "--into", ".", f"name={night}")


JOBS = {
    "backup": Job(
        lambda store, night: (DEDUPFS, "backup", store, ".", "--root", ".", "--name", night),
        lambda store, night: (DEDUPFS, "extract", store, night, "--to", "."),
    ),
    "bupstash": Job(bupstash_put, bupstash_restore),
    "restic": Job(
        lambda store, night: ("restic", "-r", store, "backup", "--tag", night, "."),
        lambda store, night: (
            "restic",
            "-r",
            store,
            "restore",
            "--tag",
            night,
            "latest",
            "-t",
            ".",
        ),
    ),
    "borg": Job(
        lambda store, night: ("borg", "create", "-C", "zstd,3", f"{store}::{night}", "."),
        lambda store, night: ("borg", "extract", f"{store}::{night}"),
    ),
}


def unpacked(tar: Path) -> Path:
    """The tree in a tar, which is unpacked beside it once."""
    tree = tar.parent.with_name("trees") / tar.stem
    if not tree.exists():
        part = tree.with_name("part")
        shutil.rmtree(part, ignore_errors=True)
        part.mkdir(parents=True)
        run("tar", "-xf", tar, "-C", part, "--strip-components=1")
        part.rename(tree)
    return tree


def durably(words: Words, directory: Path) -> float:
    """The seconds until a command's work is on the disk."""
    run("sync")
    return measure(lambda: run(*words, cwd=directory), lambda: run("sync", "-f", directory)).seconds


def nights(tool: str, directory: Path, sources: list[Path]) -> Figures:
    """`sources` are the tars of the releases, or one tree."""
    need_packages("rsync")
    TOOLS[tool].install()
    confine(directory)
    job, store, tree, back = JOBS[tool], directory / "store", directory / "tree", directory / "back"
    releases = [it if it.is_dir() else unpacked(it) for it in sources[:2]]
    run("cp", "-a", releases[0], tree)
    TOOLS[tool].init(store)
    read_all(tree)
    figures = {"first night, s": durably(job.save(store, "s@1"), tree)}
    first = disk_usage(store)
    figures["quiet night, s"] = durably(job.save(store, "s@2"), tree)
    figures["a quiet night adds, KB"] = (disk_usage(store) - first) / 1e3
    for release in releases[1:]:
        run("rsync", "-a", "--delete", f"{release}/", tree)
        read_all(tree)
        figures["next release, s"] = durably(job.save(store, "s@3"), tree)
    figures["stored, MB"] = disk_usage(store) / MB
    back.mkdir()
    evict(store)
    figures["extract, s"] = durably(job.restore(store, f"s@{len(releases) + 1}"), back)
    run("diff", "--recursive", "--brief", "--no-dereference", tree, back)
    if tool == "backup":
        run(DEDUPFS, "optimize", store)
        figures["optimized, MB"] = disk_usage(store) / MB
    return figures


def fill(top: Path, directories: int, files: int) -> None:
    for directory in range(directories):
        (top / str(directory)).mkdir(parents=True)
        for file in range(files):
            with open(f"{top}/{directory}/file-{file}", "w") as out:
                out.write(f"{directory} {file}\n")


def one_directory(tool: str, directory: Path) -> Figures:
    """A million tiny files in one directory."""
    tree = directory.with_name("one-directory")
    if not tree.exists():
        fill(directory / "new", 1, 1_000_000)
        (directory / "new").rename(tree)
    return nights(tool, directory, [tree])


def many_files(_tool: str, directory: Path) -> Figures:
    """Half a million tiny files and ten times as many, within one limit on memory."""
    figures = {}
    for thousands in (500, 5000):
        tree, store = directory / "tree", directory / f"store-{thousands}"
        fill(tree, thousands, 1000)
        for night in ("first", "quiet"):
            words = (DEDUPFS, "backup", "-q", store, tree, "--memory", "256M")
            seconds, peak = seconds_and_peak(words)
            figures[f"{thousands:,},000 files, {night}, µs each"] = seconds * 1e3 / thousands
            figures[f"{thousands:,},000 files, {night}, peak MB"] = peak / MB
        shutil.rmtree(tree)
    return figures


def seconds_and_peak(words: Words) -> tuple[float, int]:
    start = time.monotonic()
    _, status, usage = os.wait4(subprocess.Popen(words).pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    return time.monotonic() - start, usage.ru_maxrss * 1024


def unchanged_file(_tool: str, directory: Path, sources: list[Path]) -> Figures:
    """A second backup of a large file with a new mtime, beside a second `cp` into a mount."""
    tree, top, store = directory / "tree", directory / "mnt", directory / "store"
    tree.mkdir()
    top.mkdir()
    run("cp", sources[0], tree / "file")
    run(*JOBS["backup"].save(store, "s@1"), cwd=tree)
    (tree / "file").touch()
    backed_up = durably(JOBS["backup"].save(store, "s@2"), tree)
    run(DEDUPFS, "mount", store, top)
    try:
        copied = durably(("sh", "-c", 'cp file "$0" && sync "$0/file"', top), tree)
    finally:
        run(DEDUPFS, "unmount", top)
    return {"backup, s": backed_up, "cp into the mount, s": copied}
