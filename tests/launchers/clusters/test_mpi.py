import json
import signal

import pytest

import coblock.apps.offload
from launchers.programs import (
    agent_pids,
    alive,
    finish,
    has_namespaces,
    run,
    script,
    started,
    wait_until,
)

OFFLOAD = ["coblock", "offload", "--launcher", "mpi"]


def ranks(count):
    return ["mpiexec", "-n", str(count)]


def test_a_command_prints_one_result_equal_to_the_local_one(tmp_path):
    done = run([*ranks(3), *OFFLOAD, "--json"], tmp_path)
    assert done.returncode == 0
    local = coblock.apps.offload.offload()
    assert json.loads(done.stdout)["objective"] == pytest.approx(local.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("count", "flags", "code", "words"),
    [
        (3, ["--stations", "0"], 2, "stations must be"),
        (2, ["--max-rounds", "2", "--json"], 4, '"round-limit"'),
        (3, ["--export", "parties"], 0, "coblock coordinator"),
        (1, [], 2, "2 ranks or more"),
    ],
)
def test_every_ending_is_told_once_and_gives_its_exit_code(tmp_path, count, flags, code, words):
    done = run([*ranks(count), *OFFLOAD, *flags], tmp_path)
    assert (done.returncode, (done.stdout + done.stderr).count(words)) == (code, 1)


def test_a_program_solves_many_times_on_the_other_ranks(tmp_path):
    body = """
        from mpi4py import MPI

        def from_file():
            print("noise")
            Path(f"rank-{sys.modules['mpi4py.MPI'].COMM_WORLD.rank}").touch()
            return square(float(Path("weight").read_text()))

        prices = [price(coblock.solve(blocks, demand(3), launcher="mpi", agents=9))]
        abandoned = coblock.solve(blocks | {"a": stuck}, demand(3), launcher="mpi", time_limit=0.5)
        os.mkdir("data"), os.chdir("data"), Path("weight").write_text("2")
        with coblock.Session(blocks | {"c": from_file}, launcher="mpi") as session:
            prices.append(price(session.solve(demand(4))))
            prices.append(price(coblock.solve(blocks, demand(5), launcher="mpi")))
            prices.append(price(session.solve(demand(6))))
            print(json.dumps([prices, abandoned.status, listening()]))
    """
    done = run([*ranks(3), *script(tmp_path, body)], tmp_path)
    assert done.returncode == 0
    assert json.loads(done.stdout) == [[3, 4, 5, 6], "time-limit", ["127.0.0.1"]]
    assert (tmp_path / "data" / "rank-2").exists()
    assert len(agent_pids(tmp_path)) == 2
    assert not alive(agent_pids(tmp_path))


def test_ctrl_c_is_left_to_rank_0(tmp_path):
    body = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print(coblock.solve(blocks | {"a": stuck}, demand(3), launcher="mpi").status)
    """
    with started([*ranks(2), *script(tmp_path, body)], tmp_path) as process:
        wait_until((tmp_path / "stuck").exists)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in finish(process).stdout


def test_a_lost_rank_ends_the_job(tmp_path):
    body = "coblock.solve(blocks | {'a': dies_once}, demand(3), launcher='mpi')"
    assert run([*ranks(3), *script(tmp_path, body)], tmp_path).returncode != 0
    assert (tmp_path / "died").exists()
    wait_until(lambda: not alive(agent_pids(tmp_path)))


def test_ranks_give_up_on_one_that_never_reaches_the_solve(tmp_path):
    body = """
        import coblock.launchers.clusters.mpi

        coblock.launchers.clusters.mpi._MEET_SECONDS = 0.5
        if os.environ["PMI_RANK"] == "0":
            sys.exit("No data.")
        coblock.solve(blocks, demand(3), launcher="mpi")
    """
    done = run([*ranks(2), *script(tmp_path, body)], tmp_path)
    assert done.returncode != 0
    assert "Timeout" in done.stderr


def test_ranks_on_other_hosts_dial_rank_0_by_name(tmp_path):
    if not has_namespaces():
        pytest.skip("Network and host-name namespaces cannot be made here.")
    body = """
        with coblock.Session(blocks, launcher="mpi") as session:
            print(json.dumps([price(session.solve(demand(3))), listening()]))
    """
    program = script(tmp_path, body)
    renamed = ["unshare", "-u", "sh", "-c", 'hostname 127.0.0.2 && exec "$@"', "sh", *program]
    found, addresses = json.loads(
        run([*ranks(1), *renamed, ":", "-n", "1", *program], tmp_path).stdout
    )
    assert found == 3
    assert "0.0.0.0" in addresses
