"""Every number by which a run is judged, besides `tol`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CertificateSettings:
    """The test of optimality. docs/methods.md states its inequalities."""

    # Of ρ, for the lower bound. The last shows a valley that is 1e12 times flatter than ρ.
    softenings: tuple[float, ...] = (1e-6, 1e-9, 1e-12)
    solver_error: float = 1e-9  # of a block's distance from its target, at the best accuracy
    rung: float = 1e6  # between two values of ρ where there are no prices: one solve resolves it
    most_rungs: int = 6  # enough to show a delay of 1/x at 1e11 from ρ = 1
    # Of ρ, for the upper bound: the first that the blocks' solvers manage. Beyond 1e9 their own
    # error would cost more than `tol`.
    stiffnesses: tuple[float, ...] = (1e9, 1e6, 1e3)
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
    retuning: float = 1e4  # a ρ is replaced if it is off by this much; the tuning does the rest
    # The violation is worth at least one part in so many of its norm times the prices', in case it
    # is only by chance that it is orthogonal to them.
    orthogonality: float = 30.0
    # The mismatch is relative to the root of the saving, which is the prices' norm under a ρ that
    # suits the blocks. Under a softer one that would ask for needless digits: hence this share.
    least_price: float = 0.3
    idle_rounds: int = 40  # without progress, after which ρ is checked; then twice as many
    too_stiff: float = 30.0  # a saving so many times what ρ suggests is beyond ordinary tuning
    imbalance: float = 20.0  # and so is a ratio of the two residuals beyond this
    most_retunings: int = 8  # enough for any units, and few enough not to disturb a slow run
    pause_share: float = 0.1  # of the rounds so far: the longest wait between two tests


@dataclass(frozen=True)
class PrecisionSettings:
    """When an error is only rounding."""

    least_roundings: float = 16.0  # what any sum over a few blocks makes
    most_roundings: float = 1e5  # what an ill-conditioned block makes of them
    idle_rounds: int = 25  # without progress at rounding, after which a run gives up
    doubling_rounds: int = 8  # without progress, after which twice as many roundings are suspected
    zero: float = 1e-14  # of their unit: values that never exceed this are its rounding
    asking_round: int = 8  # without progress, after which the blocks are asked for their rounding
    drift: float = 10.0  # errors: over those rounds, noise takes the values half as far at most
    # Of `tol`, for a violation where there are no prices: an offset of 1e4 then leaves it `tol` of
    # the range. Cone solvers manage only the second, which holds once the error stops falling.
    margins: tuple[float, float] = (1e-4, 1e-2)


@dataclass(frozen=True)
class ReviewSettings:
    """The watch over a run that is not converging. A suspicion only costs questions."""

    first: int = 40  # then at twice the rounds each time, so that probes stay a share of the work
    least_questions: int = 30  # of a probe: enough for Anderson's memory to fill
    runaway: float = 1e6  # growth in a size or a price that calls for a review at once
    growth: float = 1.3  # between two reviews: a steady drift gives 2, and convergence 1
    early_growth: float = 10.0  # the same while ρ is still finding its level
    opening_growth: float = 1e3  # before that: the values may start far below their usual size
    converging: float = 0.03  # a residual that has fallen to this share needs no probe
    stuck: float = 0.25  # a violation that has not fallen to this share does
    settled: float = 0.1  # of the violation: a dual residual this small means the values stand
    roundings: float = 1e3  # a violation or a move of no more than these is none
    none: float = 1e-9  # a range that is this share of its values, or a c of its range, is none
    blow_up: float = 100.0  # times the opening steps, which a convergent method never exceeds
    far: float = 1e-3  # a residual over this is not noise around the optimum
    overflow: float = 1e100  # squares of it still fit a double
    stall_rounds: int = 500  # without progress; linear programs rest for a few hundred
    progress: float = 0.9  # of the best residual so far
    circling: float = 0.02  # of its path: a run that has come no further is not drifting
    alike: float = 2.0  # a round whose residual is within this factor of the best is as good
    recoveries: int = 3  # from the best round, after a block could not answer
    # The error that blocks may make: this share of the residual, and never more than the second.
    roughness: float = 1e-4
    roughest: float = 1e-6


@dataclass(frozen=True)
class InfeasibilitySettings:
    """Lengths are in the range of the run's own values."""

    clearance: float = 1e6  # `infeasible` means no feasible point within this length
    reaches: tuple[float, ...] = (1.0, 1e3, 1e6, 1e9)  # how far out the blocks are asked
    questions_a_reach: int = 3
    rounding: float = 1e-13  # of the values, after a block's solver and a projection
    met: float = 1e-4  # of `tol`: a distance that counts as feasible
    settled: float = 0.7  # a distance that falls faster, over half a search, needs no proof yet
    reported: float = 1e-4  # of the largest shortfall: smaller ones are the search's own error


@dataclass(frozen=True)
class UnboundednessSettings:
    # `unbounded` means still falling at this many times the usual size. From there on solvers take
    # a bound for none; and a limit on a square, in raw units, is easily 1e14.
    horizon: float = 1e20
    stretch: float = 1e3  # of the leash, from one stage to the next
    stages: int = 18  # enough for a logarithm, which follows only by the root of the stretch
    accuracy: float = 1e-4  # of each stage, relative to its move
    least_growth: float = 3.0  # of the move from stage to stage; a logarithm's is 30
    least_gain: float = 0.5  # of the last stage's gain; a logarithm's stays the same
    reported: float = 1e-3  # of the longest move: blocks and couplings with less are not named


CERTIFICATE, PRECISION, REVIEW = CertificateSettings(), PrecisionSettings(), ReviewSettings()
INFEASIBILITY, UNBOUNDEDNESS = InfeasibilitySettings(), UnboundednessSettings()
