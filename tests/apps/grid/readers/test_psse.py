"""PSS/E's RAW files."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.estimation import Simulation, estimate
from coblock.apps.grid import load_case
from coblock.apps.scopf import scopf

GRIDS = Path(__file__).parents[3] / "samples" / "grids"
VALLEY = GRIDS / "valley.raw"
pytestmark = pytest.mark.filterwarnings("ignore")


def flows(source):
    return scopf(source, check=True, contingencies="none").flows_mw


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [19.0969293, 11.9355808, -41.0325101, 39.1674899, 31.0325101, -21.0325101, -10]),
        ({"'AUTO        ',1": "'AUTO        ',2"}, [6.1538462, 3.8461538, -20, 60.2, 10, 0, -10]),
    ],
)
def test_a_raw_files_flows_are_powsybls(changes, expected, tmp_path):
    """The figures are from the DC load flow of pypowsybl 1.16.1."""
    text = VALLEY.read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    (tmp_path / "VALLEY.RAW").write_text(text.replace("MILL", "MÜHL"), "cp1252", newline="\r\n")
    np.testing.assert_allclose(flows(tmp_path / "VALLEY.RAW"), expected, atol=1e-6)


def test_a_raw_file_that_is_cut_short_is_refused_or_noted(tmp_path):
    text = VALLEY.read_text()
    for length in range(0, text.index("BEGIN SWITCHED"), 37):
        (tmp_path / "cut.raw").write_text(text[:length])
        with contextlib.suppress(InputError):
            case = load_case(tmp_path / "cut.raw")
            assert len(case.branch) == 7 and "cut short" in case.notes[-1]


PSSE = GRIDS / "psse"
TRIANGLE = (PSSE / "one_bare_terminator.raw").read_text()


def written(tmp_path, text, name="case.raw"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "expected", "words"),
    [
        ("one_bare_terminator", [20, 100, 80], ""),
        ("vsc_note_hidden", [-30, 0, 30], "takes 150 MW at bus 1"),
        ("impedance_correction", [-40.36, 160.36, 19.64], "correction tables"),
        ("rev30_no_rev_field", [30, 120, 90], "read as 30"),
        ("island_fed_by_dc", [20, 100, 80], "+0.2004"),
    ],
)
def test_the_small_files(name, expected, words):
    result = scopf(PSSE / f"{name}.raw", check=True, ramp=0)
    np.testing.assert_allclose(result.flows_mw, expected, atol=0.005)
    assert words in " ".join(result.notes) and not result.outside_limits


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r" /.*", ""),
        (r"BRANCH DATA", "NON-TRANSFORMER BRANCH DATA"),
        (r"END OF .*", "END OF GENERATOR DATA, BEGIN BUS DATA"),
        (r"(?m)^0 /", "  0,  "),
        (r",", "  "),
        (r"\n", "\r\r\n"),
        (r"(?m)^(\d,\d,'1'.*)$", r"@! I, J\n\1 /* it's a line, 0 */\n"),
        (r"1,3,'1'", "1,-3,"),
        (r"'ASH'", "'O'ASH / 1, 2'"),
        (r"'ASH'", "Ash 1"),
        (r",0\.1,", ",1.0D-1,"),
        (r"(?s)(END OF TRANSFORMER DATA).*", r"\1\nQ\n"),
        (r",0,0,0,0,1,1,0,1,1\.0", ""),
    ],
)
def test_ways_of_writing_a_raw_file_change_nothing(pattern, replacement, tmp_path):
    text, count = re.subn(pattern, replacement, TRIANGLE)
    result = scopf(written(tmp_path, text), check=True, ramp=0)
    np.testing.assert_allclose(result.flows_mw, [20, 100, 80])
    assert count and not result.notes and "80 MW of overload" in result.headline


def in_revision(revision):
    """A grid with every kind of record that moves MW, laid out by hand."""

    def since(first, text):
        return text if revision >= first else ""

    more = since(34, ",0" * 9)
    shunt = "5,8," * (revision < 31)
    place = "1,1,1.0,0.0,1" if revision < 31 else "1,1,1,1.0,0.0"
    buses = [f"{n},'B{n}',230,{kind},{'0,0,' * bool(shunt)}{place}" for n, kind in ((1, 3), (2, 2))]
    lines = [f"1,{n},'1',0,0.1,0,{since(34, 'L,')}200,210,220{more},0,0,0,0,1" for n in (2, 3)]
    winding = f"1.0,0,10,90,95,99{more},3,0,{since(35, '0,')}30,-30,1.1,0.9,33,1,0,0"
    table = "1,-30,2,0,0,1,0,30,2,0,0,0,0" if revision >= 34 else "1,-30,2,0,1,30,2,0,0"
    switched = {29: "3,0,1,1,0,'',7", 30: "3,0,1,1,0,100,'',7", 31: "3,0,1,1,0,100,'',7"}
    switched |= {35: "3,'1',0,0,1,1,1,0,0,100,'',7"}
    switched = [switched.get(revision, "3,0,0,1,1,1,0,100,'',7")]
    sections = [
        ["GENERAL, THRSHZ=0.0001"] if revision >= 35 else None,
        [*buses, f"3,'B3',230,1,{shunt}{place}"],
        ["3,'1',1,1,1,175" + since(34, ",0,0,0,0,0,1,1,0,0,0,0")],
        None if shunt else ["3,'1',1,5,8"],
        [
            f"{n},'1',{p},0,9,-9,1,0,{since(35, '0,')}100,0,1,0,0,1,1,100,400,7"
            for n, p in ((1, 120), (2, 60))
        ],
        [*lines, f"1,3,'2',0,0.1,0,{since(34, 'L,')}200,210,220{more},0,0,0,0,0"],
        [] if revision >= 34 else None,
        ["2,3,0,'1',1,1,1,0,0,2,'T',1", "0,0.1,100", winding, "1.0,0"],
        ["1,0,0,10,'AREA'"],
        ["1,1,0,30,500", "1,1,20,10,0,20,230", "3,1,20,10,0,20,230"],
        ["'V',1,0", "2,1,1,150", "3,2,1,-30"],
        switched if revision < 31 else None,
        [table],
        ["1,1,2,1,0", "1,2", "1,1", "2,0", "1,2,'1',1"],
        *[[]] * 5,
        switched if revision >= 31 else None,
    ]
    body = [line for own in sections if own is not None for line in (*own, "0")]
    return "\n".join(
        [f"0,100{since(31, f',{revision},0,1,60')}", "", "0 is no end here", *body, "Q"]
    )


@pytest.mark.parametrize("revision", range(29, 36))
def test_every_revision_gives_the_same_grid(revision, tmp_path):
    path = written(tmp_path, in_revision(revision))
    case, reactance = load_case(path), 0.1 * (1 + 10 / 30)
    assert case.bus[2, [2, 4, 5]].tolist() == [175, 5, 15]
    assert case.gen[:, 8:10].tolist() == [[400, 7]] * 2
    assert case.branch[:, 5:8].tolist() == [[200, 210, 220]] * 3 + [[90, 95, 99]]
    # The DC lines leave 90 MW at each generator, and the flows round the ring add up to no angle.
    first = (0.1 * 90 - reactance * 90 - 100 * np.radians(10)) / (0.2 + reactance)
    np.testing.assert_allclose(flows(path), [first, 90 - first, 0, 90 + first])


@pytest.mark.parametrize("token", ["psse", "psse34", "psse35", "psse-rawx"])
def test_what_powerio_writes_is_the_same_grid(token, tmp_path):
    import powerio

    text = powerio.emit(powerio.parse(VALLEY), token).text
    path = written(tmp_path, text, "case.rawx" if "rawx" in token else "case.raw")
    np.testing.assert_allclose(flows(path), flows(VALLEY), atol=1e-6)


def test_a_short_record_takes_the_defaults():
    result = scopf(
        PSSE / "short_generator_record.raw", costs=PSSE / "costs.csv", contingencies="none"
    )
    assert result.objective == pytest.approx(1800)
    assert load_case(PSSE / "short_generator_record.raw").gen[1, 8:10].tolist() == [9999, -9999]


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("end", range(5))
def test_a_missing_or_doubled_end_of_a_section_is_refused(end, count, tmp_path):
    lines = TRIANGLE.splitlines()
    place = [n for n, line in enumerate(lines) if re.match(r"0( /|$)", line)][end]
    with pytest.raises(InputError, match=r"line \d+"):
        load_case(written(tmp_path, "\n".join(lines[:place] + ["0"] * count + lines[place + 1 :])))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (", 33,", ", 36,", "revision 36"),
        ("100.0, 33, 0, 1, 60.0", "100.0 / PSS/E-26.2", "revision 26"),
        ("1,1,1,180", "1,1,1,lots", "line 8: in this load record, PL is lots"),
        ("1,3,'1'", "1,9,'1'", "line 15: this branch is at bus 9"),
        ("1,3,'1',0.005,0.1,0,200,200,200,0,0,0,0,1,1,0,1,1.0", "1,3,'1'", "line 15.*lacks its X"),
    ],
)
def test_a_wrong_record_is_refused_with_its_line(old, new, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        load_case(written(tmp_path, TRIANGLE.replace(old, new)))


def test_a_record_that_reaches_neither_the_model_nor_a_note_refuses_the_file(monkeypatch):
    monkeypatch.setattr("coblock.apps.grid.readers.psse.network._note_left_out", lambda *_: [])
    with pytest.raises(InputError, match="lacks 1 of the file's 1 FACTS device record"):
        load_case(PSSE / "vsc_note_hidden.raw")


def test_what_is_left_out_comes_first_among_the_notes(tmp_path):
    text = (PSSE / "vsc_note_hidden.raw").read_text().replace("'F1',3,0", "'F1',3,2")
    notes = scopf(written(tmp_path, text), check=True).notes
    assert notes[0] == "series FACTS devices are left out: 'F1'" and len(notes) == 2


def test_a_swing_bus_with_no_generator_makes_up_the_balance(tmp_path):
    result = scopf(written(tmp_path, re.sub(r"1,'1',120.*\n", "", TRIANGLE)), check=True)
    np.testing.assert_allclose(result.flows_mw, [20, 100, 80])
    assert "has no generator" in result.notes[0] and "120 MW outside" in result.headline


def test_an_island_that_only_a_dc_line_feeds_can_be_optimised(tmp_path):
    (tmp_path / "costs.csv").write_text("generator,linear\n1,10\n2,20\n")
    result = scopf(
        PSSE / "island_fed_by_dc.raw", costs=tmp_path / "costs.csv", contingencies="none"
    )
    assert result.objective == pytest.approx(10 * (180 + 100 / 0.998))


def test_a_winding_of_no_impedance_can_be_estimated():
    result = estimate(PSSE / "zero_star_leg.raw", Simulation(noise=0), agents=0)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.vm, result.true_vm, atol=1e-6)
