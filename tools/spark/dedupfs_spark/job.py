"""Maps a function over splits, with a Spark task for each split that has no result yet."""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from pyspark import RDD, SparkContext, cloudpickle

from .errors import Unidentifiable
from .identity import identify
from .results import Results
from .splits import Split

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Mapped(Generic[T]):
    rdd: "RDD[T]"
    """The result of each split, in order."""
    computed: int
    """How many results were missing. A damaged one is found, and replaced, when it is used."""
    splits: Sequence[Split]
    work: "Work"


def map_splits(
    spark: SparkContext,
    splits: Sequence[Split],
    results: Results,
    function: Callable[Concatenate[bytes, P], T],
    /,
    *arguments: P.args,
    **keywords: P.kwargs,
) -> Mapped[T]:
    """Calls `function(bytes of the split, *arguments, **keywords)` where no result is kept."""
    call = (function, arguments, keywords)
    identity = identify(call)
    try:
        work = Work(pickled(call), identity, results)
    except (pickle.PicklingError, TypeError) as error:
        why = f"the function cannot be sent to executors ({error}); move it into a module"
        raise Unidentifiable(why) from None
    if results.version is None:
        why = "no result is kept or reused without a version; name one: Results(..., version='1')"
        warnings.warn(why, stacklevel=2)
        check_sources(splits)
        rdd = spark.parallelize(splits, max(1, len(splits))).mapPartitions(work.compute)
        return Mapped(rdd, len(splits), splits, work)
    missing = {work.key(split): split for split in splits if not results.has(work.key(split))}
    try:
        if missing:
            spark.parallelize(missing.values(), len(missing)).foreach(work.keep)
    finally:
        # If a task has failed because a file changed, this says so without Spark's traces.
        check_sources(splits)
    # Loading takes less time than starting a task does, so each of these loads many results.
    tasks = max(1, min(len(splits), spark.defaultParallelism))
    rdd = spark.parallelize(splits, tasks).mapPartitions(work.load)
    return Mapped(rdd, len(missing), splits, work)


@dataclass(frozen=True)
class Work:
    """What is sent to executors."""

    pickled_call: bytes
    identity: str
    results: Results

    def key(self, split: Split) -> str:
        return self._key(split.fingerprint)

    def key_of_total(self) -> str:
        return self._key("total")

    def keep(self, split: Split) -> None:
        self._renew(split)

    def compute(self, splits: Iterable[Split]) -> Iterator[Any]:
        return map(self._call, splits)

    def load(self, splits: Iterable[Split]) -> Iterator[Any]:
        splits = list(splits)
        check_sources(splits)
        for split in splits:
            yield pickle.loads(self.results.load(self.key(split)) or self._renew(split))
        check_sources(splits)

    def _key(self, subject: str) -> str:
        parts = (self.identity, self.results.version, subject)
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def _renew(self, split: Split) -> bytes:
        payload = pickled(self._call(split))
        self.results.save(self.key(split), payload)
        return payload

    def _call(self, split: Split) -> Any:
        # Modules are not sent along, and an executor may have other ones, or older ones loaded.
        function, arguments, keywords = call = pickle.loads(self.pickled_call)
        if identify(call) != self.identity:
            raise Unidentifiable(
                "an executor's Python or modules differ from the driver's, or the function changes "
                "a global; install the same everywhere and restart Spark, or keep it from that"
            )
        return function(split.read(), *arguments, **keywords)


def pickled(value: object) -> bytes:
    return bytes(cloudpickle.dumps(value))  # type: ignore[no-untyped-call]


def check_sources(splits: Iterable[Split]) -> None:
    for source in {split.source for split in splits}:
        source.check()
