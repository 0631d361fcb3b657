"""Times the example jobs after a part of their input has changed. See docs/guide-spark.md."""

import argparse
import hashlib
import math
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from co_occurrence import count_pairs
from compare.shell import run
from dedupfs_spark import Mapped, Results, Split, add_up, map_splits, split_files, start_spark
from dedupfs_spark.splits import Source
from k_means import Point, Sums, add_sums, moved, sum_by_centre
from pyspark import RDD, SparkContext
from word_count import count_words

PERCENTS = (0, 1, 5, 25)
PLACES = (0.1, 0.35, 0.6, 0.85)
ROUNDS = 3
SPARK_BLOCK = 32 << 20

# Applies a function to all pieces of the input, in one of the ways that are compared.
Mapper = Callable[[Callable[[bytes], Any]], "RDD[Any] | Mapped[Any]"]


def add_counts(total: Counter[str], more: Counter[str]) -> Counter[str]:
    if len(total) < len(more):
        total, more = more, total
    known = total.get
    for key, count in more.items():
        total[key] = known(key, 0) + count
    return total


def counts(count: Callable[[bytes], Counter[str]], mapper: Mapper) -> object:
    mapped = mapper(count)
    return add_up(mapped) if isinstance(mapped, Mapped) else mapped.fold(Counter(), add_counts)


def k_means(mapper: Mapper) -> object:
    centres: list[Point] = [(float(at), float(at % 3)) for at in range(8)]
    for _ in range(ROUNDS):
        mapped = mapper(partial(sum_by_centre, centres=centres))
        sums: Sums = (mapped.rdd if isinstance(mapped, Mapped) else mapped).reduce(add_sums)
        centres = moved(centres, sums)
    return centres


JOBS: dict[str, Callable[[Mapper], object]] = {
    "word-count": partial(counts, count_words),
    "co-occurrence": partial(counts, count_pairs),
    "k-means": k_means,
}


def changed(text: bytes, percent: int) -> bytes:
    """At each place, a stretch of lines is shuffled and loses one, so that all after it moves."""
    rng, length = random.Random(percent), len(text) * percent // 100 // len(PLACES)
    for start in [int(place * len(text)) for place in reversed(PLACES) if percent]:
        start, end = (text.index(b"\n", at) + 1 for at in (start, start + length))
        lines = text[start:end].splitlines(keepends=True)
        rng.shuffle(lines)
        text = text[:start] + b"".join(lines[1:]) + text[end:]
    return text


def fixed_splits(path: Path, size: int) -> list[Split]:
    source, text = Source.at(path), path.read_bytes()
    ends = sorted({text.find(b"\n", at) + 1 or len(text) for at in range(size, len(text), size)})
    return [
        Split(source, start, end - start, hashlib.sha256(text[start:end]).hexdigest())
        for start, end in zip([0, *ends], [*ends, len(text)], strict=True)
    ]


@dataclass
class Race:
    spark: SparkContext
    job: Callable[[Mapper], object]
    size: int
    directory: Path

    def plain(self, path: Path) -> object:
        """The same function, over Spark's own partitions."""
        # As many for each core, so that none is idle at the end.
        cores = self.spark.defaultParallelism
        partitions = math.ceil(path.stat().st_size / SPARK_BLOCK / cores) * cores

        def mapper(function: Callable[[bytes], Any]) -> "RDD[Any]":
            def apply(lines: Iterable[Any]) -> list[Any]:
                return [function(b"\n".join(lines))]

            lines = self.spark.textFile(str(path), partitions, use_unicode=False)
            return lines.mapPartitions(apply)

        return self.job(mapper)

    def incremental(self, name: str, splits: list[Split]) -> object:
        results = Results(self.directory / name, version="1")
        return self.job(lambda function: map_splits(self.spark, splits, results, function))

    def row(self, label: str, path: Path) -> None:
        fixed = fixed_splits(path, self.size)
        ways: list[Callable[[], object]] = [
            lambda: self.plain(path),
            lambda: self.incremental("fixed", fixed),
            lambda: self.incremental("content", split_files(path, self.size)),
        ]
        seconds, answers = [], []
        for way in ways:
            start = time.monotonic()
            answers.append(way())
            seconds.append(time.monotonic() - start)
        # Comparing two `Counter`s is far slower than comparing two `dict`s.
        answers = [dict(it) if isinstance(it, Counter) else it for it in answers]
        if any(answer != answers[0] for answer in answers):
            raise SystemExit(f"{label}: the answers differ")
        times = " | ".join(f"{it:.1f} s" for it in seconds)
        print(f"| {label} | {times} | {seconds[0] / seconds[2]:.1f} |", flush=True)


@contextmanager
def mounted(directory: Path) -> Iterator[Path]:
    program = os.environ.get("DEDUPFS", "dedupfs")
    (directory / "mnt").mkdir()
    run(program, "mount", directory / "store", directory / "mnt")
    try:
        yield directory / "mnt"
    finally:
        run(program, "unmount", directory / "mnt")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("input", type=Path, help="text, or for k-means a point x,y on each line")
    parser.add_argument("--size", type=int, default=1 << 20, help="of a split, in bytes")
    arguments = parser.parse_args()
    text = arguments.input.read_bytes()
    with tempfile.TemporaryDirectory() as top, mounted(Path(top)) as mount, start_spark() as spark:
        race = Race(spark, JOBS[arguments.job], arguments.size, Path(top))
        (mount / "warm-up").write_bytes(text[: text.index(b"\n", len(text) // 50)])
        race.plain(mount / "warm-up")
        print("| changed | plain Spark | fixed-size | content-defined | times as fast as plain |")
        for label, percent in [("first run", 0), *((f"{it}%", it) for it in PERCENTS)]:
            (mount / label.rstrip("%")).write_bytes(changed(text, percent))
            race.row(label, mount / label.rstrip("%"))


if __name__ == "__main__":
    main()
