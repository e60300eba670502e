"""Every number by which an answer is judged, besides `tol`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CertificateSettings:
    """The test of optimality. docs/methods.md states its inequalities."""

    # Of ρ, for the lower bound. The last shows a valley that is 1e12 times flatter than ρ.
    softenings: tuple[float, ...] = (1e-6, 1e-9, 1e-12)
    solver_error: float = 1e-9  # of a block's distance from its target, at the best accuracy
    rung: float = 1e6  # between two values of ρ where there are no prices: one solve resolves it
    most_rungs: int = 6  # enough to show a delay of 1/x at 1e11 from ρ = 1
    solver_noise: float = 1e-8  # of the values: how far a cone block without costs may wander
    # Of ρ, for the upper bound: the first that the blocks' solvers manage. Beyond 1e9 their own
    # error would cost more than `tol`.
    stiffnesses: tuple[float, ...] = (1e9, 1e6, 1e3)
    gentler: float = 30.0  # a second ρ, to tell a solver's error from a cost
    unresisted: float = 0.9  # of the mismatch; a block without cost alone leaves at most 0.71
    part: float = 1e-3  # of the mismatch: a slope that the softest ρ has not ended
    unresisted_rounds: int = 12  # without progress under such a mismatch, after which ρ is lowered
    # Savings, offered in turn for a violation that is left though no limit holds it.
    steepnesses: tuple[float, ...] = (1e3, 1e6, 1e9, 1e12)
    pressure: float = 10.0  # allowed gaps, which the stiff ρ must make of any row's violation
    finest: float = 3e-9  # of a row's size: a violation that may be only that error
    # Savings: a slope counts over at most the length that is worth so many at the row's price. That
    # sees a valley between flat blocks, and still leaves digits beside an offset of 1e6.
    horizon: float = 30.0
    # Of ρ, when the prices are halved: soft enough that most blocks reach a limit or their minimum.
    softening: float = 1e-3
    # A share of a quantity that counts as none of it: the square root of what solvers resolve.
    negligible: float = 1e-6
    # Of the usual move of a value. A coupling whose values all tend to zero counts as this large.
    least_size: float = 1e-3
    worst_row: float = 10.0  # times `tol` that one row may miss by: a least value shows it in full
    coarsest: float = 1e-4  # the worst accuracy that is still `optimal`, though `inaccurate`
    resolved: float = 100.0  # errors or roundings: a price or a move under this many is none
    # The violation is worth at least one part in so many of its norm times the prices', in case it
    # is only by chance that it is orthogonal to them.
    orthogonality: float = 30.0
    # The mismatch is relative to the root of the saving, which is the prices' norm under a ρ that
    # suits the blocks. Under a softer one that would ask for needless digits: hence this share.
    least_price: float = 0.5
    # Faint curvature can make the saving far larger than the total cost. So a run that has gained
    # this factor in so few rounds goes on for it once more, unless it is as short as a warm one.
    spare: float = 100.0
    spare_rounds: int = 7
    spare_from: int = 16
    # Where the total cost turns out so small that the gap is over `coarsest` of it, the run goes on
    # for down to this share of its gap, for at most as many rounds again, and these besides.
    least_total: float = 1e-4
    settling_rounds: int = 60
    pause_share: float = 0.1  # of the rounds so far: the longest wait between two tests


@dataclass(frozen=True)
class PushSettings:
    """The scale of the costs where there are no prices: what it takes to push the values aside."""

    shares: tuple[float, ...] = tuple(1e-6 * 16**k for k in range(7))  # of the values
    offer: float = 30.0  # times the cost to be shown, since only a part of a push may meet it
    ended: float = 1e3  # a gain counts so many times, as an offset of 1e5 lengthens a push
    # A cost further off must become `wall` times steeper than the gain, from under `floor` times,
    # within the factor `sudden` of its distance. At `beyond` times that distance it must still be
    # under the `ceiling`, as an exponential is not: that would excuse any gain.
    wall: float = 1e10
    floor: float = 1e4
    sudden: float = 1.1
    beyond: float = 8.0
    ceiling: float = 1e30
    pause: float = 1.5  # times the rounds, until the next try: one can take dozens of questions


@dataclass(frozen=True)
class PrecisionSettings:
    """When an error is only rounding."""

    least_roundings: float = 16.0  # what any sum over a few blocks makes
    most_roundings: float = 1e5  # what an ill-conditioned block makes of them
    idle_rounds: int = 25  # without progress at rounding, after which a run gives up
    doubling_rounds: int = 8  # without progress, after which twice as many roundings are suspected
    still: float = 1e-8  # of the values: prices this small may be a cone solver's error
    zero: float = 1e-14  # of their unit: values that never exceed this are its rounding
    asking_round: int = 8  # without progress, after which the blocks are asked for their rounding
    drift: float = 10.0  # errors: over those rounds, noise takes the values half as far at most
    # Of `tol`, for a violation where there are no prices: an offset of 1e4 then leaves it `tol` of
    # the range. Cone solvers manage only the second, which it nears while the error does not fall.
    margins: tuple[float, float] = (1e-4, 0.1)


@dataclass(frozen=True)
class RetuningSettings:
    """When the test replaces ρ. The method's own tuning does the rest."""

    factor: float = 1e4  # by which a ρ must be off, or is changed where only the direction is known
    idle_rounds: int = 40  # without progress, after which ρ is checked; then twice as many
    too_stiff: float = 30.0  # a saving so many times what ρ suggests is beyond ordinary tuning
    imbalance: float = 20.0  # and so is a ratio of the two residuals beyond this
    unpriced: float = 30.0  # errors: prices under this may be only the blocks' noise
    lopsided: float = 100.0  # a violation that fails its test by so much more than the prices do
    in_vain: int = 4  # failed tests of answers that have long converged, before a new start
    least_gain: float = 0.01  # of the saving: a smaller one may be a solver's error
    most: int = 8  # in a run: enough for any units, and few enough not to disturb a slow run


CERTIFICATE, PRECISION, RETUNING = CertificateSettings(), PrecisionSettings(), RetuningSettings()
PUSHES = PushSettings()
