"""Every column and row is accounted for, from a file or from a DataFrame."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from coblock import InputError
from coblock.apps.tables import Named, account_lines, read_table

TEXT = """Costs as agreed
unit,cost (EUR/MWh),in service,remark,ramp,spare
Alder,1.5,1,old,3,
ALDER,2.5,0,,4,
Birch,3.5,1,,5,
Birch,3.5,1,,5,
Total,11,,,,
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT)
    return read_table(tmp_path / "t.csv", ["unit"], optional=["cost"])


def test_the_rows_add_up_and_each_column_has_a_use_or_none(table):
    kept = table.only(table.numbers("cost") != 2.5, "retired")
    kept.merge(np.array([2]), "listed twice")
    kept.drop(np.array([2]), "a second fate does not count")
    account = kept.account()
    assert (account.rows, account.used) == (4, 2)
    assert (account.dropped, account.merged) == ({"retired": 1}, {"listed twice": 1})
    assert account.skipped == {"above the table": 1, "of totals or remarks at the end": 1}
    assert [column.use for column in account.columns] == ["unit", "cost", None, None, None, None]
    lines = dict(account_lines([account]))
    assert lines["  Not used"] == "'in service', 'remark', 'ramp'; 'spare' (empty)"
    assert lines["  Rows"].startswith("2 of 4 used, 1 merged (listed twice), 1 dropped (retired)")
    assert table.unit("cost") == "EUR/MWh"


def test_what_is_warned_of(table):
    table.numbers("cost")
    table.check_names("unit")
    table.drop(np.arange(3), "unwanted")
    alike, switch, numbers, share = table.account().warnings
    assert "'Alder' and 'ALDER'" in alike
    assert "'in service' is not used" in switch and "'ramp' is not used" in numbers
    assert "1 of the 4 rows" in share
    table.leave(["ramp", "in service"], "known")
    assert len(table.account().warnings) == 2


def test_names_that_differ_in_their_digits_are_not_alike():
    table = read_table({"name": ["1-12", "11-2", "112", "-112", "1.12 a", "Bus 7", "bus_7"]})
    table.check_names("name")
    (warning,) = table.account().warnings
    assert warning.count(" and '") == 1 and "'Bus 7' and 'bus_7'" in warning


COLUMNS = {
    "site": ["Total", "NA", None],
    "value": [0.1 + 0.2, np.nan, 1234.0],
    "mixed": [1, "x", 2.5],
}


@pytest.mark.parametrize(
    "make",
    [dict, pd.DataFrame, lambda columns: pd.DataFrame(columns).set_index("site")],
    ids=["dict", "pandas", "index"],
)
def test_a_frame_keeps_every_row_and_digit(make):
    table = read_table(Named("north", make(COLUMNS)), ["site", "value"])
    assert table.text("site", "") == ["Total", "NA", ""]
    np.testing.assert_array_equal(table.numbers("value", np.nan), COLUMNS["value"])
    with pytest.raises(InputError, match="DataFrame 'north', row 2, column 'mixed': 'x'"):
        table.numbers("mixed")


def test_the_times_of_a_frame_keep_their_clock_and_their_offset():
    times = pd.date_range("2023-10-29 01:00", periods=3, freq="h", tz="Europe/Oslo")
    for frame in (pd.DataFrame({"v": [1, 2, 3]}, times), pa.table({"t": pa.array(times)})):
        table = read_table(frame)
        assert [time.hour for time in table.times(0).tolist()] == [1, 2, 2]
        assert np.diff(table.utc_times(0)).tolist() == [3600, 3600]


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [({"a": [1], "b": [1, 2]}, "differ in length"), ({"a": 1}, "column of values"), (3, "not int")],
)
def test_what_is_no_table_is_refused(frame, complaint):
    with pytest.raises(InputError, match=complaint):
        read_table(frame)


def test_numbers_that_may_have_been_misread_are_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("a;b\n950;1.5 kWh\n1.050;2 kWh\n")
    table = read_table(tmp_path / "t.csv")
    table.numbers("a")
    thousands, units = table.account().warnings
    assert "'a' are taken as decimal points" in thousands and "'b' is not used" in units
