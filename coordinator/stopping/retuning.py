"""A new ρ for a run that cannot end under its own, and whose moves no longer tell it so."""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.stopping.certificate import Certificate
from coblock.coordinator.stopping.precision import Precision
from coblock.coordinator.stopping.probes import Descent
from coblock.coordinator.stopping.residuals import TINY
from coblock.coordinator.stopping.settings import CERTIFICATE, RETUNING
from coblock.protocols.arrays import Bools, Floats


@dataclass(frozen=True)
class Retuning:
    weights: Floats  # by row
    released: Bools | None = None  # the rows whose prices mean nothing under those


async def factor_when_stuck(certificate: Certificate, precision: Precision, lean: float) -> float:
    """Of ρ, or 1 if nothing speaks against it. The test weighs the primal residual by `lean`."""
    imbalance = lean * precision.imbalance
    if not (squared_prices := certificate.summary.price_norm**2):
        return 1.0
    # Were ρ the blocks' curvature, halved prices would save about their squared norm.
    if imbalance < RETUNING.imbalance:
        excess = min(await certificate.response(0.5)) / squared_prices
        if excess > RETUNING.too_stiff:
            return 1 / excess
    # Residual balancing (Boyd et al., section 3.4.1), where one has long been far the larger.
    if precision.reached or 1 / RETUNING.imbalance < imbalance < RETUNING.imbalance:
        return 1.0
    return float(np.clip(imbalance, 1 / RETUNING.factor, RETUNING.factor))


def softer(certificate: Certificate, descent: Descent, saving: float) -> Retuning | None:
    """Where ρ is so stiff that it has held the blocks back from a gain, one that suits it."""
    weight, move = certificate.weight, certificate.within_reach(descent.move)
    gain, penalty = saving + descent.gain_within(move), weight * move * move
    if gain < CERTIFICATE.negligible * certificate.most_saving:
        # Limits alone bear these prices, and their rounding hides the gain.
        most = RETUNING.factor * gain / (certificate.rows.size**2 + TINY)
        return Retuning(np.minimum(weight, most), weight > 0)
    held = penalty > RETUNING.factor * gain
    if gain <= (1 + RETUNING.least_gain) * saving or not held.any():
        return None
    held |= not saving  # no row has shown that its ρ suits it
    factor = max(gain / penalty[held].sum(), bool(saving) / CERTIFICATE.rung)
    return Retuning(np.where(held, factor, 1.0) * weight, held)
