"""What an operator sees on standard error."""

import json
import re
from datetime import datetime

from commands import invoke, until
from forwarder import Forwarder


def events(process):
    lines = process.errors().replace("a block may print", "").split("\n")[:-1]
    return [json.loads(line) for line in lines if line]


def logged(process, event):
    return [entry for entry in events(process) if entry["event"] == event]


def test_both_sides_tell_of_joining_losing_contact_and_coming_back(site):
    site.touch("hold")
    coordinator, a = site.coordinator("--log-json"), site.agent("a")
    until(lambda: ["b"] in [entry["missing"] for entry in logged(coordinator, "waiting")])
    with Forwarder(site.address) as link:
        b = site.agent("b", "--log-json", via=link.address)
        site.wait_for("b.solving")
        link.flowing.clear()
        until(lambda: logged(coordinator, "lost") and logged(b, "lost"))
        link.flowing.set()
        until(lambda: logged(coordinator, "back") and logged(b, "back"))
        (site.folder / "hold").unlink()
        result = coordinator.json()
        b.ends()
    told = ["dialling", "joined", "opened", "lost", "back", "ended"]
    assert [entry["event"] for entry in events(b)] == told
    assert logged(b, "opened")[0]["run_id"] == result["run_id"]
    (lost,), (back,) = logged(coordinator, "lost"), logged(coordinator, "back")
    assert (lost["agent"], lost["level"], back["agent"]) == ("b", "warning", "b")
    assert datetime.fromisoformat(lost["time"]) < datetime.fromisoformat(back["time"])
    assert logged(coordinator, "round")[0]["round"] == 1
    line = rf"^\d{{4}}-\d\d-\d\d \d\d:\d\d:\d\d  Dialling {site.address}\.$"
    assert re.search(line, a.ends().errors(), re.M)


def test_the_level_chooses_what_is_logged(site):
    def lines(level):
        ran = invoke("run", site.run_file, "--agents", 0, "--json", "--log-level", level)
        return ran.stderr.replace("a block may print\n", ""), json.loads(ran.stdout)["rounds"]

    text, rounds = lines("DEBUG")
    assert "joined" in text and len(re.findall("^round ", text, re.M)) == rounds
    assert lines("warning")[0] == ""


def test_an_error_is_a_json_line_too(site):
    entry = json.loads(invoke("run", site.folder / "absent.toml", "--log-json").stderr)
    assert entry["level"] == "error" and "absent.toml" in entry["message"]


def test_a_run_without_an_answer_leaves_no_earlier_prices(site):
    out = site.folder / "out"
    invoke("run", site.run_file, "--agents", 0, "--out", out)
    assert (out / "prices.csv").exists()
    site.touch("out/solution.csv", "the user's own\n")
    site.touch("fault", "1 / 0")
    assert invoke("run", site.run_file, "--agents", 0, "--out", out).exit_code == 5
    assert {path.name for path in out.iterdir()} == {"result.json", "history.csv", "solution.csv"}
