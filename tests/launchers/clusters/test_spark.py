"""Real Spark, on loopback. It takes a minute and Java, so `make test-slow` runs those tests."""

import itertools
import json
import shutil
import socket
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

import coblock
from coblock.apps.offload import offload
from coblock.launchers.clusters import spark
from launchers.programs import (
    agent_pids,
    alive,
    finish,
    run,
    script,
    started,
    wait_until,
)


def real(test):
    there = find_spec("pyspark") and shutil.which("java")
    return pytest.mark.slow(pytest.mark.skipif(not there, reason="needs pyspark and Java")(test))


@real
def test_tasks_solve_are_restarted_and_die_with_their_program(tmp_path):
    body = """
        from pyspark import SparkContext, TaskContext

        def in_a_task():
            print("noise")
            Path("task").write_text(str(TaskContext.get().taskAttemptId()))
            return square(2)

        def kill_task(latest):
            if latest.number == 2:
                context = SparkContext.getOrCreate()._jsc.sc()
                assert context.killTaskAttempt(int(Path("task").read_text()), True, "a test")
                time.sleep(4)  # Spark gives a Python worker two seconds

        def refusal(**options):
            try:
                coblock.solve(blocks | {"d": stuck}, demand(1), **options)
            except coblock.InputError as error:
                return str(error)

        report = {"slots": refusal(launcher="spark:local[3]", agents=4)}
        report["master"] = refusal(launcher="spark:local[8]")
        fragile = blocks | {"a": dies_once, "c": in_a_task}
        with coblock.Session(fragile, launcher="spark") as session:
            first = session.solve(demand(3))
            task = Path("task").read_text()
            second = session.solve(demand(4), callback=kill_task, method="variable-splitting")
            report |= {"agents": list(first.agent_seconds), "addresses": listening()}
        masked = coblock.solve(blocks, demand(5), launcher="spark", privacy="masked")
        report["prices"] = [price(result) for result in (first, second, masked)]
        report["new task"] = Path("task").read_text() != task
        Path("report").write_text(json.dumps(report))
        coblock.solve(blocks | {"a": stuck}, demand(3), launcher="spark")
    """
    with started(script(tmp_path, body), tmp_path) as process:
        wait_until(lambda: (tmp_path / "stuck").exists() or process.poll() is not None)
        assert process.poll() is None, process.stderr.read()
        family = [child.pid for child in process.children(recursive=True)]
        process.kill()
        done = finish(process)
    report = json.loads((tmp_path / "report").read_text())
    assert (report["prices"], report["agents"]) == ([3, 4, 5], ["a", "b", "c"])
    assert "3 free of 3, for 4 agents" in report["slots"] and "--agents 3" in report["slots"]
    assert "connected to Spark at local[3]" in report["master"]
    assert "'a' was lost by Spark" in done.stderr and report["new task"]
    assert set(report["addresses"]) <= {"127.0.0.1", "::1"}
    assert "noise" not in done.stdout
    wait_until(lambda: not alive([*family, *agent_pids(tmp_path)]))


@real
def test_a_command_starts_a_spark_of_its_own(tmp_path):
    done = run(["coblock", "offload", "--launcher", "spark", "--agents", "3", "--json"], tmp_path)
    result = json.loads(done.stdout)
    assert result["objective"] == pytest.approx(offload().objective, rel=1e-6)
    assert len(result["agent_seconds"]) == 3


def test_on_a_cluster_it_waits_for_executors_and_listens_where_the_driver_does(monkeypatch):
    settings = {"spark.driver.host": "driver", "spark.driver.bindAddress": "127.0.0.2"}
    context = SimpleNamespace(master="yarn", getConf=lambda: settings)
    arriving = itertools.chain([0, 1], itertools.repeat(3))
    monkeypatch.setattr(spark, "connect", lambda master: context)
    monkeypatch.setattr(spark, "_slots", lambda context: next(arriving))
    monkeypatch.setattr(spark, "_running_tasks", lambda context: 1)
    launcher, blocks = spark.SparkTasks("yarn"), dict.fromkeys("abcd")
    assert len(launcher.place(blocks, 2)) == 2
    assert (launcher.dial_host, launcher.listen_host) == ("driver", "127.0.0.2")
    monkeypatch.setattr(spark, "_SLOT_SECONDS", 0)
    with pytest.raises(coblock.InputError, match="2 free of 3, for 4 agents"):
        launcher.place(blocks, 4)


@pytest.fixture
def no_context(monkeypatch):
    """As much of pyspark as is used before Java starts."""
    unconnected = SimpleNamespace(SparkContext=SimpleNamespace(_active_spark_context=None))
    monkeypatch.setitem(sys.modules, "pyspark", unconnected)


def test_a_wrong_master_is_refused_at_once(no_context):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        for launcher in (f"spark:spark://{address}", f"spark://{address}"):
            with pytest.raises(
                coblock.CoblockError, match=f"No Spark cluster answers at {address}"
            ):
                offload(launcher=launcher)
    for wrong in (address, "local[0]", "spark://127.0.0.1", f"sc://{address}"):
        with pytest.raises(coblock.InputError, match="is not a Spark master"):
            offload(launcher=f"spark:{wrong}")


def test_missing_java_is_named(no_context, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("JAVA_HOME", raising=False)
    with pytest.raises(coblock.InputError, match="needs Java"):
        offload(launcher="spark")
