"""Gets splits from the dedupfs program, and reads them as long as their file is unchanged."""

import json
import os
import subprocess
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from .errors import Error, FileChanged

# The variable that says where this machine has mounted the store, if machines differ in that.
MOUNT = "DEDUPFS_MOUNT"

AnyPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Source:
    """A file as it was at one moment. Every mount of a store gives it the same stamp."""

    path: Path
    mount: Path | None
    stamp: tuple[int, ...]

    @staticmethod
    def at(path: AnyPath) -> "Source":
        resolved, mount = Path(path).resolve(), _own_mount()
        if not (resolved.is_file() and os.access(resolved, os.R_OK)):
            raise Error(f"{os.fspath(path)!r}: it is not a file that can be read; check the path")
        is_inside = mount is not None and resolved.is_relative_to(mount)
        with resolved.open("rb") as file:
            return Source(resolved, mount if is_inside else None, _stamp(file.fileno()))

    @contextmanager
    def unchanged(self) -> Iterator[BinaryIO]:
        """Opens it through this machine's mount, and checks its stamp after it has been used."""
        path = self.path
        if self.mount and (mount := _own_mount()):
            path = mount / path.relative_to(self.mount)
        try:
            file = path.open("rb")
        except FileNotFoundError:
            raise FileChanged(
                f"{str(path)!r}: it has gone, or is not mounted here; "
                f"run the job on a snapshot, or set {MOUNT}"
            ) from None
        with file:
            yield file
            if _stamp(file.fileno()) != self.stamp:
                raise FileChanged(
                    f"{str(path)!r}: it has changed since it was split; run the job on a snapshot"
                )

    def check(self) -> None:
        with self.unchanged():
            pass


@dataclass(frozen=True)
class Split:
    source: Source
    offset: int
    length: int
    fingerprint: str

    def read(self) -> bytes:
        with self.source.unchanged() as file:
            file.seek(self.offset)
            return file.read(self.length)


def split_files(
    paths: AnyPath | Iterable[AnyPath], size: int | str = "8M", delimiter: bytes = b"\n"
) -> list[Split]:
    """The splits of these files, in order. The program is $DEDUPFS, or else found on the PATH."""
    program = os.environ.get("DEDUPFS", "dedupfs")
    escaped = "".join(f"\\x{byte:02x}" for byte in delimiter)
    command = [program, "splits", "--json", f"--size={size}", f"--delimiter={escaped}"]
    splits = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        source = Source.at(path)
        try:
            done = subprocess.run([*command, source.path], capture_output=True, text=True)
        except OSError as error:
            raise Error(
                f"{program}: {error.strerror}; put it on the PATH, or set DEDUPFS"
            ) from None
        source.check()
        if done.returncode:
            raise Error(done.stderr.partition("\n")[0] or f"{program} was killed; try again")
        if done.stderr:
            warnings.warn(done.stderr.strip(), stacklevel=2)
        for found in json.loads(done.stdout)["splits"]:
            splits.append(Split(source, found["offset"], found["length"], found["fingerprint"]))
    return splits


def _own_mount() -> Path | None:
    return Path(mount).resolve() if (mount := os.environ.get(MOUNT)) else None


def _stamp(handle: int) -> tuple[int, ...]:
    # Before a dedupfs mount answers this, it takes in all that was written through mmap.
    with suppress(OSError):
        os.lseek(handle, 0, os.SEEK_DATA)
    found = os.fstat(handle)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
