"""Starts Spark so that no other machine can reach it."""

import os
import sys

from pyspark import SparkConf, SparkContext

LOOPBACK = "127.0.0.1"


def start_spark(master: str = "local[*]", settings: dict[str, str] | None = None) -> SparkContext:
    """Spark on 127.0.0.1 with no web UI, whose executors import what this program can."""
    os.environ["SPARK_LOCAL_IP"] = LOOPBACK
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    defaults = {
        "spark.driver.bindAddress": LOOPBACK,
        "spark.driver.host": LOOPBACK,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.executorEnv.PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    configuration = SparkConf().setAll(list((defaults | (settings or {})).items()))
    return SparkContext(master, "dedupfs", conf=configuration)
