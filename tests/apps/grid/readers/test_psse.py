"""PSS/E's RAW files."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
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
