"""Workloads for dedupfs alone: its memory limit, ageing, and reading during gc."""

import os
import random
import resource
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .shell import disk_usage, evict, measure, read_all, run
from .systems import DEDUPFS, Dedupfs
from .workloads import MB, Figures, fio, large_files, mount_cold


def one_core(system: Dedupfs, sources: list[Path]) -> Figures:
    """The writer and the mount share the core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return large_files(system, sources)
    finally:
        os.sched_setaffinity(0, cores)


def without_deltas(system: Dedupfs, sources: list[Path]) -> Figures:
    system.flags = ("--no-delta",)
    return large_files(system, sources)


def space(system: Dedupfs, *sets: list[Path]) -> Figures:
    """A fresh store of each set, and the CPU time of the mount and of cp for the first."""
    figures = {}
    for sources in sets:
        name, before = sources[0].parent.name, os.times()
        shutil.rmtree(system.store)
        system.mount()
        run("cp", "--", *sources, system.top)
        system.unmount()
        figures[f"{name}, {disk_usage(*sources) / MB:,.0f} MB"] = system.stored_bytes() / MB
        if sources is sets[0]:
            seconds = sum(os.times()[2:4]) - sum(before[2:4])
            figures[f"{name}, CPU s per GB"] = seconds / (disk_usage(*sources) / 1e9)
    return figures


def write_noise(path: Path, mebibytes: range) -> None:
    with path.open("ab") as file:
        file.writelines(random.Random(seed).randbytes(1 << 20) for seed in mebibytes)


def many_writers(system: Dedupfs) -> Figures:
    """A thousand files of 512 KiB, written in turns of 32 KiB, within --memory 256M."""
    system.flags = ("--memory", "256M")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    system.mount()
    files = [((system.top / str(n)).open("wb", buffering=0), random.Random(n)) for n in range(1000)]
    for file, rng in files * 16:
        file.write(rng.randbytes(32 << 10))
    for file, _ in files:
        file.close()
    for n in range(1000):
        if (system.top / str(n)).read_bytes() != random.Random(n).randbytes(512 << 10):
            raise RuntimeError(f"file {n} reads back wrong")
    system.unmount()
    return {"peak memory, MB": system.peak_memory / MB}


def least_memory(system: Dedupfs) -> Figures:
    """Within --memory 64M, reads past damage in a full pack, and then optimizes at level 19."""
    system.mount()
    write_noise(system.top / "noise", range(70))
    (system.top / "text").write_text("".join(f"{number}\n" for number in range(700_000)))
    system.unmount()
    with max(system.store.glob("packs/*.pack"), key=lambda it: it.stat().st_size).open(
        "r+b"
    ) as pack:
        pack.seek(30_000_000)
        pack.write(b"rot")
    system.flags, system.peak_memory = ("--memory", "64M"), 0
    system.mount()
    read_all(system.top / "noise")
    run(DEDUPFS, "optimize", "--level", "19", system.top)
    system.unmount()
    return {"peak memory, MB": system.peak_memory / MB}


def ageing(system: Dedupfs, tars: list[Path]) -> Figures:
    """100 generations of 200 MB, each with 1% changed in edits of 200 bytes; the last 10 stay.

    They follow each other with no pause, so the optimizer is run after every 25.
    """
    # Debian does not always offer four releases.
    data = bytearray(b"".join(tar.read_bytes() for tar in (4 * tars)[:4])[:200_000_000])
    figures, sizes, rng = {}, [], random.Random(1)
    system.mount()
    for generation in range(1, 101):
        path = system.top / str(generation)
        for _ in range(10_000):
            to, source = rng.randrange(len(data) - 200), rng.randrange(len(data) - 200)
            data[to : to + 200] = data[source : source + 200]
        path.write_bytes(data)
        (system.top / str(generation - 10)).unlink(missing_ok=True)
        sizes.append(system.stored_bytes() / MB)
        if generation % 25 == 0:
            run(DEDUPFS, "optimize", system.top)
            figures[f"most stored up to generation {generation}, MB"] = max(sizes[-25:])
            figures[f"optimized at generation {generation}, MB"] = system.stored_bytes() / MB
        if generation in (1, 100):
            system.unmount()
            mount_cold(system)
            seconds = measure(partial(read_all, path)).seconds
            figures[f"read of generation {generation}, MB/s"] = len(data) / MB / seconds
    if path.read_bytes() != data:
        raise RuntimeError("the last generation reads back wrong")
    system.unmount()
    shutil.rmtree(system.store)
    system.mount()
    path.write_bytes(data)
    system.unmount()
    figures["generation 100 alone in a new store, MB"] = system.stored_bytes() / MB
    return figures


def reading_during_gc(system: Dedupfs, tars: list[Path]) -> Figures:
    """Random 4 KiB reads while gc rewrites 2 GB of packs, of which a quarter was deleted."""
    path = system.top / "file"
    system.mount()
    run("sh", "-c", 'cat "$@" >"$0"', path, *tars)
    for number in range(1000):
        write_noise(system.top / str(number), range(2 * number, 2 * number + 2))

    def latency(beside: Callable[[], "subprocess.Popen[bytes] | None"]) -> float:
        system.unmount()
        system.mount()
        evict(path)
        other = beside()
        job = fio(path, "--rw=randread", "--runtime=2")
        if other and other.poll() is not None:
            raise RuntimeError("gc ended before the reader did")
        if other:
            other.wait()
        return float(job["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000

    def start_gc() -> "subprocess.Popen[bytes]":
        for number in range(0, 1000, 4):
            (system.top / str(number)).unlink()
        return subprocess.Popen([DEDUPFS, "gc", system.top], stdout=subprocess.DEVNULL)

    return {"p99 alone, µs": latency(lambda: None), "p99 during gc, µs": latency(start_gc)}
