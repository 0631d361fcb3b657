"""The backup tools, which are written to by a command and not through a mount."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .shell import ROOT, Word, need_packages, run
from .systems import DEDUPFS

BUPSTASH = ROOT / "target/bupstash/bin/bupstash"
Step = Callable[[Path, Path], object]


@dataclass
class Tool:
    install: Callable[[], object]
    init: Callable[[Path], object]
    # Each takes the store, and the file or directory that goes in or should come out.
    save: Step
    restore: Step


def confine(directory: Path) -> None:
    """Keeps the tools' caches out of the home directory."""
    os.environ |= {"BORG_BASE_DIR": str(directory), "RESTIC_CACHE_DIR": str(directory / "cache")}
    os.environ["RESTIC_PASSWORD"] = "benchmark"


def backup() -> Tool:
    """Ours, with no mount."""

    def save(store: Path, path: Path) -> None:
        run(DEDUPFS, "backup", store, path, "--root", path.parent, "--name", path.name)

    def restore(store: Path, path: Path) -> None:
        run(DEDUPFS, "extract", store, path.name, "--to", path.parent)

    return Tool(lambda: None, lambda store: run(DEDUPFS, "init", store), save, restore)


def borg(*flags: str) -> Tool:
    def save(store: Path, path: Path) -> None:
        archive = f"{store}::{path.name}"
        run("borg", "create", "-C", "zstd,3", *flags, archive, path.name, cwd=path.parent)

    return Tool(
        partial(need_packages, "borgbackup"),
        lambda store: run("borg", "init", "-e", "none", store),
        save,
        lambda store, path: run("borg", "extract", f"{store}::{path.name}", cwd=path.parent),
    )


def restic() -> Tool:
    def save(store: Path, path: Path) -> None:
        run("restic", "-r", store, "backup", "--tag", path.name, path.name, cwd=path.parent)

    def restore(store: Path, path: Path) -> None:
        run("restic", "-r", store, "restore", "--tag", path.name, "latest", "-t", path.parent)

    install = partial(need_packages, "restic")
    return Tool(install, lambda store: run("restic", "-r", store, "init"), save, restore)


def bupstash_access(store: Path) -> tuple[Word, ...]:
    return ("-r", store, "-k", store.with_name("key"))


def bupstash() -> Tool:
    """It always encrypts."""

    def install() -> None:
        if not BUPSTASH.exists():
            need_packages("libsodium-dev", "pkg-config")
            run("cargo", "install", "--locked", "--root", BUPSTASH.parents[1], "bupstash@0.12.0")

    def init(store: Path) -> None:
        run(BUPSTASH, "new-key", "-o", store.with_name("key"))
        run(BUPSTASH, "init", "-r", store)

    def save(store: Path, path: Path) -> None:
        # As a stream, so that it comes back as one.
        put = (BUPSTASH, "put", *bupstash_access(store), "--no-send-log", f"name={path.name}", "-")
        run("sh", "-c", '"$@" <"$0"', path, *put)

    def restore(store: Path, path: Path) -> None:
        cache = ("--query-cache", store.with_name("queries"))
        get = (BUPSTASH, "get", *bupstash_access(store), *cache, f"name={path.name}")
        run("sh", "-c", '"$@" >"$0"', path, *get)

    return Tool(install, init, save, restore)


def casync() -> Tool:
    def index(store: Path, path: Path) -> Path:
        return store / (path.name + (".caidx" if path.is_dir() else ".caibx"))

    return Tool(
        partial(need_packages, "casync"),
        Path.mkdir,
        lambda store, path: run("casync", "make", "--compression=zstd", index(store, path), path),
        lambda store, path: run("casync", "extract", next(store.glob(f"{path.name}.ca?*x")), path),
    )


TOOLS = {
    "backup": backup(),
    "borg": borg(),
    "borg-16K": borg("--chunker-params", "buzhash,12,18,14,4095"),
    "restic": restic(),
    "bupstash": bupstash(),
    "casync": casync(),
}
