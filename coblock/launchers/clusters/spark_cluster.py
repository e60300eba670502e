"""Joining the user's Spark, or starting a local one that keeps to this machine."""

import os
import re
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from coblock.launchers.clusters.engines import check_answers, initialise, is_host_and_port
from coblock.launchers.supervisor import LOOPBACK
from coblock.protocols.errors import InputError, missing_extra

# Slots of a local Spark are threads, made when needed. This one has enough for any run.
ROOMY_MASTER = "local[1024]"

_LOCAL = re.compile(r"local(\[(\*|[1-9]\d*)(, *\d+)?\])?|local-cluster\[\d+, *\d+, *\d+\]")
_SETTINGS = {
    "spark.app.name": "coblock",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.speculation": "false",  # it would start a second agent of the same name
    "spark.task.maxFailures": "1",  # we restart agents, and count the times
    "spark.python.worker.reuse": "false",  # an agent may leave a solve running on a thread
}
_LOCAL_SETTINGS = {"spark.driver.host": LOOPBACK, "spark.driver.bindAddress": LOOPBACK}
_LOCAL_ENVIRONMENT = {"SPARK_LOCAL_IP": LOOPBACK, "SPARK_LOCAL_HOSTNAME": "localhost"}
# To Spark, stopping an agent is an error worth a page. Real ones reach us as exceptions.
_NO_LOG = """rootLogger.level = off
rootLogger.appenderRef.only.ref = nowhere
appender.only.type = Null
appender.only.name = nowhere
"""


def connect(master: str) -> Any:
    """A `SparkContext` that lasts until the program ends. One that exists already is kept."""
    try:
        from pyspark import SparkContext
    except ImportError:
        raise missing_extra("The Spark launcher", "spark") from None
    if context := SparkContext._active_spark_context:
        if master and master != context.master:
            raise InputError(
                f"This program is connected to Spark at {context.master}, and cannot also use "
                f"{master}. The launcher 'spark' takes the connection that there is."
            )
        return context
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ  # spark-submit has chosen the master
    master = master or ("" if submitted else ROOMY_MASTER)
    if not submitted:
        _check_master(master)
        if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
            raise InputError("Spark needs Java 17 or later: install it, or set JAVA_HOME.")
    where = f" at {master}" * (master not in ("", ROOMY_MASTER))
    return initialise(partial(_start, master), f"start Spark{where}", cause)


def cause(error: Exception) -> str:
    """One line of an error that may have come from Java, with all its stack."""
    lines = str(getattr(error, "java_exception", None) or error).strip().splitlines() or [""]
    return re.sub(r"^.*(Exception|\)): ", "", lines[0]).partition(". ")[0].rstrip(".")


def _start(master: str) -> Any:
    from pyspark import SparkConf, SparkContext

    settings, environment = _SETTINGS | ({"spark.master": master} if master else {}), {}
    if "PYSPARK_GATEWAY_PORT" not in os.environ:  # Spark's own choice is any `python3`
        environment["PYSPARK_PYTHON"] = os.environ.get("PYSPARK_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        if _LOCAL.fullmatch(master):
            (no_log := Path(folder, "log4j2.properties")).write_text(_NO_LOG)
            settings |= _LOCAL_SETTINGS
            environment |= _LOCAL_ENVIRONMENT | {"LOG4J_CONFIGURATION_FILE": str(no_log)}
        with mock.patch.dict(os.environ, environment):
            return SparkContext(conf=SparkConf().setAll(list(settings.items())))


def _check_master(master: str) -> None:
    addresses = master.removeprefix("spark://").split(",")
    if master.startswith("spark://") and all(map(is_host_and_port, addresses)):
        check_answers("Spark", addresses)
    elif not (_LOCAL.fullmatch(master) or master == "yarn" or master.startswith("k8s://")):
        raise InputError(
            f"{master!r} is not a Spark master. Write the launcher as spark, spark:local[4], "
            "spark:spark://HOST:PORT or spark:yarn."
        )
