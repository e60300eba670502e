import json
import socket
from collections import Counter
from types import SimpleNamespace

import pytest

import coblock.apps.offload
from coblock.launchers.clusters.ray_actors import RayActors
from launchers.programs import alive, finish, has_namespaces, run, script, started, wait_until


def test_a_local_ray_keeps_to_loopback_restarts_actors_and_dies_with_its_program(tmp_path):
    body = """
        def from_file():
            print("noise")
            return square(float(Path("weight").read_text()))

        fragile = blocks | {"a": dies_once}
        prices = [price(coblock.solve(fragile, demand(3), launcher="ray", agents=1))]
        os.mkdir("data"), os.chdir("data"), Path("weight").write_text("2")
        with coblock.Session(blocks | {"c": from_file}, launcher="ray", agents=2) as session:
            prices.append(price(session.solve(demand(4))))
            addresses = listening()
            actors = [psutil.Process(int(path.name[4:])) for path in Path().glob("pid-*")]
            parents = [actor.parent().name() for actor in actors]
            commands = [" ".join(child.cmdline()) for child in psutil.Process().children()]
        left = len(psutil.wait_procs(actors, timeout=30)[1])
        Path("../report").write_text(json.dumps([prices, addresses, parents, commands, left]))
        Path("../ready").touch()
        time.sleep(1000)
    """
    with started(script(tmp_path, body), tmp_path) as process:
        wait_until(lambda: (tmp_path / "ready").exists() or process.poll() is not None)
        assert process.poll() is None, process.stderr.read()
        family = process.children(recursive=True)
        # Ray's two monitoring processes take a minute to notice, and are not waited for.
        slow = [child for child in family if child.cmdline()[0].strip().endswith("Agent")]
        process.kill()
        for child in slow:
            child.kill()
        done = finish(process)
    prices, addresses, parents, commands, left = json.loads((tmp_path / "report").read_text())
    assert (prices, parents, left) == ([3, 4], ["raylet", "raylet"], 0)
    assert "was lost by Ray" in done.stderr
    assert "noise" not in done.stdout
    assert set(addresses) <= {"127.0.0.1", "::1"}
    # The API server is what asks the clouds' metadata addresses.
    assert any("gcs_server" in command for command in commands)
    assert not any("dashboard.py" in command for command in commands)
    wait_until(lambda: not alive(child.pid for child in family))


def test_a_command_joins_a_cluster_by_its_address_and_leaves_it_running(tmp_path):
    body = """
        import ray, subprocess
        from coblock.launchers.clusters.ray_cluster import start_local

        start_local()
        launcher = "ray:" + ray.get_runtime_context().gcs_address
        command = ["coblock", "offload", "--launcher", launcher, "--agents", "1", "--json"]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        actors = ray._private.state.actors()
        Path("report").write_text(json.dumps([json.loads(output), len(actors)]))
    """
    # Without this, a Ray client looks for its own outside address.
    done = run(script(tmp_path, body), tmp_path, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    assert done.returncode == 0, done.stderr
    result, actors = json.loads((tmp_path / "report").read_text())
    assert actors == 1
    assert result["objective"] == pytest.approx(coblock.apps.offload.offload().objective, rel=1e-6)


def test_a_wrong_address_is_refused_at_once():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(coblock.CoblockError, match=f"No Ray cluster answers at {address}"):
            coblock.apps.offload.offload(launcher=f"ray:{address}")
        for wrong in (f"ray://{address}", "ray:127.0.0.1", "ray:127.0.0.1:99999"):
            with pytest.raises(coblock.InputError, match="not the HOST:PORT"):
                coblock.apps.offload.offload(launcher=wrong)


@pytest.mark.slow
def test_agents_spread_over_two_nodes_and_losing_one_costs_each_one_restart(tmp_path):
    body = """
        import ray
        from collections import Counter
        from ray._private import node, parameter
        from coblock.launchers.clusters import ray_cluster

        ray_cluster.start_local()
        with ray_cluster.kept_to_loopback() as options:
            place = parameter.RayParams(
                gcs_address=ray.get_runtime_context().gcs_address,
                node_ip_address="127.0.0.1",
                num_cpus=int(ray.cluster_resources()["CPU"]),
                **options,
            )
            second = node.Node(place, head=False)
        while len(ray.nodes()) < 2:
            time.sleep(0.1)

        def located(name):
            Path(f"node-{name}").write_text(ray.get_runtime_context().get_node_id())
            return square(2)

        def spread(names):
            return sorted(Counter(Path(f"node-{name}").read_text() for name in names).values())

        report = []
        for names in ("ab", "ab", "abcd"):
            sited = {name: (lambda name=name: located(name)) for name in names}
            with coblock.Session(sited, launcher="ray", agents=len(names)) as session:
                session.solve(demand(3))
                report.append(spread(names))
                if len(names) == 4:
                    raylet = psutil.Process(second.all_processes["raylet"][0].process.pid)
                    for process in [raylet, *raylet.children(recursive=True)]:
                        process.kill()
                    report += [price(session.solve(demand(5))), spread(names)]
        Path("report").write_text(json.dumps(report))
        second.kill_all_processes(check_alive=False)
    """
    if not has_namespaces():
        pytest.skip("needs a network of its own")
    done = run(script(tmp_path, body), tmp_path, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "report").read_text()) == [[1, 1], [1, 1], [2, 2], 5, [4]]
    assert done.stderr.count("restarting it") == 2, done.stderr


def test_nodes_are_filled_by_their_cpus_and_a_lost_agent_moves():
    cpus = {"head": 0, "small": 2, "large": 6, "dead": 64}
    nodes = [{"NodeID": n, "Alive": n != "dead", "Resources": {"CPU": c}} for n, c in cpus.items()]
    launcher = RayActors("")
    launcher._ray, launcher._alone = SimpleNamespace(nodes=lambda: nodes), False
    chosen = [launcher._choose_node(str(agent)) for agent in range(8)]
    assert chosen[:2] == ["large", "small"] and Counter(chosen) == {"small": 2, "large": 6}
    assert launcher._choose_node("1") == "large"
