"""What is measured on every system. Each workload returns its figures by name."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from .backups import Tool, confine
from .shell import Cost, disk_usage, evict, measure, need_packages, read_all, run
from .systems import Null, System

Figures = dict[str, float]
MB = 1e6


def speed(what: str, size: int, cost: Cost) -> Figures:
    cpu = cost.cpu_seconds / (size / 1e9)
    return {f"{what}, MB/s": size / MB / cost.seconds, f"{what}, CPU s per GB": cpu}


def compare(sources: list[Path], top: Path) -> None:
    for source in sources:
        run("diff", "--recursive", "--brief", "--no-dereference", source, top / source.name)


def mount_cold(system: System) -> None:
    evict(system.store)
    system.mount()


def large_files(system: System, sources: list[Path]) -> Figures:
    """Written from a warm cache until durable, then read after a remount from a cold one."""
    size = min(read_all(*sources), disk_usage(*sources))
    system.mount()
    written = measure(lambda: run("cp", "-a", "--", *sources, system.top), system.unmount)
    figures = speed("write", size, written)
    if not isinstance(system, Null):
        figures["stored, MB"] = system.stored_bytes() / MB
    mount_cold(system)
    if isinstance(system, Null):
        run("truncate", "--size", str(size), system.top / sources[0].name)
    copies = [system.top / source.name for source in sources]
    figures |= speed("read", size, measure(lambda: read_all(*copies)))
    if not isinstance(system, Null):
        compare(sources, system.top)
    system.unmount()
    return figures | ({"peak memory, MB": system.peak_memory / MB} if system.peak_memory else {})


def backed_up(tool: Tool, directory: Path, sources: list[Path]) -> Figures:
    tool.install()
    confine(directory)
    store, out = directory / "store", directory / "out"
    size = min(read_all(*sources), disk_usage(*sources))
    tool.init(store)
    cost = measure(lambda: [tool.save(store, path) for path in sources], lambda: run("sync"))
    for source in sources:
        out.mkdir()
        tool.restore(store, out / source.name)
        compare([source], out)
        shutil.rmtree(out)
    return speed("write", size, cost) | {"stored, MB": disk_usage(store) / MB}


def second_copy(system: System, sources: list[Path]) -> Figures:
    source = sources[0]
    size = read_all(source)
    system.mount()
    run("cp", source, system.top / "first")
    run("sync", system.top / "first")
    cost = measure(lambda: run("cp", source, system.top / "second"), system.unmount)
    if not isinstance(system, Null):
        system.mount()
        run("cmp", source, system.top / "second")
    return speed("write", size, cost)


def small_files(system: System, tars: list[Path]) -> Figures:
    read_all(*tars)
    system.mount()
    unpack = measure(lambda: [run("tar", "-xf", t, "-C", system.top) for t in tars], system.unmount)
    figures = {"unpack, s": unpack.seconds, "stored, MB": system.stored_bytes() / MB}
    mount_cold(system)
    figures["read, s"] = measure(lambda: read_all(system.top)).seconds
    # The tars have some files in common, and the last one's hold.
    run("tar", "--compare", "-f", tars[-1], "-C", system.top)
    delete = measure(lambda: run("rm", "-r", system.top / "usr"), system.unmount)
    return figures | {"delete, s": delete.seconds}


def synchronized(system: System, tars: list[Path]) -> Figures:
    """One tree of small files, copied with rsync."""
    need_packages("rsync")
    tree = system.directory / "tree"
    tree.mkdir()
    run("tar", "-xf", tars[0], "-C", tree)
    run("sync", "--file-system", tree)
    system.mount()
    cost = measure(lambda: run("rsync", "-a", tree, system.top), system.unmount)
    return {"rsync -a, s": cost.seconds, "rsync -a, CPU s": cost.cpu_seconds}


def small_writes(system: System, sources: list[Path]) -> Figures:
    """The first 400 MiB of a source tar, written a little at a time."""
    figures: Figures = {}
    size = 400 << 20
    for number, block in enumerate(("4K", "10K")):
        # Each starts in another part, so that the second finds no duplicates.
        part = (f"skip={number * size}", f"count={size}", "iflag=skip_bytes,count_bytes")
        copy = partial(run, "dd", f"if={sources[0]}", f"bs={block}", *part)
        copy("of=/dev/null")
        system.mount()
        cost = measure(partial(copy, f"of={system.top / block}"), system.unmount)
        figures |= speed(f"writes of {block}", size, cost)
    return figures


def four_writers(system: System, sources: list[Path]) -> Figures:
    """The four quarters of a source tar, written one after the other and then all at once."""
    size = read_all(sources[0])

    def write(quarter: int) -> None:
        part = (f"skip={quarter * size // 4}", f"count={size // 4}", "iflag=skip_bytes,count_bytes")
        run("dd", f"if={sources[0]}", f"of={system.top / str(quarter)}", "bs=128K", *part)

    def write_all(writers: int) -> None:
        with ThreadPoolExecutor(writers) as pool:
            list(pool.map(write, range(4)))

    figures: Figures = {}
    for name, writers in (("one writer", 1), ("four writers", 4)):
        shutil.rmtree(system.store)
        system.mount()
        figures |= speed(name, size, measure(partial(write_all, writers), system.unmount))
    return figures


def cold_random_reads(system: System, sources: list[Path]) -> Figures:
    """4 KiB at a time for 3 s, in a source tar that is far larger than any cache of the mount."""
    system.mount()
    run("cp", sources[0], system.top / "file")
    system.unmount()
    mount_cold(system)
    job = fio(system.top / "file", "--runtime=3", "--rw=randread")
    return {"random reads/s": job["read"]["iops"]}


def fio(path: Path, *options: str) -> Any:
    need_packages("fio")
    common = ("--name=bench", "--bs=4k", "--time_based", "--randseed=1", "--output-format=json")
    output = run("fio", f"--filename={path}", *common, *options)
    return json.loads(output[output.index("{") :])["jobs"][0]


def small_operations(system: System, tars: list[Path]) -> Figures:
    """4 KiB at a time, for 5 s each, in a file of 200 MB of real data."""
    path = system.top / "file"
    system.mount()
    run("sh", "-c", 'cat "$@" | head -c 200000000 >"$0"', path, *tars)
    figures = {}
    for name, direction, options in (
        ("random reads/s", "read", ["--rw=randread"]),
        ("random writes/s", "write", ["--rw=randwrite", "--fsync=1000", "--refill_buffers"]),
        ("writes with fsync/s", "write", ["--rw=randwrite", "--fsync=1", "--refill_buffers"]),
    ):
        system.unmount()
        mount_cold(system)
        figures[name] = fio(path, "--runtime=5", *options)[direction]["iops"]
    return figures
