"""Data of other kinds, to check that the defaults do not fit the three main sets alone."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from .shell import need_packages, run

GENERATIONS = range(4)


def make_logs(out: Path, _scratch: Path) -> None:
    """Traces of the same work, whose times and addresses differ on every line."""
    need_packages("strace")
    for number in GENERATIONS:
        run("strace", "-f", "-tt", "-v", "-o", out / f"{number}.log", "du", "-s", "/usr/share")


def make_databases(out: Path, scratch: Path) -> None:
    """Debian's package index in SQLite, with another 2% of its rows changed in each copy."""
    with closing(sqlite3.connect(scratch / "packages")) as database:
        database.execute("create table packages (name, downloads, entry)")
        database.execute("create index by_downloads on packages (downloads)")
        entries = run("apt-cache", "dumpavail").strip().split("\n\n")
        rows = ((entry.split()[1], entry) for entry in entries)
        database.executemany("insert into packages values (?, 0, ?)", rows)
        for number in GENERATIONS:
            change = "update packages set downloads = rowid * 7919 % 100000 where rowid % 50 = ?"
            database.execute(change, (number,))
            database.commit()
            shutil.copy(scratch / "packages", out / f"{number}.sqlite")


def make_dumps(out: Path, scratch: Path) -> None:
    make_databases(scratch, scratch)
    for path in scratch.glob("*.sqlite"):
        with closing(sqlite3.connect(path)) as database:
            (out / f"{path.stem}.sql").write_text("\n".join(database.iterdump()))
