"""Counts how often one word follows another in a line, with at most one word between them."""

from collections import Counter

from common import print_most_common, words

WINDOW = 2


def count_pairs(text: bytes) -> Counter[str]:
    return Counter(
        f"{first} {second}"
        for line in map(words, text.splitlines())
        for at, first in enumerate(line, 1)
        for second in line[at : at + WINDOW]
    )


if __name__ == "__main__":
    print_most_common(__doc__, count_pairs)
