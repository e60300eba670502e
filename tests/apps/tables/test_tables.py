"""Files as people save them give the clean file's values, or say what is ambiguous."""

import csv
import gzip
import zipfile

import numpy as np
import openpyxl
import pytest

from coblock import InputError
from coblock.apps.tables import read_table, write_csv
from coblock.apps.tables.parsing import source
from coblock.text import printable

CLEAN = "site,unit cost,time\nZürich,1.5,2024-01-31 08:00\nBern,-20.25,2024-02-01 09:30\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "headers": CLEAN.replace("site,unit cost", " SITE , Unit_Cost [EUR]").encode(),
    "title and gaps": ("Prices\n\n" + CLEAN.replace("\nBern", "\n,,\nBern") + "\n\n").encode(),
    "day first": CLEAN.replace("2024-01-31", "31.01.2024")
    .replace("2024-02-01", "01.02.2024")
    .encode(),
    "month first": CLEAN.replace("2024-01-31", "1/31/2024")
    .replace("2024-02-01", "2/1/2024")
    .encode(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


def values(path):
    table = read_table(path, ["site", "unit_cost", "time"])
    return (
        table.text("site"),
        table.numbers("unit_cost").tolist(),
        table.times("time").astype(str).tolist(),
    )


EXPECTED = ["Zürich", "Bern"], [1.5, -20.25], ["2024-01-31T08:00:00", "2024-02-01T09:30:00"]


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_gives_the_clean_values(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(SAVED[form])
    assert values(tmp_path / "t.csv") == EXPECTED


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    times = np.array(EXPECTED[2], "datetime64[s]").tolist()
    for row in [("site", "unit cost", "time"), *zip(*EXPECTED[:2], times, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert values(tmp_path / "t.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (
            CLEAN.replace("2024-01-31", "03/01/2024").replace("2024-02-01", "04/01/2024"),
            "line 2.*03/01",
        ),
        (CLEAN.replace("1.5", "cheap"), "line 2, column 'unit cost': 'cheap'"),
        (CLEAN.replace("unit cost", "unit cots"), "Did you mean 'unit cots'"),
        (CLEAN.partition("\n")[0], "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, data, complaint):
    (tmp_path / "t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    with pytest.raises(InputError, match=complaint):
        values(tmp_path / "t.csv")


def test_written_text_cannot_become_a_formula_and_reads_back(tmp_path):
    names = ["=1+1", "+x", "-y", "@z", "plain"]
    write_csv(tmp_path / "t.csv", {"name": names, "=value": np.full(5, -1.5)})
    with open(tmp_path / "t.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert not any(cell[0] in "=+-@" for cell in (*header, *(row[0] for row in rows)))
    assert {row[1] for row in rows} == {"-1.5"}
    assert read_table(tmp_path / "t.csv", ["name"]).text("name") == names


def test_escape_sequences_are_spelt_out():
    assert printable("a\x1b[2Jb\n") == "a\\x1b[2Jb\n"


@pytest.mark.parametrize(
    "text",
    [
        "point,capacity,cost\n,Mbps,$\nP1,5,0.2\nP2,4,0.3\n",
        "point,capacity,cost\nname,Mbit/s,EUR per GB\nP1,5,0.2\nP2,4,0.3\n",
        "point,capacity,cost\n,megabits,cents\nP1,5,0.2\nP2,4,0.3\n\nEnd\n",
        "point,capacity,cost\nP1,5,0.2\nP2\u00a0,4,0.3\nPrices as agreed in March\n",
    ],
)
def test_units_and_footers_are_no_data(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    table = read_table(tmp_path / "t.csv", ["point", "capacity"])
    assert (table.text("point"), table.numbers("capacity").tolist()) == (["P1", "P2"], [5, 4])


@pytest.mark.parametrize(
    "row", ["P3,lots,dear", "P3", "Max,3,0.1", "End Street,3,0.1", "Source 2,3,"]
)
def test_a_first_or_last_row_of_data_is_kept(tmp_path, row):
    (tmp_path / "t.csv").write_text(f"point,capacity,cost\n{row}\nP1,5,0.2\nP2,4,0.3\n{row}\n")
    assert len(read_table(tmp_path / "t.csv", ["point", "capacity"])) == 4


@pytest.mark.parametrize("kind", ["gzip", "workbook", "packed workbook"])
def test_what_cannot_fit_in_memory_is_refused_before_it_is_parsed(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(source, "allowed_bytes", lambda: 4 << 20)
    # Parsing would complain of the encoding, or of a damaged workbook.
    text = b"\x81\x81\x81\n" * (1 << 20)
    if kind == "gzip":
        (tmp_path / "t").write_bytes(gzip.compress(text))
    else:
        with zipfile.ZipFile(
            tmp_path / "t", "w", zipfile.ZIP_DEFLATED * ("packed" in kind)
        ) as book:
            book.writestr("xl/sheet.xml", text)
    with pytest.raises(InputError, match="too large"):
        read_table(tmp_path / "t")


def test_the_header_is_where_it_is_said_to_be(tmp_path):
    (tmp_path / "t.csv").write_text('site;cost\n"unclosed\n\n1,2\n3,4\n')
    table = read_table(tmp_path / "t.csv", header_row=4)
    assert (table.names, table.numbers(1).tolist(), table.lines.tolist()) == (["1", "2"], [4], [5])
    for line in (3, 9):
        with pytest.raises(InputError, match=f"no header on line {line}"):
            read_table(tmp_path / "t.csv", header_row=line)
    (tmp_path / "t.csv").write_text("a,b\nc,d\n")
    assert read_table(tmp_path / "t.csv", header_row=0).text(0) == ["a", "c"]
