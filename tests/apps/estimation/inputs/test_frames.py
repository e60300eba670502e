"""Measurements from DataFrames, their account, and the yardstick for the sum of squares."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from coblock import InputError
from coblock.apps.estimation import Simulation, estimate


@pytest.fixture(scope="module")
def simulated():
    return estimate("case14_ieee", Simulation(), areas=2, agents=0)


@pytest.fixture
def frame(simulated):
    return pd.DataFrame(simulated.output_tables()["meter_results"])


@pytest.mark.parametrize("by_area", [False, True])
def test_a_dataframe_or_one_for_each_area(simulated, frame, by_area):
    frame["valid"] = np.arange(len(frame)) % 2
    given = dict(list(frame.groupby("area"))) if by_area else frame
    result = estimate("case14_ieee", given, areas=2, agents=2 * by_area)
    np.testing.assert_allclose(result.vm, simulated.vm, atol=1e-9)
    assert sum(account.used for account in result.inputs) == len(frame)
    warnings = [text for label, text in result.summary_lines() if label == "!Warning"]
    assert len(warnings) == 1 + by_area and "'valid' is not used" in warnings[0]


def test_each_area_needs_its_table(frame):
    with pytest.raises(InputError, match="areas 1, 2, and has them for 1"):
        estimate("case14_ieee", {1: frame}, areas=2)


def test_the_sum_of_squares_has_its_yardstick(simulated, frame):
    freedom = len(frame) - 2 * 14
    assert simulated.degrees_of_freedom == freedom
    assert simulated.chi_square_limit == pytest.approx(chi2.ppf(0.99, freedom))
    assert "Sum of squares" in dict(simulated.summary_lines())
    noisy = estimate("case14_ieee", Simulation(noise=2), areas=2, agents=0)
    assert "too large" in dict(noisy.summary_lines())["!Sum of squares"]
    robust = estimate("case14_ieee", Simulation(bad=2), robust=True, agents=0)
    assert robust.degrees_of_freedom == freedom - 2
