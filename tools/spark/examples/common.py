"""What the examples share: their command line, and counting."""

import argparse
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dedupfs_spark import Error, Results, Split, add_up, map_splits, split_files, start_spark
from pyspark import SparkContext

# The examples read nothing but their splits and parameters, so this never has to change.
VERSION = "1"
WORD = re.compile(r"[^\W\d_]+")


def words(text: bytes) -> list[str]:
    return WORD.findall(text.decode(errors="replace").lower())


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--results", required=True, help="the directory that keeps results")
    parser.add_argument("--size", default="8M", help="the mean size of a split (8M)")
    parser.add_argument("--master", default="local[*]", help="Spark's master (local[*])")
    return parser


@contextmanager
def job(arguments: argparse.Namespace) -> Iterator[tuple[SparkContext, list[Split], Results]]:
    try:
        splits = split_files(arguments.files, arguments.size)
        with start_spark(arguments.master) as spark:
            yield spark, splits, Results(arguments.results, version=VERSION)
    except Error as error:
        sys.exit(str(error))


def total_counts(
    spark: SparkContext,
    splits: Sequence[Split],
    results: Results,
    count: Callable[[bytes], Counter[str]],
) -> Counter[str]:
    mapped = map_splits(spark, splits, results, count)
    print(f"computed {mapped.computed} of {len(splits)} splits", file=sys.stderr)
    return add_up(mapped)


def print_most_common(description: str | None, count: Callable[[bytes], Counter[str]]) -> None:
    parser = parser_for(description)
    parser.add_argument("--top", type=int, default=20, help="how many to print (20)")
    arguments = parser.parse_args()
    with job(arguments) as (spark, splits, results):
        for key, times in total_counts(spark, splits, results, count).most_common(arguments.top):
            print(times, key)
