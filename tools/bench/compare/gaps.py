"""Work other than copying: databases, many readers, whole trees, and commands that compare."""

import json
import os
import random
import sqlite3
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

from .nightly import unpacked
from .shell import measure, need_packages, read_all, run
from .snapshots import on_the_wire, push, snapshot
from .systems import Dedupfs, System
from .workloads import MB, Figures, fio, mount_cold

READERS = 16


def estimate(system: Dedupfs, sources: list[Path]) -> Figures:
    """Its time beside that of storing the same files, and how far its two figures are off."""
    read_all(*sources)
    start = time.monotonic()
    foretold = json.loads(run(system.program, "estimate", "--json", *sources))
    figures = {"estimate, s": time.monotonic() - start}
    system.mount()
    stored = measure(lambda: run("cp", "--", *sources, system.top), system.unmount)
    figures["storing, s"] = stored.seconds
    figures["% of what is stored"] = 100 * foretold["stored_bytes"] / system.stored_bytes()
    run(system.program, "optimize", system.store)
    return figures | {"% once optimized": 100 * foretold["optimized_bytes"] / system.stored_bytes()}


def copy_release(system: System, tar: Path) -> None:
    need_packages("rsync")
    run("rsync", "-a", "--delete", f"{unpacked(tar)}/", system.top / "tree")


def two_releases(system: Dedupfs, tars: list[Path]) -> Figures:
    """A tree's two releases are compared. Then one file is changed, and the second restored."""
    system.mount()
    for name, tar in zip(("old", "new"), tars, strict=False):
        copy_release(system, tar)
        snapshot(system, name)
    push(system)
    compared = measure(lambda: run(system.program, "snapshot", "diff", system.top, "old", "new"))
    (system.top / "tree/Makefile").write_text("changed")
    restored = measure(lambda: run(system.program, "snapshot", "restore", system.top, "new"))
    run("cmp", unpacked(tars[1]) / "Makefile", system.top / "tree/Makefile")
    snapshot(system, "restored")
    push(system)
    return {
        "snapshot diff, s": compared.seconds,
        "snapshot restore, s": restored.seconds,
        "the next push, MB": on_the_wire(system)[-1] / MB,
    }


def tar_out(system: System, tars: list[Path]) -> Figures:
    """A tree to a pipe, from a cold store."""
    system.mount()
    copy_release(system, tars[0])
    system.unmount()
    mount_cold(system)
    command = 'set -o pipefail; tar -cC "$0" tree | cat >/dev/null'
    cost = measure(lambda: run("bash", "-c", command, system.top))
    return {"tar, s": cost.seconds, "tar, CPU s": cost.cpu_seconds}


def median_fsync_beside(copy: "subprocess.Popen[bytes]", path: Path) -> float:
    times = []
    with path.open("wb", buffering=0) as file:
        while copy.poll() is None:
            start = time.monotonic()
            os.pwrite(file.fileno(), os.urandom(4096), 0)
            os.fsync(file.fileno())
            times.append(time.monotonic() - start)
            time.sleep(0.005)
    return statistics.median(times)


def fsync_beside_a_copy(system: System, sources: list[Path]) -> Figures:
    """4 KiB at a time while a source tar is copied in, in the mount and on the disk below it."""
    read_all(sources[0])
    system.mount()
    places = {"fsync, ms": system.top, "fsync on the disk below, ms": system.directory}
    with subprocess.Popen(["cp", sources[0], system.top]) as copy, ThreadPoolExecutor() as pool:
        medians = pool.map(lambda it: median_fsync_beside(copy, it / "small"), places.values())
        return {name: median * 1e3 for name, median in zip(places, medians, strict=True)}


def many_readers(system: Dedupfs, tars: list[Path]) -> Figures:
    """Each tar is split and optimized. The newest one's parts are read in turn, and all at once."""
    system.mount()
    for tar in tars:
        run("split", f"--number={READERS}", tar, system.top / tar.name)
    system.unmount()
    run(system.program, "optimize", system.store)

    def read_parts(readers: int) -> None:
        with ThreadPoolExecutor(readers) as pool:
            list(pool.map(read_all, sorted(system.top.glob(f"{tars[-1].name}*"))))

    figures = {}
    for name, readers in (("in turn", 1), ("all at once", READERS)):
        mount_cold(system)
        figures[f"{name}, CPU s"] = measure(partial(read_parts, readers)).cpu_seconds
        system.unmount()
    return figures


def random_writes(system: System, sources: list[Path]) -> Figures:
    """4 KiB at a time for 5 s, in 200 MB of source that has been optimized where that can be."""
    path = system.top / "file"
    system.mount()
    run("dd", f"if={sources[0]}", f"of={path}", "bs=1M", "count=200")
    system.unmount()
    if isinstance(system, Dedupfs):
        run(system.program, "optimize", system.store)
    mount_cold(system)
    job = fio(path, "--runtime=5", "--rw=randwrite", "--fsync=1000", "--refill_buffers")
    longest = max(job["write"]["clat_ns"]["max"], job["sync"]["lat_ns"]["max"])
    return {"random writes/s": job["write"]["iops"], "the longest call, ms": longest / 1e6}


def load_database(path: Path, source: Path) -> None:
    """400,000 rows of 250 bytes under an index on a random key, 8,000 to a transaction."""
    keys = random.Random(1)
    with source.open("rb") as text, closing(sqlite3.connect(path)) as database:
        database.executescript("create table t(key, value); create index i on t(key)")
        for _ in range(50):
            rows = [(keys.getrandbits(62), text.read(250)) for _ in range(8000)]
            database.executemany("insert into t values(?, ?)", rows)
            database.commit()


def sqlite(system: System, sources: list[Path]) -> Figures:
    system.mount()
    cost = measure(lambda: load_database(system.top / "database", sources[0]), system.unmount)
    if isinstance(system, Dedupfs):
        run(system.program, "gc", system.store)
        run(system.program, "optimize", system.store)
    stored = system.stored_bytes() / MB
    return {
        "load, s": cost.seconds,
        "load, CPU s": cost.cpu_seconds,
        "stored once idle, MB": stored,
    }
