"""The usual utilities. A station that offloads T gains `weight · u(T / scale)`."""

import re
from enum import IntEnum

import numpy as np

from coblock import InputError
from coblock.extend import Floats, suggestion

_LARGEST_ALPHA = 10.0
_NEWTON_STEPS = 50  # it takes under ten
_TINY = 1e-30  # stands for no traffic where that would be worth minus infinity


class Family(IntEnum):
    """Party files hold these numbers. The last two have an exponent."""

    LOG1P = 0
    EXP = 1
    QUADRATIC = 2
    POWER = 3
    ALPHA_FAIR = 4


_NAMES: dict[str, tuple[Family, float | None]] = {
    "log1p": (Family.LOG1P, 0.0),
    "log": (Family.ALPHA_FAIR, 1.0),
    "sqrt": (Family.POWER, 0.5),
    "linear": (Family.POWER, 1.0),
    "power": (Family.POWER, None),
    "alpha-fair": (Family.ALPHA_FAIR, None),
    "exp": (Family.EXP, 0.0),
    "quadratic": (Family.QUADRATIC, 0.0),
}
_SPELLINGS = {
    **{name.replace("-", ""): name for name in _NAMES},
    **dict.fromkeys(("log1t", "log1x", "ln1t", "ln1x"), "log1p"),
    **dict.fromkeys(("ln", "proportional", "proportionalfair"), "log"),
    "squareroot": "sqrt",
    "alpha": "alpha-fair",
    "exponential": "exp",
}


def parse(text: str, exponent: float = np.nan) -> tuple[Family, float]:
    """A name, as in "sqrt", "alpha-fair:2" and "power(0.7)". `exponent` serves if it has none."""
    found = re.fullmatch(r"(.*?)(?:\s*[:=( ]\s*(-?[\d.,]+)\)?)?", text.strip(), re.S)
    assert found
    name = _SPELLINGS.get(re.sub(r"[\W_]", "", found[1].casefold()))
    if name is None:
        raise InputError(f"is no known utility.{suggestion(text, _NAMES)}")
    family, fixed = _NAMES[name]
    if fixed is not None and not found[2]:
        return family, fixed
    if fixed is not None:
        raise InputError(f"has a number, which {name!r} does not take.")
    try:
        exponent = float(found[2].replace(",", ".")) if found[2] else exponent
    except ValueError:
        exponent = np.nan
    if family == Family.POWER and not 0 < exponent <= 1:
        raise InputError("needs an exponent above 0 and at most 1, as in power:0.7.")
    if not 0 <= exponent <= _LARGEST_ALPHA:
        raise InputError(f"needs an α from 0 to {_LARGEST_ALPHA:g}, as in alpha-fair:2.")
    return family, exponent


def value(family: Floats, exponent: Floats, t: Floats) -> Floats:
    """u(t), entry by entry."""
    t = np.maximum(t, 0.0)
    if not family.any():
        return np.log1p(t)
    some, rest = np.maximum(t, _TINY), np.where(exponent == 1, 1.0, 1 - exponent)
    fair = np.where(exponent == 1, np.log(some), np.where(rest > 0, t, some) ** rest / rest)
    level = np.minimum(t, 1.0)
    each = np.log1p(t), -np.expm1(-t), level - level**2 / 2, t ** np.minimum(exponent, 1), fair
    chosen: Floats = np.choose(family.astype(int), each)
    return chosen


def marginal_on_line(family: Floats, exponent: Floats, a: Floats, b: Floats) -> Floats:
    """The m that solves `m = u′(a + b m)`, for b ≥ 0, and at most u′(0)."""
    if not family.any():
        return _log1p(a, b)
    found = np.empty(a.shape)
    for kind in np.unique(family):
        own = family == kind
        if kind == Family.POWER:
            found[own] = _power(a[own], b[own], exponent[own], 1 - exponent[own])
        elif kind == Family.ALPHA_FAIR:
            found[own] = _power(a[own], b[own], np.ones(own.sum()), exponent[own])
        else:
            found[own] = (_log1p, _exp, _quadratic)[int(kind)](a[own], b[own])
    return found


def _log1p(a: Floats, b: Floats) -> Floats:
    """m (1 + a + b m) = 1, by whichever form of the root does not cancel."""
    half = 0.5 * (1 + a)
    larger = np.abs(half) + np.sqrt(half * half + b)
    root: Floats = np.minimum(1.0, np.where(half > 0, 1 / larger, larger / b))
    return root


def _exp(a: Floats, b: Floats) -> Floats:
    from scipy.special import wrightomega

    root: Floats = np.minimum(1.0, np.where(b > 0, wrightomega(np.log(b) - a) / b, np.exp(-a)))
    return root


def _quadratic(a: Floats, b: Floats) -> Floats:
    return np.clip((1 - a) / (1 + b), 0.0, 1.0)


def _power(a: Floats, b: Floats, k: Floats, alpha: Floats) -> Floats:
    """m = k (a + b m)^−α.

    With s the logarithm of the smaller of b m and a + b m, this is `p s + q log(eˢ + |a|) =
    log(k b)`. That is convex and rising in s, so Newton's method descends on it from above.
    """
    plain = (alpha == 0) | (b == 0)
    p, q = np.where((a < 0) & ~plain, alpha, 1.0), np.where(a < 0, 1.0, alpha)
    goal, log_a = np.log(np.where(plain, 1.0, k * b)), np.log(np.abs(a))
    s = goal / (p + q)
    for _ in range(_NEWTON_STEPS):
        larger = np.logaddexp(s, log_a)
        step = (p * s + q * larger - goal) / (p + q * np.exp(s - larger))
        s = s - step
        if (np.abs(step) <= 1e-9 * (1 + np.abs(s))).all():  # the next would be its square
            break
    root: Floats = np.where(
        plain, k * np.maximum(a, 0) ** -alpha, (np.exp(s) - np.minimum(a, 0)) / b
    )
    return root
