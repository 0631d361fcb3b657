"""Input for the examples, and the same jobs as they are written for Spark alone."""

import math
import random
from collections import Counter
from operator import add

from common import words
from k_means import SCALE

CENTRES = [(0.0, 0.0), (5.0, 1.0), (2.0, 9.0)]


def prose(seed, lines):
    rng = random.Random(seed)
    known = ["".join(rng.choices("abcdefghijklmnopqrstuvwxyzé", k=7)) for _ in range(100)]
    chosen = (rng.choices(known, k=rng.randrange(12)) for _ in range(lines))
    return [f"{' '.join(line)} {rng.getrandbits(32)}\r\n".encode() for line in chosen]


def points(seed, lines):
    rng = random.Random(seed)
    return [f"{rng.gauss(n % 3 * 4, 2)},{rng.gauss(n % 2 * 7, 2)}\n".encode() for n in range(lines)]


def edited(lines, new):
    """An insert at the start, and a delete further on."""
    return new + lines[: len(lines) // 2] + lines[len(lines) // 2 + 20 :]


def _count(spark, path, keys_of):
    keys = spark.textFile(str(path)).flatMap(lambda line: keys_of(words(line.encode())))
    return Counter(keys.map(lambda key: (key, 1)).reduceByKey(add).collectAsMap())


def word_count(spark, path):
    return _count(spark, path, list)


def co_occurrence(spark, path):
    def pairs(line):
        return [" ".join(pair) for gap in (1, 2) for pair in zip(line, line[gap:], strict=False)]

    return _count(spark, path, pairs)


def k_means(spark, path, centres, rounds):
    def assign(line, centres):
        x, y = map(float, line.split(","))
        nearest = min(range(len(centres)), key=lambda at: math.dist((x, y), centres[at]))
        return nearest, (1, round(x * SCALE), round(y * SCALE))

    for _ in range(rounds):
        assigned = spark.textFile(str(path)).map(lambda line, known=centres: assign(line, known))
        sums = assigned.reduceByKey(lambda a, b: tuple(map(add, a, b))).collect()
        centres = [(x / (n * SCALE), y / (n * SCALE)) for _, (n, x, y) in sorted(sums)]
    return centres
