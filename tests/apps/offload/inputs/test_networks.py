"""Every column of a network's tables is honoured or accounted for, and arrays are checked."""

import numpy as np
import pandas as pd
import pytest

from coblock import InputError
from coblock.apps.offload import export_offload, offload
from commands import invoke, refused, solved

STATIONS, POINTS = "station,weight\nA,2\nB,1\n", "point,capacity,cost\nP,5,0.1\n"


@pytest.fixture
def files(tmp_path):
    def write(*texts):
        paths = [tmp_path / f"{name}.csv" for name in ("s", "p", "l")[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return paths

    return write


@pytest.mark.parametrize(
    ("stations", "links", "traffic"),
    [
        (STATIONS, "station,point,capacity\nA,P,0.5\nB,P,0.5\nB,P,0.5\n", [0.5, 0.5]),
        (STATIONS, "station,point,rate,cost\nA,P,0.5,9\nB,P,0.5,9\n", [0, 0]),
        # 2/(1 + a) = 1/(1 + b), and a + b = 5 × 0.5.
        (STATIONS, "station,point,rate\nA,P,0.5\nB,P,0.5\n", [2, 0.5]),
        (STATIONS, "station,point,rate\nA,P,\nB,P,0\n", [5, 0]),
        (STATIONS, "station,point,slot,capacity\nA,P,,1\nA,P,night,0.25\nB,P,day,2\n", [1.25, 2]),
        ("station,weight,utility\nA,2,sqrt\nB,1,Square root\n", None, [4, 1]),
        ("station,weight,utility,alpha\nA,4,alpha-fair,2\nB,9,alpha fair (2),\n", None, [2, 3]),
        ("station,weight,demand\nHarbour,,8\nMarket,2,\n", None, [4 / 3, 11 / 3]),
    ],
)
def test_a_column_is_honoured(files, stations, links, traffic):
    result = solved("offload", *files(*filter(None, (stations, POINTS, links))))
    np.testing.assert_allclose(np.ravel(result["traffic"]), traffic, atol=1e-4)
    assert all(column["use"] for own in result["inputs"] for column in own["columns"])
    assert not any(own["warnings"] for own in result["inputs"])


def test_the_flag_gives_every_station_a_utility(files):
    paths = files("station,weight,utility\nA,3,exp\nB,2,\n", POINTS)
    result = solved("offload", *paths, "--utility", "log")
    np.testing.assert_allclose(result["traffic"], [[3], [2]], rtol=1e-5)
    np.testing.assert_allclose(result["station_payments"], [3, 2], rtol=1e-5)
    assert "replaces it" in result["inputs"][0]["columns"][2]["why"]
    assert "Did you mean 'sqrt'" in refused("offload", "--utility", "sqr")


def test_the_summary_has_units_one_sign_and_what_was_not_used(files):
    stations = "station,weight,priority\nA,2,1\na,1,2\nC,1,3\n"
    points = "point,capacity (Mbps),cost (EUR/Mbps),status\nP,5,0.1,off\n"
    text = " ".join(invoke("offload", *files(stations, points, "bs,ap\nA,P\na,P\n")).stdout.split())
    assert "send 5 Mbps of traffic" in text and "in EUR per Mbps" in text
    assert (
        "net utility of 3.42819 EUR" in text and "Net utility 3.4281" in text and "-3.4" not in text
    )
    for told in (
        "'priority' is not used",
        "'status' is not used",
        "'A' and 'a'",
        "1 dropped (no link)",
    ):
        assert told in text


def test_frames_arrays_and_counts_state_the_same_network():
    reach = np.array([[1, 0, 1], [0, 1, 1]], bool)
    counted = offload(2, 3, reach, seed=3)
    costs = offload(2, 3, seed=3).point_costs
    links = pd.DataFrame({"station": [*"aabb"], "point": [1, 3, 2, 3]})
    frames = offload(
        pd.DataFrame(index=[*"ab"]).rename_axis("station"), {"capacity": 10, "cost": costs}, links
    )
    assert frames.objective == pytest.approx(counted.objective, rel=1e-6)
    assert frames.stations == ["a", "b"] and not counted.traffic[~reach].any()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (({"weight": [1, 2], "demand": [1, 2, 3]}, 2), r"weight is \(2,\), demand is \(3,\)"),
        (({"weight": [1, -2]}, 2), "'stations', row 2, column 'weight': '-2' is negative"),
        (({"wieght": [1, 2]}, 2), "Did you mean 'weight'"),
        (({"utility": ["log", "power:3"]}, 2), "row 2.*at most 1"),
        (([1, 2], 2), "arrays by name"),
        ((2, {"capacity": [1, 2]}), "no column 'cost'"),
        ((2, 3, np.ones((3, 2))), r"stations × points, \(2, 3\)"),
        ((2, 2, np.full((2, 2), 0.5)), "only True and False"),
        ((2, 2, np.zeros((2, 2))), "no links"),
        ((2, 2, {"station": [1, 1], "point": 1, "rate": [1, 2]}), "differs from an earlier row"),
    ],
)
def test_a_mistake_in_arrays_is_named(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        offload(*arguments)


def test_an_export_gives_a_links_numbers_to_its_point_alone(tmp_path):
    export_offload(tmp_path, 2, 2, {"cost": [[0.125, 0.25], [0.375, 0.5]]}, utility="sqrt")
    assert [p.name for p in tmp_path.iterdir() if "0.375" in p.read_text()] == ["point-1.json"]
    with pytest.raises(InputError, match="cannot hold a function"):
        export_offload(tmp_path / "other", utility=np.sqrt)


@pytest.mark.parametrize(("utility", "net"), [("sqrt", 1 - 0.1), ("log", -0.1)])
def test_a_station_whose_only_point_is_switched_off_gains_nothing(utility, net):
    result = offload(2, {"capacity": [0, 1], "cost": 0.1}, np.eye(2), utility=utility)
    assert result.status == "optimal" and result.net_utility == pytest.approx(net, rel=1e-5)
