"""One store for many machines."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .backups import TOOLS, confine
from .nightly import JOBS, Words, fill, unpacked
from .shell import disk_usage, measure, read_all, run
from .systems import DEDUPFS
from .workloads import MB, Figures

ROUND_TRIP, BITS_PER_SECOND = 0.05, 100e6


def login(store: Path, series: str, link: str = "") -> Words:
    """The flags for a stand-in for ssh, whose key is confined to a series."""
    script = store.with_name(f"{series}.login")
    script.write_text(f"#!/bin/sh\nexec {link} {DEDUPFS} serve --only {store} --series {series}\n")
    script.chmod(0o755)
    return ("--series", series, "--rsh", script)


def back_up(tree: Path, store: Path, flags: Words) -> None:
    run(DEDUPFS, "backup", f"server:{store}", tree, "--root", tree, *flags)


def eight_clients(tool: str, directory: Path, images: list[Path]) -> Figures:
    """Similar systems, each with a file of its own, back up at once. The peers write directly."""
    TOOLS[tool].install()
    confine(directory)
    clients = [directory / f"client-{number}" for number in range(8)]
    for number, client in enumerate(clients):
        client.mkdir()
        run("debugfs", "-R", "rdump / .", images[number % len(images)], cwd=client)
        (client / "own").write_bytes(os.urandom(1_000_000))
    # Borg lets no two clients write to one repository at once.
    stores = [directory / f"store-{number if tool == 'borg' else 0}" for number in range(8)]
    for store in set(stores):
        TOOLS[tool].init(store)

    def save(client: Path, store: Path) -> None:
        if tool == "backup":
            back_up(client, store, logins[client])
        else:
            run(*JOBS[tool].save(store, client.name), cwd=client)

    logins = {client: login(stores[0], client.name) for client in clients}
    run("sync")
    read_all(*clients)
    with ThreadPoolExecutor(8) as pool:
        cost = measure(lambda: list(pool.map(save, clients, stores)), lambda: run("sync"))
    return {"seconds": cost.seconds, "stored, MB": disk_usage(*set(stores)) / MB}


def long_link(_tool: str, directory: Path, tars: list[Path]) -> Figures:
    """A source tree, over 100 Mbit/s with a round trip of 50 ms."""
    tree, store, counts = unpacked(tars[0]), directory / "store", directory / "counts"

    def seconds(round_trip: float) -> float:
        link = Path(__file__).with_name("link.py")
        words = f"env LINK_BITS={BITS_PER_SECOND} {sys.executable} {link} {counts} {round_trip} -"
        flags = login(store, "far", words)
        return measure(lambda: back_up(tree, store, flags)).seconds

    read_all(tree)
    first = seconds(ROUND_TRIP)
    sent = int(counts.read_text().split()[0])
    # So long a wait drowns the noise.
    quiet, near, far = seconds(ROUND_TRIP), seconds(0), seconds(1)
    return {
        "first night, s": first,
        "of the link, % used": 100 * sent * 8 / first / BITS_PER_SECOND,
        "quiet night, s": quiet,
        "quiet night, round trips": far - near,
    }


def many_series(_tool: str, directory: Path) -> Figures:
    """A night's work for one series, alone and among 100 series of 300 snapshots."""
    tree, top = directory / "tree", directory / "mnt"
    fill(tree, 10, 100)
    top.mkdir()
    for side in ("store", "replica"):
        run(DEDUPFS, "init", directory / f"alone-{side}")
    run(DEDUPFS, "mount", directory / "among-store", top)
    try:
        with ThreadPoolExecutor(4) as pool:
            names = [f"other-{series}@{night}" for night in range(300) for series in range(100)]
            list(pool.map(lambda name: run(DEDUPFS, "snapshot", "create", top, name), names))
    finally:
        run(DEDUPFS, "unmount", top)
    run(DEDUPFS, "push", directory / "among-store", directory / "among-replica")

    times: dict[tuple[str, str], list[float]] = {}
    for night in range(21):
        (tree / "0/file-0").write_text(str(night))
        for kind in ("alone", "among"):
            store, replica = directory / f"{kind}-store", directory / f"{kind}-replica"
            calls = {"backup": (store, tree), "snapshot list": (store,), "push": (store, replica)}
            for command, paths in calls.items():
                times.setdefault((command, kind), []).append(timed(command, *paths))
    median = {key: sorted(seconds)[10] for key, seconds in times.items()}
    return {f"{it}, among against alone": median[it, "among"] / median[it, "alone"] for it in calls}


def timed(command: str, *paths: Path) -> float:
    return measure(lambda: run(DEDUPFS, *command.split(), *paths, "--series", "own")).seconds
