"""Deletes the results that no job has used for some time."""

import argparse
from datetime import timedelta
from pathlib import Path

from .results import Results


def days(text: str) -> timedelta:
    if not 0 <= float(text) <= timedelta.max.days:
        raise ValueError(text)
    return timedelta(days=float(text))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dedupfs_spark", description=__doc__)
    parser.add_argument("command", choices=["prune"])
    parser.add_argument("directory", type=Path, help="the directory of results")
    parser.add_argument("--days", type=days, default="30", help="unused for this long (30)")
    arguments = parser.parse_args()
    if not arguments.directory.is_dir():
        parser.exit(1, f"{arguments.directory}: it is not a directory; check the path\n")
    print(f"deleted {Results(arguments.directory).prune(arguments.days)} results")


if __name__ == "__main__":
    main()
