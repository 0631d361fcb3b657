"""Jobs on real Spark, over files in a real mount."""

import enum
import importlib
import os
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

import plain
import pytest
from co_occurrence import count_pairs
from dedupfs_spark import Error, FileChanged, Results, add_up, map_splits, split_files
from k_means import k_means, sum_by_centre
from py4j.protocol import Py4JJavaError
from pyspark.errors import PythonException
from word_count import count_words

TASK_FAILED = (Py4JJavaError, PythonException)


def written(path, lines, size="256K"):
    path.write_bytes(b"".join(lines))
    return split_files(path, size)


@pytest.fixture
def splits(tmp_path):
    found = written(tmp_path / "small", plain.prose(1, 250), "4K")
    assert len(found) > 1
    return found


@pytest.mark.parametrize(
    ("count", "from_scratch"),
    [(count_words, plain.word_count), (count_pairs, plain.co_occurrence)],
)
def test_counts_after_an_edit_equal_plain_sparks(spark, mount, results, count, from_scratch):
    lines, path = plain.prose(1, 50_000), mount / "text"
    add_up(map_splits(spark, written(path, lines), results, count))
    splits = written(path, plain.edited(lines, plain.prose(2, 30)))
    mapped = map_splits(spark, splits, results, count)
    assert 0 < mapped.computed <= len(splits) / 2
    assert add_up(mapped) == from_scratch(spark, path)


def test_a_total_follows_splits_that_go_repeat_or_lose_their_results(spark, splits, results):
    def check(chosen):
        total = add_up(map_splits(spark, chosen, results, count_pairs))
        assert dict(total) == sum((count_pairs(split.read()) for split in chosen), Counter())

    for chosen in (splits, splits[1:], splits + splits[:1], splits):
        check(chosen)
    work = map_splits(spark, splits, results, count_pairs).work
    (results.folder / f"{work.key(splits[0])}.result").write_bytes(b"torn")
    check(splits[1:])
    check([])


def test_k_means_after_an_edit_equals_plain_sparks(spark, mount, results):
    lines, path = plain.points(1, 50_000), mount / "points"
    k_means(spark, written(path, lines), results, plain.CENTRES, 1)
    splits = written(path, plain.edited(lines, plain.points(2, 30)))
    assert map_splits(spark, splits, results, sum_by_centre, plain.CENTRES).computed < len(splits)
    centres = k_means(spark, splits, results, plain.CENTRES, 2)
    assert centres == plain.k_means(spark, path, plain.CENTRES, 2)


def test_a_function_with_classes_of_its_own_is_reused_until_it_changes(spark, splits, results):
    def counter(letter):
        class Case(enum.Enum):
            LOWER = 1

        class Found(NamedTuple):
            times: int

        @dataclass(frozen=True, slots=True)
        class Search:
            needle: bytes
            cases: set = field(default_factory=lambda: {Case.LOWER})

        search = Search(letter)
        return lambda text, start: Found(text.count(search.needle) + start)

    runs = [(b"a", 0, len(splits)), (b"a", 0, 0), (b"b", 0, len(splits)), (b"b", 1, len(splits))]
    for letter, start, computed in runs:
        mapped = map_splits(spark, splits, results, counter(letter), start=start)
        assert mapped.computed == computed
        assert mapped.rdd.collect() == [(it.read().count(letter) + start,) for it in splits]


@pytest.fixture
def weigh(tmp_path):
    """A function that reads the file `weight` in a way that its identity cannot show."""
    path = tmp_path / "weight"
    return lambda text: Counter(splits=int(path.read_text()))


@pytest.mark.filterwarnings("ignore:no result is kept")
def test_without_a_version_nothing_is_kept_or_reused(spark, splits, weigh, tmp_path):
    results = Results(tmp_path / "results")
    for weight in (1, 2):
        (tmp_path / "weight").write_text(str(weight))
        mapped = map_splits(spark, splits, results, weigh)
        assert mapped.rdd.collect() == [Counter(splits=weight)] * len(splits)
        assert add_up(mapped) == Counter(splits=weight * len(splits))
        assert mapped.computed == len(splits)
    assert not results.folder.exists()
    with pytest.warns(UserWarning, match="without a version"):
        assert map_splits(spark, [], results, weigh).rdd.collect() == []


def test_results_and_totals_are_reused_only_under_their_own_version(spark, splits, weigh, tmp_path):
    for weight, computed in [(1, len(splits)), (2, len(splits)), (1, 0)]:
        (tmp_path / "weight").write_text(str(weight))
        results = Results(tmp_path / "results", version=f"weight {weight}")
        mapped = map_splits(spark, splits, results, weigh)
        assert mapped.computed == computed
        assert add_up(mapped) == Counter(splits=weight * len(splits))


@pytest.mark.parametrize("version", ["", 1, object()])
def test_a_version_is_a_string_that_is_not_empty(tmp_path, version):
    with pytest.raises(Error, match="is not a version"):
        Results(tmp_path, version=version)


@pytest.mark.parametrize("damage", ["torn", "flipped", "swapped"])
def test_a_damaged_result_is_computed_again(spark, splits, results, damage):
    mapped = map_splits(spark, splits, results, bytes.upper)
    victim, other, *_ = results.folder.iterdir()
    sound = victim.read_bytes()
    flipped = sound[:-9] + b"#" + sound[-8:]
    victim.write_bytes({"torn": b"", "flipped": flipped, "swapped": other.read_bytes()}[damage])
    assert mapped.rdd.collect() == [split.read().upper() for split in splits]
    assert victim.read_bytes() == sound


def test_a_file_that_changes_during_a_job_is_an_error(spark, splits, results):
    mapped = map_splits(spark, splits, results, len)
    with pytest.raises(FileChanged, match="snapshot"):
        path = str(splits[0].source.path)
        map_splits(spark, splits, results, lambda _: os.truncate(path, 100))
    with pytest.raises(TASK_FAILED, match="has changed since it was split"):
        mapped.rdd.collect()


def test_an_executor_with_another_version_of_a_module_keeps_nothing(
    spark, splits, results, tmp_path, monkeypatch
):
    for name, answer in [("driver", 1), ("executor", 2)]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "two_faced.py").write_text(f"def answer(text): return {answer}")
    spark.addPyFile(str(tmp_path / "executor/two_faced.py"))
    monkeypatch.syspath_prepend(tmp_path / "driver")
    with pytest.raises(TASK_FAILED, match="differ from the driver's"):
        map_splits(spark, splits[:1], results, importlib.import_module("two_faced").answer)
    assert not results.folder.exists()


def test_a_broadcast_variable_is_refused(spark, splits, results):
    needle = spark.broadcast(b"a")
    with pytest.raises(Error, match="needle, which is part of Spark"):
        map_splits(spark, splits, results, lambda text: text.count(needle.value))


def test_an_empty_file_has_no_results(spark, mount, results):
    assert map_splits(spark, written(mount / "empty", []), results, len).rdd.collect() == []


def test_spark_is_on_loopback_with_no_web_ui(spark):
    assert spark.uiWebUrl is None
    assert spark.getConf().get("spark.driver.bindAddress") == "127.0.0.1"


def test_files_that_cannot_be_split_are_refused(tmp_path):
    (tmp_path / "wide").write_text("some text\n", encoding="utf-16")
    for name, reason in [("wide", "UTF-16"), ("missing", "not a file"), (".", "not a file")]:
        with pytest.raises(Error, match=reason):
            split_files([tmp_path / name])


def test_a_split_is_read_through_this_machines_mount(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.setenv("DEDUPFS_MOUNT", str(tmp_path / "here"))
    [split] = written(tmp_path / "here" / os.fsdecode(b"-\xff"), [b"one\n"])
    (tmp_path / "here").rename(tmp_path / "there")
    with pytest.raises(FileChanged, match="not mounted here"):
        split.read()
    monkeypatch.setenv("DEDUPFS_MOUNT", str(tmp_path / "there"))
    assert split.read() == b"one\n"


def test_pruning_deletes_only_results_that_were_not_used_lately(results):
    used, unused = "a" * 64, "b" * 64
    for key in (used, unused):
        results.save(key, b"result")
    (results.folder / f"{used}.result.abc.new").touch()
    (results.folder / "my.result").touch()
    for path in results.folder.iterdir():
        os.utime(path, (0, time.time() - 3 * 86400))
    results.load(used)
    command = [sys.executable, "-m", "dedupfs_spark", "prune", results.folder, "--days", "2"]
    assert subprocess.check_output(command) == b"deleted 2 results\n"
    assert sorted(os.listdir(results.folder)) == [f"{used}.result", "my.result"]


def test_a_result_that_is_dated_in_the_future_still_ages(results):
    results.save("a" * 64, b"result")
    [path] = results.folder.iterdir()
    os.utime(path, (0, time.time() + 10**8))
    assert [results.prune(timedelta(0)) for _ in range(2)] == [0, 1]
