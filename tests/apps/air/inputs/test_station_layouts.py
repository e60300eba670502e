"""The same three stations in the layouts of real exports: each is read rightly, or refused."""

import re
import shlex
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.air.inputs.files import Task, read_records
from coblock.apps.air.inputs.layouts import ROLES
from coblock.apps.tables.series.hints import Hints

SAMPLES = Path(__file__).parents[3] / "samples" / "tables"
PM, NO2 = np.random.default_rng(0).uniform(5, 60, (2, 3, 48)).round(1)
START, HOUR = datetime(2024, 3, 13), timedelta(hours=1)
TIMES = np.arange(48) * 3600 + np.datetime64(START, "s").astype(int)


def wide(header, row, stations=range(3)):
    rows = [row(s, START + i * HOUR, PM[s, i], NO2[s, i]) for s in stations for i in range(48)]
    return "\n".join([header, *filter(None, rows)]) + "\n"


def long(header, row, names=("pm25", "no2")):
    return wide(header, lambda s, t, *both: "\n".join(map(row, [s, s], [t, t], names, both)))


def read(tmp_path, text, target="PM2.5", ignore=(), missing=(), column=(), where=()):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    hints = Hints.parse(ROLES, missing, column, where, several=False)
    target = target if isinstance(target, str) else target[0]
    return read_records("a", tmp_path / "a.csv", Task(target, tuple(ignore), hints=hints))


def assert_right(records, stations=range(3), covariate=True):
    assert len(records) == len(stations)
    for s, record in zip(stations, records, strict=True):
        np.testing.assert_array_equal(record.time, TIMES)
        np.testing.assert_array_equal(record.measured, PM[s])
        plain = [v for name, v in record.covariates.items() if name not in record.unscaled]
        np.testing.assert_array_equal(plain, [NO2[s]] if covariate else [])


def aqs(s, t, name, value, poc=1):
    code = 88101 if name.startswith("PM") else 42602
    return (
        f'"06","0{s // 2}1","000{s % 2}",{code},{poc},3{s}.5,-12{s}.1,"WGS84","{name}",{t:%F,%R},'
        f'{t + 8 * HOUR:%F,%R},{value},"unit {code}",2,,"","FEM","170","California",2024-06-01'
    )


AQS = (
    "State Code,County Code,Site Num,Parameter Code,POC,Latitude,Longitude,Datum,Parameter Name,"
    "Date Local,Time Local,Date GMT,Time GMT,Sample Measurement,Units of Measure,MDL,Uncertainty,"
    "Qualifier,Method Type,Method Code,State Name,Date of Last Change"
)
AQS_NAMES = "PM2.5 - Local Conditions", "Nitrogen dioxide (NO2)"
LAYOUTS = {
    "epa hourly": long(AQS, aqs, AQS_NAMES),
    "openaq archive": long(
        "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value",
        lambda s, t, p, v: f"{s},{s}{len(p)},Site-{s},{t:%FT%T}+07:00,2{s},105,{p},µg/m³,{v}",
    ),
    "openaq explorer": long(
        "location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone",
        lambda s, t, p, v: f"{s},Park,{p},{v},µg/m³,{t - HOUR:%FT%T}Z,{t:%FT%T}+01:00,Europe/Oslo",
    ),
    "eea": long(
        "Countrycode,AirQualityStation,AirPollutant,Concentration,DatetimeEnd,DatetimeBegin",
        lambda s, t, p, v: f"NO,STA-{s},{p},{v},{t + HOUR} +01:00,{t} +01:00",
    ),
    "london air": long(
        "Site,Species,ReadingDateTime,Value,Units,Provisional or Ratified",
        lambda s, t, p, v: f"S{s},{p},{t:%d/%m/%Y %R},{v},ug m-3,R",
    ),
    "other words": long("Station,Zeit,Stoff,Wert", lambda s, t, p, v: f"S{s},{t},{p},{v}"),
    "pandas": wide(",site,PM2.5,NO2", lambda s, t, pm, no2: f"{t},S{s},{pm},{no2}"),
    "date and hour": wide(
        "Station ID,Date,Hour,PM2.5,NO2", lambda s, t, pm, no2: f"{s},{t:%F,%H},{pm},{no2}"
    ),
    "hour ending": wide(
        "Location,Date,Hour,PM2.5,NO2",
        lambda s, t, pm, no2: f"{s},{t - HOUR:%F},{(t - HOUR).hour + 1},{pm},{no2}",
    ),
    "from and to": wide(
        "Sensor,To Date,From Date,PM2.5 (ug/m3),NO,PM2.5 AQI",
        lambda s, t, pm, no2: f"{s},{t + HOUR:%d-%m-%Y %R},{t:%d-%m-%Y %R},{pm},{no2},{pm * 3}",
    ),
    "side by side": "Data supplied on 20/03/2024\nSite Name,,A,,,,B,,,,C\nDate,Time"
    + wide(
        ",PM2.5,Status,NO2,Status" * 3,
        lambda _, t, *__: (
            f"{t:%F,%T}"
            + "".join(f",{v[s, (t - START) // HOUR]},V" for s in range(3) for v in (PM, NO2))
        ),
        [0],
    )
    + "\nEnd\n",
    "units and statistics": wide(
        "Date & Time,Station,PM2.5,NO2\n,,µg/m³,ppb", lambda s, t, pm, no2: f"{t},S{s},{pm},{no2}"
    )
    + "Minimum,,5,5\nMinDate,,13/03/2024,14/03/2024\nData[%],,100,100\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_each_stations_series(tmp_path, layout):
    assert_right(read(tmp_path, LAYOUTS[layout]))


def test_epa_stations_have_their_codes_places_and_both_clocks(tmp_path):
    records = read(tmp_path, LAYOUTS["epa hourly"])
    assert [record.name for record in records] == ["06-001-0000", "06-001-0001", "06-011-0000"]
    assert records[1].place == [31.5, -121.1]
    np.testing.assert_array_equal(records[0].utc, TIMES + 8 * 3600)


def test_the_hour_that_the_clocks_repeat_is_no_repeat(tmp_path):
    utc = np.datetime64("2023-10-28T22") + np.arange(8)
    rows = [f"{t + 2 - (i > 2)}:00+0{2 - (i > 2)}:00,{i}" for i, t in enumerate(utc) if i != 5]
    (record,) = read(tmp_path, "\n".join(["time,PM2.5", *rows]))
    np.testing.assert_array_equal(record.measured, [0, 1, 2, 3, 4, np.nan, 6, 7])


def test_absent_rows_of_a_long_file_are_gaps_with_their_covariates(tmp_path):
    lines = LAYOUTS["london air"].splitlines()
    record = read(tmp_path, "\n".join(lines[:1] + lines[2:11] + lines[12:]))[0]
    assert np.flatnonzero(np.isnan(record.measured)).tolist() == [0, 5]
    np.testing.assert_array_equal(record.covariates["no2"], NO2[0])


def test_a_stray_date_adds_no_years_of_gaps(tmp_path):
    text = wide("time,PM2.5", lambda s, t, pm, _: f"{t},{pm}", [0]) + "1970-01-01 00:00,5\n"
    (record,) = read(tmp_path, text)
    assert record.lines.size == 49
    assert "too long to fill" in record.notes[0]


REFUSED = {
    "two instruments": long(
        AQS, lambda s, t, p, v: f"{aqs(s, t, p, v)}\n{aqs(s, t, p, v + 1, 2)}", AQS_NAMES
    ),
    "a longer heading": wide(
        "site,time,PM2.5,NO2",
        lambda s, t, pm, no2: f"{s},{t},{pm},{no2}",
    ).replace("PM2.5", "Daily PM2.5 Concentration"),
    "places alone": wide(
        "lat,lon,time,PM2.5,NO2", lambda s, t, pm, no2: f"5{s}.5,4.5,{t},{pm},{no2}"
    ),
    "two values": long(
        "site,time,parameter,raw,corrected", lambda s, t, p, v: f"{s},{t},{p},{v},{v + 1}"
    ),
}


@pytest.mark.parametrize("layout", REFUSED)
def test_the_flag_that_a_refusal_advises_reads_it_rightly(tmp_path, layout):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, REFUSED[layout])
    assert_right(read(tmp_path, REFUSED[layout], **advice(refusal.value)[0]))


def advice(error):
    found = re.findall(r"--(\w+) ('[^']*'|\S+?(?=[.,?](?: |$)))", str(error))
    return [{flag: shlex.split(value)} for flag, value in found]


def test_stations_under_an_unknown_heading_are_never_merged(tmp_path):
    text = wide("Ort,time,PM2.5,NO2", lambda s, t, pm, no2: f"O{s},{t},{pm},{no2}")
    with pytest.raises(InputError, match="'Ort' tells apart") as refusal:
        read(tmp_path, text)
    one, each = advice(refusal.value)
    assert_right(read(tmp_path, text, **one), [0])
    assert_right(read(tmp_path, text, **each))


def test_a_station_in_two_places_is_refused(tmp_path):
    text = wide("time,lat,lon,PM2.5", lambda s, t, pm, _: f"{t + 48 * s * HOUR},5{s}.1,4.5,{pm}")
    with pytest.raises(InputError, match=r"lines 2 and 50.*two places") as refusal:
        read(tmp_path, text)
    several, moving = advice(refusal.value)
    assert [len(read(tmp_path, text, **flags)) for flags in (several, moving)] == [3, 1]


def test_pollutants_and_units_are_never_mixed(tmp_path):
    text = LAYOUTS["london air"]
    with pytest.raises(InputError, match=r"mixes 'pm25', 'no2'.*--target pm25"):
        read(tmp_path, text, "value")
    assert_right(read(tmp_path, text, "value", where="species=pm25"), covariate=False)
    with pytest.raises(InputError, match=r"'pm25 \(mg m-3\)'"):
        read(tmp_path, text.replace("ug m-3", "mg m-3", 1))


@pytest.mark.parametrize(
    ("name", "rows", "gaps", "placed"),
    [
        ("sentinel", [48], 6, False),
        ("long_parameters", [24, 24], 0, False),
        ("absent_rows", [48], 6, False),
        ("site_latitude", [28] * 3, 0, True),
        ("no_data", [48], 1, True),
        ("end_footer", [48], 0, True),
        ("dotted_time", [48], 0, False),
    ],
)
def test_the_samples(name, rows, gaps, placed):
    records = read_records(name, SAMPLES / f"{name}.csv", Task("PM25"))
    assert [np.unique(record.time).size for record in records] == rows
    assert np.isnan(records[0].measured).sum() == gaps
    assert bool(records[0].place) == placed
    assert bool(records[0].notes) == (name == "sentinel")
