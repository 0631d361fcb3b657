#!/usr/bin/env python3
"""Compile kernels/all.cu to kernels/all.ptx, and assemble that for each supported GPU.

Needs no GPU and no CUDA toolkit: pip installs NVRTC and ptxas under target/ on the first run.
"""

import argparse
import ctypes
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KERNELS = ROOT / "kernels"
PTX = KERNELS / "all.ptx"

# A driver refuses PTX from a newer toolkit than its own, so this is the oldest of CUDA 12.
VERSION = "12.0.140"
TOOLS = ROOT / "target" / f"cuda-{VERSION}"
ARCHITECTURES = (70, 72, 75, 80, 86, 87, 89, 90)


def install_tools() -> None:
    done = TOOLS / "installed"
    if done.exists():
        return
    packages = [f"nvidia-cuda-{name}-cu12=={VERSION}" for name in ("nvrtc", "nvcc")]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
    if subprocess.run([*pip, "--target", str(TOOLS), *packages], check=False).returncode:
        sys.exit(f"cannot install NVRTC and ptxas in {TOOLS}; this needs pip (python3-pip)")
    done.touch()


def compile_kernels() -> bytes:
    libraries = TOOLS / "nvidia" / "cuda_nvrtc" / "lib"
    # NVRTC opens this by name alone, which works once it is loaded.
    ctypes.CDLL(str(next(libraries.glob("libnvrtc-builtins.so.*"))))
    nvrtc = ctypes.CDLL(str(libraries / "libnvrtc.so.12"))
    program = ctypes.c_void_p()

    def output(what: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, text)
        return text.value

    source = (KERNELS / "all.cu").read_bytes()
    if nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"all.cu", 0, None, None):
        sys.exit("NVRTC cannot start")
    options = [
        f"--gpu-architecture=compute_{ARCHITECTURES[0]}".encode(),
        b"--std=c++17",
        b"--include-path=" + bytes(KERNELS),
    ]
    option_array = (ctypes.c_char_p * len(options))(*options)
    failed = nvrtc.nvrtcCompileProgram(program, len(options), option_array)
    warnings = output("ProgramLog").decode().strip()
    if failed or warnings:
        sys.exit(warnings or f"NVRTC failed with code {failed}")
    return output("PTX")


def assemble(architecture: int) -> str:
    """Return a summary of what the kernels use, or exit if one spills or has a stack."""
    ptxas = TOOLS / "nvidia" / "cuda_nvcc" / "bin" / "ptxas"
    strict = ["--warn-on-spills", "--warn-on-local-memory-usage", "--warning-as-error"]
    with tempfile.NamedTemporaryFile() as cubin:
        command = [str(ptxas), f"-arch=sm_{architecture}", "-v", *strict, "-o", cubin.name]
        result = subprocess.run([*command, str(PTX)], capture_output=True, text=True, check=False)
    report = result.stderr
    local = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report)
    if result.returncode or set(local) != {"0"}:
        sys.exit(f"{PTX} does not assemble for sm_{architecture} without spills:\n{report}")
    registers = [int(count) for count in re.findall(r"Used (\d+) registers", report)]
    shared = max(int(size) for size in re.findall(r"(\d+) bytes smem", report))
    return (
        f"sm_{architecture}: {len(registers)} kernels, no spills, "
        f"at most {max(registers)} registers and {shared} bytes of shared memory"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if it is stale")
    check: bool = parser.parse_args().check
    install_tools()
    fresh = compile_kernels()
    if not check:
        PTX.write_bytes(fresh)
    elif not PTX.exists() or PTX.read_bytes() != fresh:
        sys.exit(f"{PTX} is stale; run tools/ptx.py and commit the result")
    for architecture in ARCHITECTURES:
        print(assemble(architecture))


if __name__ == "__main__":
    main()
