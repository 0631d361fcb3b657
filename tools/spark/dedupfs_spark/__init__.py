"""Spark jobs that recompute only the splits that changed. See docs/guide-spark.md."""

from .errors import Error, FileChanged, Unidentifiable
from .job import Mapped, map_splits
from .results import Results
from .session import start_spark
from .splits import Split, split_files
from .totals import add_up

__all__ = [
    "Error",
    "FileChanged",
    "Mapped",
    "Results",
    "Split",
    "Unidentifiable",
    "add_up",
    "map_splits",
    "split_files",
    "start_spark",
]
