"""Stands in for ssh: runs the command here, and delays and counts the bytes to and from it.

Usage: link.py COUNT_FILE ROUND_TRIP_SECONDS HOST COMMAND...

LINK_BITS limits each direction to so many bits a second.
"""

import contextlib
import os
import queue
import socket
import subprocess
import sys
import threading
import time

# Reads of up to this size, and this many under way: a link that holds 64 MiB.
PIECE, PIECES = 1 << 18, 256


def carry(source: int, sink: int, delay: float, counts: list[int]) -> None:
    under_way: queue.Queue[tuple[float, bytes]] = queue.Queue(PIECES)
    bits_per_second = float(os.environ.get("LINK_BITS", "inf"))

    def read() -> None:
        sent_at = 0.0
        with contextlib.suppress(ConnectionResetError):
            while piece := os.read(source, PIECE):
                counts.append(len(piece))
                sent_at = max(sent_at, time.monotonic()) + 8 * len(piece) / bits_per_second
                under_way.put((sent_at + delay, piece))
        under_way.put((0, b""))

    threading.Thread(target=read, daemon=True).start()
    with contextlib.suppress(BrokenPipeError):
        while (next_one := under_way.get())[1]:
            time.sleep(max(0, next_one[0] - time.monotonic()))
            rest = memoryview(next_one[1])
            while rest:
                rest = rest[os.write(sink, rest) :]


def main(count_file: str, round_trip: str, _host: str, *command: str) -> int:
    ours, theirs = socket.socketpair()
    end = theirs.fileno()
    child = subprocess.Popen(" ".join(command), shell=True, stdin=end, stdout=end)
    theirs.close()
    counts: list[int] = []
    delay = float(round_trip) / 2

    def forth() -> None:
        carry(0, ours.fileno(), delay, counts)
        ours.shutdown(socket.SHUT_WR)

    for stream in (0, 1):
        os.set_blocking(stream, True)
    threading.Thread(target=forth, daemon=True).start()
    carry(ours.fileno(), 1, delay, counts)
    with open(count_file, "a") as file:
        print(sum(counts), file=file)
    return child.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
