"""Names installed code as a whole: the standard library by its version, a package by its files."""

import hashlib
import re
import sys
import sysconfig
from functools import cache
from importlib import metadata
from pathlib import Path

PYTHON = f"{sys.implementation.name} {sys.version_info[:3]}"
INSTALL_FOLDERS = {"site-packages", "dist-packages"}


def library_of(module: str | None) -> str | None:
    """What identifies the library that has this module. None if it is the user's own code."""
    top = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return None if top == "__main__" else _library(top, file)


@cache
def _library(top: str, file: str | None) -> str | None:
    if file and INSTALL_FOLDERS.intersection(Path(file).parts):
        names = _with_requirements(_owners().get(top, []))
        return " ".join(map(_contents, sorted(names))) or None
    homes = (sysconfig.get_path("stdlib"), sysconfig.get_config_var("DESTSHARED"))
    is_shadowed = file and not any(home and _is_under(file, home) for home in homes)
    return PYTHON if top in sys.stdlib_module_names and not is_shadowed else None


def _is_under(file: str, directory: str) -> bool:
    return Path(file).resolve().is_relative_to(Path(directory).resolve())


@cache
def _owners() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


def _with_requirements(names: list[str]) -> set[str]:
    """Optional requirements count too, where they are installed."""
    found, waiting = set(), list(names)
    while waiting:
        try:
            package = metadata.distribution(waiting.pop())
        except metadata.PackageNotFoundError:
            continue
        if package.name not in found:
            found.add(package.name)
            waiting += [re.split(r"[^\w.-]", line)[0] for line in package.requires or []]
    return found


@cache
def _contents(name: str) -> str:
    package = metadata.distribution(name)
    digest = hashlib.sha256(f"{name} {package.version}".encode())
    for file in sorted(package.files or []):
        # These differ from one installation of the same package to the next.
        is_local = file.parts[0] == ".." or file.parts[0].endswith("-info") or file.suffix == ".pyc"
        if not is_local and Path(file.locate()).is_file():
            with open(file.locate(), "rb") as opened:
                digest.update(f"{file}\0".encode() + hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()
