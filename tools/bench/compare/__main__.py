"""Runs each workload on each system in turn, several times over, and reports the figures."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import (
    bucket,
    gaps,
    nightly,
    optimizing,
    report,
    scale,
    server,
    sharing,
    snapshots,
    sweep,
    workloads,
)
from .backups import TOOLS
from .data import files_of
from .shell import ROOT
from .systems import SYSTEMS, Dedupfs
from .workloads import Figures

MOUNTS = [name for name in SYSTEMS if name != "null"]
ALL = [*MOUNTS, *TOOLS]
US = ["dedupfs"]
WITH_RELEASE = [*US, "release"]
NOISE = [*US, "encrypted", "no-parity", "no-delta", "release", "ext4", "gocryptfs", "null"]
WITH_PLAIN_PEERS = [*WITH_RELEASE, "ext4", "pass-through"]
OVER_A_LINK = [*US, "rsync-z", "borg-remote"]
# Columns that do a workload in their own way.
VARIANTS: dict[str, Callable[..., Figures]] = {
    "one-core": scale.one_core,
    "no-delta": scale.without_deltas,
    "level-19": optimizing.at_level_19,
    "rsync-z": snapshots.with_rsync,
    "borg-remote": snapshots.with_borg,
}


# And with other settings.
SETTINGS = {
    "defaults": "",
    "seqcdc": "--chunker seqcdc",
    "rabin": "--chunker rabin",
    "adaptive-4K": "--chunker adaptive --chunk-size 4K",
    "32K": "--chunk-size 32K",
    "128K": "--chunk-size 128K",
    "zstd:3": "--compression zstd:3",
    "no-parity": "--parity 0",
}


@dataclass
class Work:
    run: Callable[..., Figures]
    data: list[str]
    systems: list[str]
    # Whether `run` takes a tool's name and a directory, and no file system.
    is_unmounted: bool = False


WORKS = {
    "nightly": Work(nightly.nights, ["kernels"], list(nightly.JOBS), True),
    "one-directory": Work(nightly.one_directory, [], list(nightly.JOBS), True),
    "many-files": Work(nightly.many_files, [], ["backup"], True),
    "unchanged-file": Work(nightly.unchanged_file, ["kernels"], ["backup"], True),
    "eight-clients": Work(server.eight_clients, ["images"], ["backup", "restic", "borg"], True),
    "long-link": Work(server.long_link, ["kernels"], ["backup"], True),
    "many-series": Work(server.many_series, [], ["backup"], True),
    "sweep": Work(sweep.sweep, [], sweep.KINDS, True),
    "kernels": Work(optimizing.with_background, ["kernels"], [*ALL, "one-core", "no-parity"]),
    "headers": Work(workloads.large_files, ["headers"], ALL),
    "images": Work(optimizing.with_background, ["images"], ALL),
    "noise": Work(optimizing.with_background, ["noise"], NOISE),
    "second-copy": Work(workloads.second_copy, ["kernels"], [*WITH_RELEASE, "null"]),
    "small-files": Work(workloads.small_files, ["headers"], MOUNTS),
    "rsync": Work(workloads.synchronized, ["headers"], [*WITH_RELEASE, "ext4"]),
    "small-writes": Work(workloads.small_writes, ["kernels"], [*WITH_RELEASE, "ext4"]),
    "four-writers": Work(workloads.four_writers, ["kernels"], US),
    "cold-random-reads": Work(workloads.cold_random_reads, ["kernels"], WITH_RELEASE),
    "small-operations": Work(workloads.small_operations, ["headers"], MOUNTS),
    "sqlite": Work(gaps.sqlite, ["kernels"], WITH_PLAIN_PEERS),
    "random-writes": Work(gaps.random_writes, ["kernels"], WITH_PLAIN_PEERS),
    "tar-out": Work(gaps.tar_out, ["kernels"], WITH_PLAIN_PEERS),
    "fsync-beside-copy": Work(gaps.fsync_beside_a_copy, ["kernels"], [*WITH_RELEASE, "ext4"]),
    "many-readers": Work(gaps.many_readers, ["kernels"], WITH_RELEASE),
    "two-releases": Work(gaps.two_releases, ["kernels"], WITH_RELEASE),
    "estimate": Work(gaps.estimate, ["kernels"], WITH_RELEASE),
    "bucket": Work(bucket.in_a_bucket, ["kernels"], [*US, "JuiceFS"]),
    "shared-caches": Work(sharing.four_readers, ["kernels"], US),
    "settings": Work(
        scale.space,
        ["kernels", "headers", "images", "logs", "databases", "dumps", "layers"],
        list(SETTINGS),
    ),
    "optimize-kernels": Work(optimizing.gains, ["kernels"], [*WITH_RELEASE, "level-19"]),
    "optimize-images": Work(optimizing.gains, ["images"], [*US, "level-19"]),
    **{
        f"optimize-{name}": Work(optimizing.large_files, [name], [*US, "level-19"])
        for name in ("headers", "logs", "databases", "dumps", "layers")
    },
    "optimize-small-files": Work(optimizing.small_files, ["headers"], US),
    "optimize-beside": Work(optimizing.beside_users, ["kernels"], US),
    "gc-latency": Work(scale.reading_during_gc, ["headers"], US),
    "ageing": Work(scale.ageing, ["headers"], US),
    "many-writers": Work(scale.many_writers, [], US),
    "least-memory": Work(scale.least_memory, [], US),
    "many-snapshots": Work(snapshots.many_snapshots, ["headers"], US),
    "first-push": Work(snapshots.first_push, ["kernels"], US),
    **{
        f"push-{name}": Work(snapshots.with_push, [name], OVER_A_LINK)
        for name in ("kernels", "headers", "images")
    },
}


def run_once(work: Work, name: str, arguments: list[Any], directory: Path) -> Figures:
    with tempfile.TemporaryDirectory(dir=directory) as scratch:
        if work.is_unmounted:
            return work.run(name, Path(scratch), *arguments)
        if name in TOOLS:
            return workloads.backed_up(TOOLS[name], Path(scratch), *arguments)
        system = SYSTEMS.get(name, Dedupfs)(Path(scratch))
        system.flags = tuple(SETTINGS.get(name, "").split())
        try:
            return VARIANTS.get(name, work.run)(system, *arguments)
        finally:
            system.unmount()


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)
    add = parser.add_argument
    add("--work", nargs="+", choices=WORKS, default=list(WORKS), help="default: all")
    add(
        "--systems",
        nargs="+",
        choices=[*SYSTEMS, *TOOLS, *VARIANTS, *SETTINGS, *sweep.KINDS],
        help="default: all",
    )
    add("--runs", type=int, choices=range(1, 100), default=3, metavar="N", help="default: 3")
    add("--own", type=Path, metavar="DIRECTORY", help="measure the files in this directory instead")
    add("--directory", type=Path, default=ROOT / "target/benchmark", help="for data and stores")
    add("--publish", action="store_true", help="write the figures into the manual")
    return parser.parse_args()


def main() -> None:
    options = parse()
    directory = options.directory.resolve()
    directory.mkdir(parents=True, exist_ok=True)
    own = {"own": Work(workloads.large_files, [], ALL), "own, nightly": WORKS["nightly"]}
    if options.work == ["nightly"]:
        del own["own"]
    for title, work in (own if options.own else {it: WORKS[it] for it in options.work}).items():
        if options.own:
            arguments = [[options.own.resolve(strict=True)]]
        else:
            arguments = [files_of(name, directory) for name in work.data]
        results: report.Results = {}
        for name in [it for it in work.systems if it in (options.systems or [it])] * options.runs:
            figures = run_once(work, name, arguments, directory)
            print(f"{title} on {name}: {figures}", file=sys.stderr)
            for figure, value in figures.items():
                results.setdefault(figure, {}).setdefault(name, []).append(value)
        if results:
            print(f"\n{title}\n\n{report.table(results)}", flush=True)
            if options.publish:
                for page in (ROOT / "docs").glob("*.md"):
                    report.publish(page, title, results)


try:
    main()
except (RuntimeError, OSError) as error:
    sys.exit(f"benchmark: {error}")
