"""Adds up counts by correcting the last total, since adding all again can take most of a job."""

import pickle
from collections import Counter
from typing import TypeVar

from .job import Mapped, check_sources, pickled
from .results import Results

K = TypeVar("K")


def add_up(mapped: Mapped[Counter[K]]) -> Counter[K]:
    """The sum of results that are counts. It is kept, with the keys of the results in it."""
    work = mapped.work
    if work.results.version is None:
        return mapped.rdd.fold(Counter(), _add)
    name = work.key_of_total()
    wanted = Counter(map(work.key, mapped.splits))
    included: Counter[str] = Counter()
    total: Counter[K] = Counter()
    if kept := work.results.load(name):
        included, total = pickle.loads(kept)
    changes = {key: wanted[key] - included[key] for key in wanted.keys() | included.keys()}
    changes = {key: times for key, times in changes.items() if times}
    if len(changes) >= len(wanted) or not _correct(total, changes, work.results):
        total = mapped.rdd.fold(Counter(), _add)
    check_sources(mapped.splits)
    if changes:
        work.results.save(name, pickled((wanted, total)))
    return total


def _correct(total: Counter[K], changes: dict[str, int], results: Results) -> bool:
    """False if a result is missing or damaged."""
    for key, times in changes.items():
        if not (payload := results.load(key)):
            return False
        _add(total, pickle.loads(payload), times)
    return True


def _add(total: Counter[K], more: Counter[K], times: int = 1) -> Counter[K]:
    known = total.get
    for key, count in more.items():
        if type(count) is not int:
            raise TypeError(f"only whole counts add up exactly, not {count!r}; use `rdd.fold`")
        if new := known(key, 0) + count * times:
            total[key] = new
        else:
            total.pop(key, None)
    return total
