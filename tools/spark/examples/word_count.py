"""Counts the words in text files."""

from collections import Counter

from common import print_most_common, words


def count_words(text: bytes) -> Counter[str]:
    return Counter(words(text))


if __name__ == "__main__":
    print_most_common(__doc__, count_words)
