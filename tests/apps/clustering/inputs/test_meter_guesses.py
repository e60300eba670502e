"""Each guess about a meter's export shows in the result, and a flag overrules it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coblock import InputError
from coblock.apps.clustering import cluster
from coblock.apps.clustering.inputs.layouts import ROLES, read_profiles
from coblock.apps.tables.series.hints import Hints
from commands import invoke, refused, solved

SAMPLES = Path(__file__).parents[3] / "samples" / "tables" / "meters"
TIMES = pd.date_range("2024-03-01", periods=24 * 10 + 1, freq="h")


def read(source, raw=False, **flags):
    own = {name: flags.pop(name, None) for name in ("header_row", "dates", "times", "readings")}
    source = SAMPLES / f"{source}.csv" if isinstance(source, str) else source
    (hints,) = Hints.parse(ROLES, **flags).for_each({"": source}, **own).values()
    profiles = read_profiles(source, raw, None, hints)
    account = profiles.about["account"]
    fates = (sum(account[fate].values()) for fate in ("merged", "dropped"))
    assert account["used"] + sum(fates) == account["rows"]
    return profiles, account


@pytest.mark.parametrize(
    ("name", "flags", "told"),
    [
        ("hour_ending_2400", {}, "--times start"),
        ("quarter_ending", {}, "--times start"),
        ("enedis", {}, "--times start"),
        ("enedis", {"header_row": 3, "times": "end"}, ""),
        ("sparse_hourly", {}, "rests on 48 of the 192 rows"),
        ("sparse_hourly_one_pair", {}, "rests on 49"),
        ("register_dropout", {}, "4 readings off a register's course"),
        ("empty_rival_column", {}, ""),
        ("fluvius", {}, "added up"),
        ("fluvius", {"where": {"Register": ["Afname Dag", "Afname Nacht"]}, "add": True}, ""),
        ("daily_blocks", {}, ""),
        ("first_week", {"dates": "month-first"}, ""),
    ],
)
def test_an_export_is_one_meter_with_its_peak_at_seven_in_the_evening(name, flags, told):
    profiles, account = read(name, **flags)
    (day,) = profiles.values
    assert day.argmax() * 24 // day.size == 19 and not np.isnan(day).any()
    remarks = " ".join(account["notes"] + account["warnings"])
    assert told in remarks and bool(told) == bool(remarks)


def test_both_tariffs_are_added_up():
    hours = np.arange(24)
    registers = pd.read_csv(SAMPLES / "two_registers.csv", index_col=0).sum(axis=1).to_numpy()
    np.testing.assert_allclose(read("two_registers")[0].values[0], np.diff(registers)[hours])
    with pytest.raises(InputError, match="'value=Electricity 1\\+Electricity 2' --add"):
        read("tariff_channels")
    expected = pd.read_csv(SAMPLES / "tariff_channels.csv").iloc[hours, 1:3].sum(axis=1)
    for flags in ({"column": "value=2+3"}, {}):
        np.testing.assert_allclose(
            read("tariff_channels", add=True, **flags)[0].values[0], expected
        )
    assert len(read("tariff_channels", column="value=Electricity 1..Gas")[0].meters) == 5


def test_a_flag_overrules_each_guess():
    assert read("hour_ending_2400", times="start")[0].values.argmax() == 20
    assert read("daily_blocks", times="end")[0].values.argmax() == 18
    assert read("register_dropout", readings="interval")[0].values.min() > 4000
    assert np.nanmax(read("register_dropout", raw=True, readings="register")[0].values) < 5
    assert "--readings register" in read("register_dropout", raw=True)[1]["warnings"][0]
    days = [
        np.diff(read("first_week", dates=o)[0].about["period"])
        for o in ("month-first", "day-first")
    ]
    assert days[0] == 7 * 86_400 < days[1]


@pytest.mark.parametrize("seed", range(10))
def test_a_registers_dropouts_spikes_and_resets_make_no_use(seed):
    rng = np.random.default_rng(seed)
    use = rng.gamma(2, 0.3, TIMES.size - 1).round(3) * (rng.random(TIMES.size - 1) > 0.2)
    levels = rng.uniform(500, 9e4) + np.append(0, use.cumsum())
    zero, dip, spike, reset = 5 + 55 * rng.permutation(4) + rng.integers(30, size=4)
    levels[reset:] -= levels[reset] - 100
    levels[[0, zero, zero + 1]] = 0
    levels[dip : dip + 3] /= 10
    levels[spike] *= 10
    found = read(pd.DataFrame({"kWh": levels}, TIMES), raw=True, readings="register")[0].values[0]
    known = ~np.isnan(found)
    assert (~known).sum() == 1 + 3 + 4 + 2 + 1
    np.testing.assert_allclose(found[known], use[known], atol=1e-6)
    assert read(pd.DataFrame({"kWh": levels}, TIMES))[0].values.max() < use.max()
    assert not read(pd.DataFrame({"kWh": use}, TIMES[:-1]))[1]["notes"]


def test_a_sum_is_a_gap_where_one_of_its_registers_is():
    frame = pd.DataFrame(
        {"a": 100.0 + np.arange(TIMES.size), "b": 7 + 2.0 * np.arange(TIMES.size)}, TIMES
    )
    frame.iloc[50, 1] = 0
    found = read(frame, raw=True, readings="register", add=True)[0].values[0]
    assert np.flatnonzero(found != 3).tolist() == [49, 50] and np.isnan(found[49:51]).all()


def test_registers_in_rows_without_times():
    use = np.random.default_rng(0).random((3, 48))
    frame = pd.DataFrame(4000 + use.cumsum(axis=1) - use, [*"abc"]).add_prefix("v")
    np.testing.assert_allclose(read(frame)[0].values[:, :-1], use[:, :-1])


def test_a_flag_of_unknown_meaning_is_warned_of_until_it_is_explained():
    quality = np.where(TIMES.day == 3, "E", "A")
    frame = pd.DataFrame({"kWh": np.where(quality == "E", 50, 1.0), "Quality": quality}, TIMES)
    assert "--valid Quality=A" in read(frame)[1]["warnings"][0]
    profiles, account = read(frame, valid={"quality": "a"})
    assert (profiles.values == 1).all() and not account["warnings"]
    assert account["dropped"] == {"flagged invalid": 24}
    with pytest.raises(InputError, match="no row has 'B'"):
        read(frame, valid="Quality=B")


def test_missing_and_repeated_rows_are_counted():
    frame = pd.DataFrame({"kWh": 1.0 + TIMES.hour % 5}, TIMES).iloc[
        [*range(60), *range(55, 58), *range(67, 99)]
    ]
    account = read(frame)[1]
    assert (account["used"], sum(account["merged"].values()), account["missing"]) == (92, 3, 7)


def test_the_command_refuses_daily_data_and_warns_of_a_name_typed_twice(tmp_path):
    assert "no daily shape" in refused("cluster", SAMPLES / "daily_registers.csv", "--clusters", 1)
    command = "cluster", SAMPLES / "case_split.csv", "--clusters", 1
    (account,) = solved(*command)["inputs"]
    assert "'Alder' and 'ALDER'" in account["warnings"][0]
    exported = invoke(*command, "--export", tmp_path).stderr
    assert "'Alder' and 'ALDER'" in exported and "96 of 96 used" in exported


def test_frames_and_files_go_together_each_with_its_own_flags():
    frame = pd.read_csv(SAMPLES / "first_week.csv")
    tables = {"north": frame, "south": SAMPLES / "quarter_ending.csv"}
    result = cluster(
        tables, 1, dates={"north": "month-first"}, times=["end", "north=start"], agents=2
    )
    assert result.meters == ["north", "quarter_ending"]
    assert result.centroids.argmax() == 19 and result.period[1] == "2024-07-08T00:00"
    assert result.inputs[0].source == "DataFrame 'north'"
    for wrong in ({"times": "east=end"}, {"times": "middle"}, {"header_row": -1}):
        with pytest.raises(InputError, match=f"--{next(iter(wrong))[:5]}"):
            cluster(tables, 1, **wrong)


def test_a_few_columns_are_meters_with_a_warning_unless_they_take_turns():
    use, night = np.random.default_rng(0).uniform(0.1, 1, (2, TIMES.size)), TIMES.hour < 7
    profiles, account = read(pd.DataFrame({"Oak": use[0], "Elm": use[1]}, TIMES))
    assert profiles.meters == ["Oak", "Elm"] and "taken as a meter" in account["warnings"][0]
    registers = {"HCHC": 900 + (use[0] * night).cumsum(), "HCHP": 70 + (use[1] * ~night).cumsum()}
    with pytest.raises(InputError, match=r"value=HCHC\+HCHP --add"):
        read(pd.DataFrame(registers, TIMES))
