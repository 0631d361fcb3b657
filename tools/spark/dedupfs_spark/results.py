"""The directory of results: a file for each, which holds a checksum and then a pickle."""

import hashlib
import os
import re
import tempfile
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from .errors import Error

CHECKSUM_SIZE = hashlib.sha256().digest_size
# A result, or one that was being written. Nothing else in the directory is ever deleted.
OUR_NAMES = re.compile(r"[0-9a-f]{64}\.result(\.\w+\.new)?")


class Results:
    """Whoever can write to this directory can run code in the jobs that use it.

    Nobody can see all that a function reads, so `version` stands for that: its files, scripts and
    variables. Jobs keep and reuse results only if there is one.
    """

    def __init__(self, folder: str | os.PathLike[str], *, version: str | None = None) -> None:
        if not (version is None or isinstance(version, str) and version):
            raise Error(f"{version!r} is not a version; give a string that is not empty")
        self.folder = Path(folder).absolute()
        self.version = version

    def has(self, key: str) -> bool:
        return self._path(key).exists()

    def load(self, key: str) -> bytes | None:
        """None if it is missing or damaged."""
        try:
            with self._path(key).open("rb") as file:
                checksum, payload = file.read(CHECKSUM_SIZE), file.read()
        except OSError:
            return None
        if checksum != _checksum(key, payload):
            return None
        with suppress(OSError):
            os.utime(self._path(key))
        return payload

    def save(self, key: str, payload: bytes) -> None:
        """There is no fsync, since what a crash tears fails its checksum."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = self._path(key)
        handle, unfinished = tempfile.mkstemp(".new", f"{path.name}.", self.folder)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(key, payload), payload])
            with suppress(FileNotFoundError):  # It has been pruned already.
                os.replace(unfinished, path)
        finally:
            Path(unfinished).unlink(missing_ok=True)

    def prune(self, unused_for: timedelta) -> int:
        """Deletes the results that were not used for this long, and says how many."""
        oldest, deleted = time.time() - unused_for.total_seconds(), 0
        for path in self.folder.glob("*.result*"):
            with suppress(FileNotFoundError):
                if not OUR_NAMES.fullmatch(path.name):
                    continue
                if path.stat().st_mtime > time.time():
                    os.utime(path)  # A wrong clock has dated it, so it starts to age now.
                elif path.stat().st_mtime <= oldest:
                    path.unlink()
                    deleted += 1
        return deleted

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.result"


def _checksum(key: str, payload: bytes) -> bytes:
    """It covers the key, so that a result under another's name counts as damaged."""
    checksum = hashlib.sha256(key.encode())
    checksum.update(payload)
    return checksum.digest()
