"""A market's day: ten parties, a masked run every quarter of an hour, and what befalls it."""

import numpy as np
import pytest

from market import until

NAMES = [f"p{number}" for number in range(10)]


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("intervals", [8, pytest.param(96, marks=pytest.mark.slow)])
async def test_every_interval_that_has_its_quorum_clears_at_the_right_price(market, intervals):
    here, rng, eighth = market(NAMES, quorum=8), np.random.default_rng(0), intervals // 8
    rolling = dict.fromkeys(("checkpoint", "warm"), here.folder / "state")
    absences = {1: {"p3"}, 3: {"p1", "p5", "p8"}}  # by eighth of the day, for up to two intervals
    here.start()
    for interval in range(intervals):
        label, (part, step) = f"{interval // 4:02}:{interval % 4 * 15:02}", divmod(interval, eighth)
        here.demand = rng.uniform(40, 90, 2).round(2)
        for name in here.centres:
            here.set_centre(name, round(rng.uniform(1, 9), 2))
        if (part, step) == (4, 0):
            here.add("newcomer", 2.5)
        if (part, step) == (5, 0):
            here.new_key("p7")
        here.write()
        away = absences.get(part, set()) if step < 2 else set()
        if leaving := away & here.agents.keys():
            await here.stop(*leaving)
        if back := here.centres.keys() - here.agents.keys() - away:
            here.start(*back)
        hung = {"p4"} if (part, step) == (6, 0) else set()
        if hung:
            (here.folder / "p4" / "hang").touch()

        patience = {"wait": 3 if away else 30, "deadline": 3 if hung else 30}
        result = await here.clear(label=label, **rolling, **patience)
        (here.folder / "p4" / "hang").unlink(missing_ok=True)
        if len(away) > 2:
            assert result.status == "agent-failed" and "the quorum is 8" in result.message
        else:
            here.assert_cleared(result, without=away | hung)
        for name in here.agents:
            await until(lambda name=name, result=result: here.statuses(name, result))
            status = "left-out" if name in hung else result.status
            assert here.statuses(name, result) == [status]
            assert (here.file(name)["status"], here.file(name)["label"]) == (status, label)
            if status == "optimal":
                own = here.centres[name] + result.prices["power"] / 2
                assert here.file(name)["blocks"][name]["solution"]["x"] == pytest.approx(
                    own, abs=1e-4
                )
        finding = here.audit(result)
        assert (finding.verdict, finding.left_out) == ("followed", result.left_out), finding
