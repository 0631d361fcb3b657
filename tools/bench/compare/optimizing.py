"""What the optimizer gains and costs. A mount does the same work by itself when it is idle."""

import subprocess
from functools import partial
from pathlib import Path

from . import workloads
from .shell import disk_usage, measure, read_all, run
from .systems import Dedupfs, System
from .workloads import MB, Figures, compare, fio, mount_cold

CPU = "CPU s per GB written"


def optimize(system: Dedupfs, size: int, *flags: str) -> Figures:
    before = system.stored_bytes()
    cost = measure(lambda: run(system.program, "optimize", system.store, *flags))
    return {
        "stored before, MB": before / MB,
        "stored after, MB": system.stored_bytes() / MB,
        CPU: cost.cpu_seconds / (size / 1e9),
    }


def with_background(system: System, sources: list[Path]) -> Figures:
    """Writing and reading and, at our defaults, the work that the writes leave for later."""
    figures = workloads.large_files(system, sources)
    if isinstance(system, Dedupfs) and not system.flags:
        figures["background, CPU s per GB"] = optimize(system, disk_usage(*sources))[CPU]
    return figures


def reads(system: Dedupfs, sources: list[Path], when: str) -> Figures:
    copies = [system.top / source.name for source in sources]
    mount_cold(system)
    seconds = measure(lambda: read_all(*copies)).seconds
    system.unmount()
    # A writable mount would note the random reads, and have the optimizer keep small groups.
    flags, system.flags = system.flags, ("--read-only",)
    mount_cold(system)
    job = fio(copies[0], "--runtime=2", "--rw=randread", "--readonly")
    system.unmount()
    system.flags = flags
    rate = disk_usage(*sources) / MB / seconds
    return {f"read {when}, MB/s": rate, f"random reads/s {when}": job["read"]["iops"]}


def large_files(system: Dedupfs, sources: list[Path], *flags: str) -> Figures:
    system.mount()
    run("cp", "--", *sources, system.top)
    system.unmount()
    before = reads(system, sources, "before")
    figures = optimize(system, disk_usage(*sources), *flags)
    figures |= before | reads(system, sources, "after")
    system.mount()
    compare(sources, system.top)
    return figures


def gains(system: Dedupfs, sources: list[Path]) -> Figures:
    """For the data whose cost `with_background` gives."""
    return {name: value for name, value in large_files(system, sources).items() if name != CPU}


def at_level_19(system: Dedupfs, sources: list[Path]) -> Figures:
    return large_files(system, sources, "--level", "19")


def small_files(system: Dedupfs, tars: list[Path]) -> Figures:
    system.mount()
    for tar in tars:
        run("tar", "-xf", tar, "-C", system.top)
    system.unmount()
    return optimize(system, disk_usage(*tars))


def beside_users(system: Dedupfs, sources: list[Path]) -> Figures:
    """A random reader and then a writer of 200 MB, alone and while `optimize` runs."""
    system.mount()
    run("cp", sources[0], system.top / "file")
    run("sync", system.top / "file")

    def users(when: str, skipped: int) -> Figures:
        job = fio(system.top / "file", "--runtime=2", "--rw=randread", "--direct=1")
        copy = partial(run, "dd", f"if={sources[0]}", "bs=1M", "count=200", f"skip={skipped}")
        copy("of=/dev/null")
        # With its bytes swapped it is new to the store, and compresses much the same.
        cost = measure(partial(copy, f"of={system.top / when}", "conv=swab,fsync"))
        p99 = float(job["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000
        return {f"reader's p99 {when}, µs": p99, f"writer's time {when}, s": cost.seconds}

    figures = users("alone", 0)
    with subprocess.Popen(
        [system.program, "optimize", system.top], stdout=subprocess.DEVNULL
    ) as other:
        figures |= users("during", 200)
        if other.poll() is not None:
            raise RuntimeError("optimize ended before the writer did")
    return figures
