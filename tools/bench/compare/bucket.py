"""dedupfs and JuiceFS with their data on one S3 server: moto, or that of tools/radosgw."""

import os
import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .shell import ROOT, disk_usage, measure, read_all, run
from .systems import JuiceFs, System
from .workloads import MB, Figures, compare, speed

BUCKET = "dedupfs-test"
KEYS = {
    "AWS_ACCESS_KEY_ID": "dedupfs-test-key",
    "AWS_SECRET_ACCESS_KEY": "a-secret-that-must-not-get-out",
}
CACHE_MIB = 1024


@contextmanager
def server() -> Iterator[str]:
    """Gives its address."""
    if port := os.environ.get("DEDUPFS_TEST_S3"):
        yield f"http://127.0.0.1:{port}"
        return
    run(ROOT / "tools/moto", "--install")
    pipe = subprocess.PIPE
    with subprocess.Popen([ROOT / "tools/moto"], stdin=pipe, stdout=pipe, text=True) as moto:
        yield f"http://127.0.0.1:{moto.stdout.readline().strip() if moto.stdout else ''}"


@contextmanager
def variables(endpoint: str) -> Iterator[None]:
    """Only these AWS_* variables are set meanwhile, so that nothing goes to another server."""
    before = dict(os.environ)
    for name in [name for name in before if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ |= KEYS | {"AWS_ENDPOINT_URL": endpoint, "AWS_REGION": "us-east-1", "NO_PROXY": "*"}
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    try:
        yield
    finally:
        os.environ.clear()
        os.environ |= before


def move_to_bucket(system: System, endpoint: str, name: str) -> Path:
    """Returns the directory to delete for a cold start. JuiceFS has to keep its database."""
    shutil.rmtree(system.store)
    system.store.mkdir()
    if not isinstance(system, JuiceFs):
        system.flags = ("--remote", f"s3://{BUCKET}/{name}", "--cache-size", f"{CACHE_MIB}M")
        return system.store
    storage = ("--storage", "minio", "--bucket", f"{endpoint}/{BUCKET}", "--compress", "zstd")
    keys = (
        "--access-key",
        KEYS["AWS_ACCESS_KEY_ID"],
        "--secret-key",
        KEYS["AWS_SECRET_ACCESS_KEY"],
    )
    run(system.program, "format", *storage, *keys, "--trash-days", "0", system.metadata, name)
    cache = system.directory / "cache"
    system.flags = ("--cache-size", str(CACHE_MIB), "--cache-dir", str(cache), "--backup-meta", "0")
    return cache


def listed_bytes(endpoint: str, name: str) -> int:
    script = """
import boto3, sys
pages = boto3.client("s3", endpoint_url=sys.argv[1]).get_paginator("list_objects_v2")
pages = pages.paginate(Bucket=sys.argv[2], Prefix=sys.argv[3])
print(sum(found["Size"] for page in pages for found in page.get("Contents", [])))
"""
    run(ROOT / "tools/moto", "--install")
    return int(run(ROOT / "target/moto/bin/python", "-c", script, endpoint, BUCKET, f"{name}/"))


def in_a_bucket(system: System, sources: list[Path]) -> Figures:
    """Written until all is in the bucket, then read with no cache. Nothing that either system
    uploads is deleted in that time, so the bucket's size is what was uploaded."""
    name, size = f"bench-{secrets.token_hex(4)}", min(read_all(*sources), disk_usage(*sources))
    with server() as endpoint, variables(endpoint):
        local = move_to_bucket(system, endpoint, name)
        try:
            system.mount()
            written = measure(lambda: run("cp", "-a", "--", *sources, system.top), system.unmount)
            figures = speed("write", size, written)
            figures["uploaded, MB"] = listed_bytes(endpoint, name) / MB
            shutil.rmtree(local)
            copies = [system.top / source.name for source in sources]
            figures |= speed("cold read", size, measure(system.mount, lambda: read_all(*copies)))
            compare(sources, system.top)
        finally:
            system.unmount()
    return figures
