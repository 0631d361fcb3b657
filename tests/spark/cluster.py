"""Runs the examples on a standalone master with two workers, all on 127.0.0.1.

The driver and each worker have a read-only mount of their own. It is not part of `tools/test`:

    target/spark/bin/pytest -s tests/spark/cluster.py
"""

import os
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import plain
import pyspark
import pytest
from co_occurrence import count_pairs
from common import total_counts
from dedupfs_spark import map_splits, split_files, start_spark
from k_means import k_means
from word_count import count_words

LOOPBACK = "127.0.0.1"
WORKERS = ("first", "second")


def dedupfs(*arguments):
    subprocess.run([os.environ["DEDUPFS"], *arguments], check=True)


def mount(stack, store, mountpoint, *flags):
    mountpoint.mkdir()
    dedupfs("mount", store, mountpoint, *flags)
    stack.callback(dedupfs, "unmount", mountpoint)


def start(stack, kind, arguments, log, ready, **variables):
    """Starts a master or a worker, and waits until its log says `ready`."""
    home = Path(pyspark.__file__).parent
    variables |= {"SPARK_HOME": str(home), "SPARK_LOCAL_IP": LOOPBACK}
    variables["SPARK_DAEMON_JAVA_OPTS"] = "-Dspark.master.rest.enabled=false"
    name = f"org.apache.spark.deploy.{kind.lower()}.{kind}"
    # A master's and a worker's status pages cannot be turned off, and are on loopback too.
    command = [home / "bin/spark-class", name, "--host", LOOPBACK, "--webui-port", "0", *arguments]
    output = stack.enter_context(log.open("wb"))
    process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | variables)
    stack.callback(process.wait)
    stack.callback(process.terminate)
    deadline = time.monotonic() + 180
    while ready not in log.read_text():
        assert process.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.2)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    with ExitStack() as stack:
        mount(stack, tmp_path / "store", tmp_path / "writer")
        for name, make in [("text", plain.prose), ("points", plain.points)]:
            lines = make(1, 100_000)
            (tmp_path / "writer" / f"old-{name}").write_bytes(b"".join(lines))
            (tmp_path / "writer" / name).write_bytes(b"".join(plain.edited(lines, make(2, 30))))
    with ExitStack() as stack:
        with socket.create_server((LOOPBACK, 0)) as free:
            port = str(free.getsockname()[1])
        master = f"spark://{LOOPBACK}:{port}"
        for name in ("driver", *WORKERS):
            mount(stack, tmp_path / "store", tmp_path / name, "--read-only")
        start(stack, "Master", ["--port", port], tmp_path / "master.log", "elected leader")
        for name in WORKERS:
            arguments = ["--cores", "1", "--work-dir", tmp_path / f"{name}.work", master]
            log, own = tmp_path / f"{name}.log", str(tmp_path / name)
            start(stack, "Worker", arguments, log, "Successfully registered", DEDUPFS_MOUNT=own)
        monkeypatch.setenv("DEDUPFS_MOUNT", str(tmp_path / "driver"))
        settings = {"spark.cores.max": "2", "spark.scheduler.minRegisteredResourcesRatio": "1"}
        yield stack.enter_context(start_spark(master, settings))


def test_each_job_equals_plain_spark_and_executors_use_their_own_mounts(cluster, results, tmp_path):
    def splits(name):
        return split_files(tmp_path / "driver" / name, "256K")

    def opened_as(split):
        with split.source.unchanged() as file:
            return Path(file.name).parent.name

    text, points = tmp_path / "driver/text", tmp_path / "driver/points"
    for count, from_scratch in [
        (count_words, plain.word_count),
        (count_pairs, plain.co_occurrence),
    ]:
        total_counts(cluster, splits("old-text"), results, count)
        assert (
            map_splits(cluster, splits("text"), results, count).computed < len(splits("text")) / 2
        )
        assert total_counts(cluster, splits("text"), results, count) == from_scratch(cluster, text)
    k_means(cluster, splits("old-points"), results, plain.CENTRES, 2)
    centres = k_means(cluster, splits("points"), results, plain.CENTRES, 2)
    assert centres == plain.k_means(cluster, points, plain.CENTRES, 2)
    assert set(cluster.parallelize(splits("text"), 8).map(opened_as).collect()) == set(WORKERS)
