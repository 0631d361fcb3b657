"""Four read-only mounts of one bucket, with and without shared caches."""

import json
import secrets
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from .bucket import move_to_bucket, server, variables
from .shell import run, wait_until
from .systems import DEDUPFS, Dedupfs
from .workloads import MB, Figures


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def figure(reader: Dedupfs, key: str) -> int:
    return int(json.loads(run(DEDUPFS, "stats", "--json", reader.top))["bucket"][key])


def fetched(writer: Dedupfs, source: Path, count: int, shares: bool, at_once: bool) -> float:
    addresses, readers = [free_address() for _ in range(count)], []
    peers = (f"--peer-secret-file={writer.directory}/secret", *(f"--peer={it}" for it in addresses))
    with ExitStack() as stack:
        for address in addresses:
            reader = Dedupfs(Path(stack.enter_context(TemporaryDirectory(dir=writer.directory))))
            sharing = (f"--peer-listen={address}", *peers) if shares else ()
            reader.flags = (*writer.flags, "--read-only", *sharing)
            reader.mount()
            stack.callback(reader.unmount)
            readers.append(reader)
        wait_until(lambda: not shares or all(figure(it, "peers") == count - 1 for it in readers))
        with ThreadPoolExecutor(count if at_once else 1) as pool:
            list(pool.map(lambda it: run("cmp", source, it.top / source.name), readers))
        return sum(figure(reader, "from_bucket_bytes") for reader in readers) / MB


def four_readers(writer: Dedupfs, sources: list[Path]) -> Figures:
    source = sources[0]
    (writer.directory / "secret").write_text(secrets.token_hex(32))
    with server() as endpoint, variables(endpoint):
        move_to_bucket(writer, endpoint, f"bench-{secrets.token_hex(4)}")
        writer.mount()
        run("cp", source, writer.top)
        writer.unmount()
        return {
            "one reader": fetched(writer, source, 1, shares=False, at_once=False),
            "four, not sharing": fetched(writer, source, 4, shares=False, at_once=True),
            "four, sharing, in turn": fetched(writer, source, 4, shares=True, at_once=False),
            "four, sharing, all at once": fetched(writer, source, 4, shares=True, at_once=True),
        }
