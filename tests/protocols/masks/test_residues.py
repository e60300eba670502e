"""Totals of residues against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coblock.protocols.masks.residues import LEAN, PRIME, WIDE


def added(form, summands):
    """Parties × numbers, each party's under a mask, and the masks adding up to nothing."""
    summands = np.array(summands, float)
    shape = (*summands.shape, form.width)
    masks = np.random.default_rng(0).integers(0, 2**32, shape)
    masks -= np.roll(masks, 1, axis=0)
    sent = [form.write(form.encode(own) + mask) for own, mask in zip(summands, masks, strict=True)]
    return form.decode(sum(form.read(data).astype(np.int64) for data in sent))


def exact(summands):
    return [float(sum(map(Fraction, column))) for column in np.transpose(summands)]


ANY = st.floats(-1e307, 1e307) | st.builds(
    math.ldexp, st.sampled_from([-1, 1]), st.integers(-1074, 1000)
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(ANY, min_size=1, max_size=6))
def test_wide_is_exact_and_lean_is_right_or_says_nothing(numbers):
    column = [[number] for number in numbers]
    (total,) = exact(column)
    assert added(WIDE, column)[0] == total
    lean = added(LEAN, column)[0]
    assert np.isnan(lean) or abs(lean - total) <= math.ulp(total)


def test_lean_holds_summands_that_are_within_1e40_of_each_other_at_any_magnitude():
    rng = np.random.default_rng(1)
    level = 10.0 ** rng.uniform(-320, 260, 4000)
    summands = rng.uniform(1, 2, (5, 4000)) * rng.choice([-1, 0, 1], (5, 4000))
    summands *= level * 10.0 ** rng.uniform(0, 40, (5, 4000))
    np.testing.assert_allclose(added(LEAN, summands), exact(summands), rtol=3e-16, atol=5e-324)


@pytest.mark.parametrize("form", [WIDE, LEAN])
def test_large_values_that_nearly_cancel(form):
    summands = [[1e9 + 0.1, 1e80, -0.0], [-1e9, -1e80, 0.0], [1e-7, 1e-80, 0.0]]
    np.testing.assert_allclose(added(form, summands), exact(summands), rtol=3e-16)


@pytest.mark.parametrize("form", [WIDE, LEAN])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1.7e308])
def test_a_total_that_no_double_holds_is_nan(form, bad):
    np.testing.assert_array_equal(added(form, [[bad, 1], [1.7e308, 2]]), [np.nan, 3])


@pytest.mark.parametrize("form", [WIDE, LEAN])
def test_what_is_added_up_depends_on_the_total_alone(form):
    splits = [2.0**40, -(2.0**40), 3.0], [1.0, 1.0, 1.0], [3.5, -0.25, -0.25]
    assert len({form.write(sum(form.encode(np.array([x])) for x in s)) for s in splits}) == 1


def test_the_check_is_modulo_a_prime():
    assert all(pow(base, PRIME - 1, PRIME) == 1 for base in (2, 3, 5, 7, 11))
