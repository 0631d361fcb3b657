"""The data sets, made from Debian's packages when they are first needed."""

import os
import shutil
import tempfile
from pathlib import Path

from .other_data import make_databases, make_dumps, make_logs
from .shell import need_packages, run

IMAGES = {"base": "less", "web": "nginx-light,python3", "dev": "python3,gcc,make,git"}


def spread(names: list[str]) -> list[str]:
    """The oldest, the newest and two between. Debian drops old releases, so these change."""
    ordered = run("sh", "-c", 'printf "%s\\n" "$@" | sort -uV', "sort", *names).split()
    return list(dict.fromkeys(ordered[round(i * (len(ordered) - 1) / 3)] for i in range(4)))


def download(package: str, scratch: Path) -> Path:
    run("apt-get", "download", package, cwd=scratch)
    return next(scratch.glob("*.deb")).rename(scratch / "package")


def make_headers(out: Path, scratch: Path) -> None:
    found = run("apt-cache", "pkgnames", "linux-headers-6.1.0-").split()
    for package in spread([name for name in found if name.endswith("-common")]):
        deb = download(package, scratch)
        run("sh", "-c", 'dpkg-deb --fsys-tarfile "$0" >"$1"', deb, out / f"{package}.tar")


def make_kernels(out: Path, scratch: Path) -> None:
    offers = run("apt-cache", "madison", "linux-source-6.1").splitlines()
    for version in spread([line.split()[2] for line in offers if line.endswith("Packages")]):
        run("dpkg-deb", "-x", download(f"linux-source-6.1={version}", scratch), scratch)
        packed = scratch / "usr/src/linux-source-6.1.tar.xz"
        run("xz", "-d", packed)
        packed.with_suffix("").rename(out / f"linux-{version}.tar")


def make_images(out: Path, scratch: Path) -> None:
    need_packages("debootstrap", "e2fsprogs")
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Release: bookworm")
    for name, packages in IMAGES.items():
        root, include = scratch / name, f"--include={packages}"
        run("debootstrap", "--variant=minbase", include, "bookworm", root, mirrors.split()[0])
        for deb in root.glob("var/cache/apt/archives/*.deb"):
            deb.unlink()
        run("mke2fs", "-t", "ext4", "-d", root, out / f"{name}.img", "2G")


def make_layers(out: Path, scratch: Path) -> None:
    """The images' files as tars, which is what a container's layers are."""
    for image in files_of("images", out.parent):
        root = scratch / image.stem
        root.mkdir()
        run("debugfs", "-R", "rdump / .", image, cwd=root)
        run("tar", "--sort=name", "-cf", out / f"{image.stem}.tar", "-C", root, ".")


def make_noise(out: Path, _scratch: Path) -> None:
    with (out / "noise.bin").open("wb") as file:
        file.writelines(os.urandom(1_000_000) for _ in range(1000))


MAKERS = {
    "kernels": make_kernels,
    "headers": make_headers,
    "images": make_images,
    "noise": make_noise,
    "logs": make_logs,
    "databases": make_databases,
    "dumps": make_dumps,
    "layers": make_layers,
}


def files_of(name: str, directory: Path) -> list[Path]:
    out, done = directory / name, directory / f"{name}.done"
    if not done.exists():
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir(parents=True)
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            MAKERS[name](out, Path(scratch))
        done.touch()
    return sorted(path for path in out.iterdir() if path.is_file())
