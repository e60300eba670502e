"""Every number by which `auto` tunes and accelerates itself. None can change a verdict."""

from dataclasses import dataclass

RELAXATION = 1.8  # of the step; Eckstein and Bertsekas allow anything under 2


@dataclass(frozen=True)
class TuningSettings:
    """The diagonal ρ."""

    first_round: int = 3  # the first with two moves to compare
    first_warm_round: int = 6  # a warm start's ρ is trusted for longer
    interval: float = 0.25  # of the rounds so far, until the next tuning
    # Of the primal residual over the dual, as a power. Along a face of a linear program the moves
    # are even, and only that ratio shows a ρ that is a few times off.
    balancing: float = 0.5
    opening_rounds: int = 10  # until then ρ only finds its level, by coupling
    largest_change: float = 100.0  # at one tuning: a ratio from few rounds may be far out
    # Under this residual the last moves lie in a few directions, which say little of the level.
    late: float = 1e-3
    late_change: float = 3.0
    # After this round, ρ is not lowered under such a residual, if this share of it is primal.
    unpriced_round: int = 25
    unpriced: float = 0.03
    leaning: float = 0.1
    hurried: float = 25.0  # a change this large is followed by another two rounds later...
    hurried_rounds: int = 100  # ...until this round, by when any level can have been reached
    damping: float = 0.75  # of a later change in level, as a power, so that it does not swing
    negligible: float = 1e-6  # of all the movement: a coupling that moves less keeps its level
    least_movement: float = 0.01  # of the mean in a coupling: a row or entry with less keeps its ρ
    rounding: float = 0.01  # of `tol`: what ρ may make of the rounding of the values
    widest: float = 1e40  # of ρ about 1 in the row's units, so that its squares stay finite
    noise: float = 1e-12  # of the values and targets: a move this small says nothing


@dataclass(frozen=True)
class FullMetricSettings:
    """The full matrices that replace ρ where it is slow."""

    patience: int = 40  # further rounds that a diagonal ρ may be forecast to need
    # A fit costs a round's work for so many terms, and waits until the rounds have cost as much.
    terms_a_round: int = 10_000
    window: int = 6  # rounds between fits: enough for the acceleration to use one
    window_share: float = 1 / 6  # or this share of the rounds so far, so that fits grow rarer
    plunge: float = 1e-3  # a fit under which the step has fallen to this share is kept
    idle_fits: int = 4  # without progress, after which the blocks may be too inexact for them
    # Of the primal residual over the dual. Matrices that leave such a violation only pile up
    # prices, and are given up for a while.
    lopsided: float = 100.0
    untied_fits: int = 10  # about 100 rounds, after which a masked run may tie all rows
    least_smoothing: float = 1e-6  # of the largest so far: below it a barrier's Hessian is noise
    converging: float = 0.1  # of the largest gap: below it the weights stop following the moves
    rounding: float = 0.1  # of `tol`: what the stiffest direction may make of the values' rounding
    least_share: float = 1e-3  # to which the matrices' bounds are lowered for the sake of that
    pivots: int = 8  # guesses at the binding rows of a projection, before least squares
    # Beyond these, factorising the matrices costs more than the rounds that they save.
    most_block_entries: int = 400
    most_group_rows: int = 1000
    most_terms: int = 2**23


@dataclass(frozen=True)
class AccelerationSettings:
    regularisation: float = 1e-10  # Fu, Zhang and Boyd's kind; it keeps a jump under 1e6 steps
    # A long history pays on piecewise-linear problems, and costs little while they are small.
    stored_numbers: int = 1_000_000
    least_history: int = 6
    rounding: float = 1e-9  # by which a jump may lengthen the step, and be kept
    # Two steps this alike are a drift, as a linear program makes between two corners. No secant
    # can see its end, so the stride grows until the step changes.
    drift: float = 1e-3
    stride_growth: float = 4.0
    longest_stride: float = 1e9


TUNING, FULL_METRIC, ACCELERATION = TuningSettings(), FullMetricSettings(), AccelerationSettings()
