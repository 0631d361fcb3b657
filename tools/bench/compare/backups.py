"""The backup tools, which are written to by a command and not through a mount."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .shell import run

Step = Callable[[Path, Path], object]


@dataclass
class Tool:
    package: str
    init: Callable[[Path], object]
    # Each takes the store, and the file or directory that goes in or should come out.
    save: Step
    restore: Step


def confine(directory: Path) -> None:
    """Keeps the tools' caches out of the home directory."""
    os.environ |= {"BORG_BASE_DIR": str(directory), "RESTIC_CACHE_DIR": str(directory / "cache")}
    os.environ["RESTIC_PASSWORD"] = "benchmark"


def borg(*flags: str) -> Tool:
    def save(store: Path, path: Path) -> None:
        archive = f"{store}::{path.name}"
        run("borg", "create", "-C", "zstd,3", *flags, archive, path.name, cwd=path.parent)

    return Tool(
        "borgbackup",
        lambda store: run("borg", "init", "-e", "none", store),
        save,
        lambda store, path: run("borg", "extract", f"{store}::{path.name}", cwd=path.parent),
    )


def restic() -> Tool:
    def save(store: Path, path: Path) -> None:
        run("restic", "-r", store, "backup", "--tag", path.name, path.name, cwd=path.parent)

    def restore(store: Path, path: Path) -> None:
        run("restic", "-r", store, "restore", "--tag", path.name, "latest", "-t", path.parent)

    return Tool("restic", lambda store: run("restic", "-r", store, "init"), save, restore)


def casync() -> Tool:
    def index(store: Path, path: Path) -> Path:
        return store / (path.name + (".caidx" if path.is_dir() else ".caibx"))

    return Tool(
        "casync",
        Path.mkdir,
        lambda store, path: run("casync", "make", "--compression=zstd", index(store, path), path),
        lambda store, path: run("casync", "extract", next(store.glob(f"{path.name}.ca?*x")), path),
    )


TOOLS = {
    "borg": borg(),
    "borg-16K": borg("--chunker-params", "buzhash,12,18,14,4095"),
    "restic": restic(),
    "casync": casync(),
}
