"""Workloads for snapshots, and for backups over a link beside rsync and borg."""

import json
import os
import shlex
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .backups import confine
from .shell import disk_usage, measure, need_packages, read_all, run
from .systems import DEDUPFS, Dedupfs
from .workloads import MB, Figures, compare


def link(system: Dedupfs, round_trip: float = 0) -> str:
    words = (sys.executable, Path(__file__).with_name("link.py"), system.directory / "counts")
    return shlex.join(map(str, (*words, round_trip)))


def on_the_wire(system: Dedupfs) -> list[int]:
    return [int(line) for line in (system.directory / "counts").read_text().split()]


def snapshot(system: Dedupfs, name: str) -> None:
    run(system.program, "snapshot", "create", system.top, name)


def push(system: Dedupfs, round_trip: float = 0) -> None:
    far = ("--rsh", link(system, round_trip), "--remote-path", system.program)
    run(system.program, "push", system.top, f"far:{system.directory}/far", *far)


def check_far_store(system: Dedupfs, check: Callable[[Path], object]) -> None:
    system.unmount()
    system.store = system.directory / "far"
    system.mount()
    check(system.top / ".snapshots")


def in_turn(system: Dedupfs, sources: list[Path], back_up: Callable[[Path], object]) -> Figures:
    """Each version takes the place of the one before, and is backed up."""
    seconds = 0.0
    for source in sources:
        read_all(source)
        seconds += measure(partial(back_up, source)).seconds
    sent = on_the_wire(system)
    figures = {"on the wire, MB": sum(sent) / MB, "seconds": seconds}
    return figures | {"the last version, % of its size": 100 * sent[-1] / disk_usage(sources[-1])}


def with_push(system: Dedupfs, sources: list[Path]) -> Figures:
    """The time includes copying each version into the mount."""
    pushing = []

    def back_up(source: Path) -> None:
        run("cp", source, system.top / "file")
        pushing.append(measure(lambda: snapshot(system, source.name), lambda: push(system)).seconds)

    system.mount()
    figures = in_turn(system, sources, back_up)
    check_far_store(system, lambda top: [run("cmp", it, top / it.name / "file") for it in sources])
    return figures | {"of which snapshot and push": sum(pushing)}


def with_rsync(system: Dedupfs, sources: list[Path]) -> Figures:
    need_packages("rsync")
    rsync, far = ("rsync", "-zSI", "--fsync", "-e", link(system)), system.directory / "far"
    figures = in_turn(system, sources, lambda source: run(*rsync, source, f"far:{far}"))
    run("cmp", sources[-1], far)
    return figures


def with_borg(system: Dedupfs, sources: list[Path]) -> Figures:
    need_packages("borgbackup")
    confine(system.directory)
    far = system.directory / "far"
    os.environ["BORG_RELOCATED_REPO_ACCESS_IS_OK"] = "yes"
    run("borg", "init", "-e", "none", far)
    create = ("borg", "create", "--rsh", link(system), "-C", "zstd,3")
    figures = in_turn(system, sources, lambda it: run(*create, f"far:{far}::{it.name}", it))
    last = sources[-1]
    run("sh", "-c", 'borg extract --stdout "$0" | cmp - "$1"', f"{far}::{last.name}", last)
    return figures


def first_push(system: Dedupfs, sources: list[Path]) -> Figures:
    """All the versions in one snapshot, to a new store."""
    far, figures = system.directory / "far", {}
    system.mount()
    run("cp", "--", *sources, system.top)
    snapshot(system, "all")
    ways: dict[str, Callable[[], object]] = {
        "to a path": lambda: run(DEDUPFS, "push", system.top, far),
        "over the link": lambda: push(system),
        "with 50 ms a round trip": lambda: push(system, 0.05),
    }
    for name, way in ways.items():
        shutil.rmtree(far, ignore_errors=True)
        figures[f"{name}, Gbit/s"] = disk_usage(*sources) * 8e-9 / measure(way).seconds
    snapshot(system, "unchanged")
    push(system)
    figures["a new snapshot with nothing new, bytes"] = on_the_wire(system)[-1]
    check_far_store(system, lambda top: compare(sources, top / "unchanged"))
    return figures


def many_snapshots(system: Dedupfs, tars: list[Path]) -> Figures:
    """The same work on the live tree of two stores in turn, of which one has 1,000 snapshots."""
    (system.directory / "other").mkdir()
    other = Dedupfs(system.directory / "other")
    seconds = {system: 0.0, other: 0.0}

    def work(top: Path, tar: Path) -> None:
        top.mkdir()
        run("tar", "-xf", tar, "-C", top)
        read_all(top)
        run("rm", "-r", top)

    try:
        for each in seconds:
            each.mount()
            run("tar", "-xf", tars[0], "-C", each.top)
            for number in range(1000):
                (each.top / f"note-{number}").write_text(str(number))
                if each is system:
                    snapshot(each, str(number))
        for tar in tars * 2:
            for each in seconds:
                seconds[each] += measure(partial(work, each.top / "new", tar)).seconds
        if json.loads(run(DEDUPFS, "stats", "--json", system.top))["snapshots"] != 1000:
            raise RuntimeError("snapshots are missing")
    finally:
        other.unmount()
    return {"time with 1,000 snapshots against none": seconds[system] / seconds[other]}
