"""Clusters points: a line for each, with commas or spaces between its coordinates.

The centres are a parameter of each round. Once the input has changed they move differently, so
only the first round can use old results.
"""

import math
import sys
from collections.abc import Sequence

from common import job, parser_for
from dedupfs_spark import Results, Split, map_splits
from pyspark import SparkContext

# Coordinates are added up as whole billionths, so that no sum depends on where the splits are.
SCALE = 10**9

Point = tuple[float, ...]
# For each centre: how many points are nearest to it, and then the sums of their coordinates.
Sums = list[list[int]]


def parse_point(line: bytes) -> Point:
    return tuple(map(float, line.decode("utf-8-sig").replace(",", " ").split()))


def sum_by_centre(text: bytes, centres: list[Point]) -> Sums:
    members: list[list[Point]] = [[] for _ in centres]
    for point in filter(None, map(parse_point, text.splitlines())):
        distances = [math.dist(point, centre) for centre in centres]
        members[distances.index(min(distances))].append(point)
    axes = range(len(centres[0]))
    return [
        [len(points), *(sum(round(point[axis] * SCALE) for point in points) for axis in axes)]
        for points in members
    ]


def add_sums(some: Sums, more: Sums) -> Sums:
    return [[a + b for a, b in zip(*rows, strict=True)] for rows in zip(some, more, strict=True)]


def moved(centres: list[Point], sums: Sums) -> list[Point]:
    return [
        tuple(total / (count * SCALE) for total in totals) if count else centre
        for centre, (count, *totals) in zip(centres, sums, strict=True)
    ]


def k_means(
    spark: SparkContext,
    splits: Sequence[Split],
    results: Results,
    centres: list[Point],
    rounds: int,
) -> list[Point]:
    for _ in range(rounds if splits else 0):
        mapped = map_splits(spark, splits, results, sum_by_centre, centres)
        print(f"computed {mapped.computed} of {len(splits)} splits", file=sys.stderr)
        centres = moved(centres, mapped.rdd.reduce(add_sums))
    return centres


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--centre", action="append", required=True, help="a first centre, as 1,2")
    parser.add_argument("--rounds", type=int, default=5, help="how often the centres move (5)")
    arguments = parser.parse_args()
    centres = [parse_point(centre.encode()) for centre in arguments.centre]
    with job(arguments) as (spark, splits, results):
        for centre in k_means(spark, splits, results, centres, arguments.rounds):
            print(*centre, sep=",")


if __name__ == "__main__":
    main()
