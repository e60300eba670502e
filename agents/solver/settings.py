"""Every tolerance and limit of the block solver, with its reason.

The *distance* of an answer is `‖A y + b − target‖_ρ`. Errors are shares of it, so that no origin
and no unit matters.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class AccuracySettings:
    """When an answer counts as checked, whichever method found it."""

    rounding: float = 1e-15  # of a sum, as a share of its terms: a few units in the last place
    # KKT residuals to aim for. A residual bounds the error only up to a condition number, so it is
    # a share `margin` of the accuracy that was asked, within what refinement reaches in two steps.
    finest: float = 1e-11
    coarsest: float = 1e-9
    margin: float = 1e-3
    smooth_margin: float = 1e-2  # with smooth terms, each further digit may cost a Newton step
    enough: float = 1e-7  # a residual to settle for when further steps gain nothing
    # An answer that no method could refine is checked by its duality gap, as a share of the
    # objective's size. That proves the cost to 8 digits, but the entries only to 4.
    gap: float = 5e-9
    finest_proof: float = 1e-7  # of the entries, for which the gap would be lost in rounding
    tiny: float = 1e-150  # added to what may be zero; its square is still a number


@dataclass(frozen=True)
class ScalingSettings:
    """The units in which a program is solved and checked."""

    # A target more than so many times farther off than the entries are large is judged as if it
    # were that near, with the same force. Otherwise its distance would excuse any error.
    near: float = 10.0
    softest: float = 1e60  # the most by which ρ is raised for that; a cap against overflow
    least_size: float = 1e-3  # of a variable, as a share of its least limit, since it may be zero
    drift: float = 100.0  # of a curvature before the units follow: new units cost a new set-up
    neighbourhood: int = 50  # how many rows away a variable may look for its unit
    # A ρ this many times off the last is another kind of question, with a warm start of its own.
    # The tuning changes ρ by about 100 at most, and the stopping test by 1,000 at least.
    level: float = 300.0


@dataclass(frozen=True)
class OriginSettings:
    """When a program is solved for the step from a point near its answer."""

    gain: float = 100.0  # by which that must shrink the variables; a smaller offset costs 2 digits
    least_offset: float = 4.0  # ranges: a variable that is no larger keeps its own zero
    noise: float = 1e-10  # of a row's terms: a smaller value may be a solver's error
    binding: float = 1e-6  # of all multipliers times their terms: a limit with less is not pressed
    # Of the cost's slope. A ρ that makes more of the entries' rounding would hide the cost from the
    # variables that no entry holds, so the step is then taken from the answer itself.
    stiff: float = 1e-5
    moves: int = 3  # in one solve, since the first answer may be too rough to show every range


@dataclass(frozen=True)
class KKTSettings:
    """The linear systems, in units where their terms are about 1."""

    regularisation: float = 1e-8  # without pivoting, its square must be about the rounding
    dense_regularisation: float = 1e-10  # with pivoting it can be less, yet hide redundant rows
    least_regularisation: float = 1e-14  # for weak curvature, which a larger one would hide
    refinements: int = 6  # each gains 8 digits, unless the regularisation hides a direction
    most_pivoted: int = 10_000  # rows. Beyond it, pivoting may fill the factors without bound.
    most_dense: int = 1500  # rows, for a dense copy of 18 MB
    least_dense_work: float = 1e5  # operations; under it, the dense form's overhead is more
    dense_speed: float = 12.0  # of LAPACK's arithmetic over a sparse factorisation's, measured
    small: int = 160  # unknowns, up to which arrays beat SciPy's overhead for sparse matrices
    small_terms: int = 10_000  # and the same for one product with a vector
    small_rows: int = 500  # and for the rows of a small program
    full: float = 0.15  # the share of nonzeros from which a matrix counts as dense
    most_dense_terms: float = 2e6  # of a matrix that is copied to an array: 16 MB
    lifting_gain: float = 4.0  # how many times its own terms AᵀA must have, for lifting to pay


@dataclass(frozen=True)
class QPSettings:
    """One block under linear constraints."""

    steps: int = 4  # one solves a QP, and the others refine an answer that is far from the start
    smooth_steps: int = 80  # towards the edge of a logarithm's domain, a step only doubles t
    unpolished: float = 1e-9  # what a step may be off by
    dense_variables: int = 128  # up to which DAQP beats a sparse factorisation, measured
    dense_rows: int = 1000
    daqp_tolerance: float = 1e-12  # absolute, on steps of size 1: a digit under the finest check
    guesses: int = 10  # at the active set: on a large block, half as dear as one call of PIQP
    exact: float = 1e-13  # a residual, as a share of the step's sizes, that is not worth refining
    runaway: float = 1e4  # an answer so many times too large comes from the regularisation alone
    piqp_tolerance: float = 1e-10  # the least that PIQP reaches without stalling
    piqp_relative: float = 1e-14  # in effect off: the step's own sizes are the measure
    piqp_relative_gap: float = 1e-13
    piqp_least_gap: float = 1e-6  # of `piqp_tolerance`, however near the start is
    piqp_iterations: int = 60  # it needs 10 to 25 when it converges at all
    piqp_dense: float = 0.4  # the share of nonzeros from which its dense form is the faster
    piqp_dense_variables: int = 100
    least_force: float = 1e-3  # of the gradient, most of which the old multipliers may cancel
    trust_radius: float = 1e4  # in steps. A limit farther off would drown the rest in its rounding.
    trust_regions: int = 4  # each wider than the last by the radius, which covers all 16 digits


@dataclass(frozen=True)
class BatchSettings:
    """Many blocks under linear constraints, solved together.

    The size of a block or a batch counts its rows, columns and terms.
    """

    # For fewer and smaller blocks, it is not worth waiting for the kernel to be compiled.
    least_blocks: int = 8
    least_size: int = 3000
    size: int = 500_000  # of one batch: large against the overhead, and small against the caches
    longest_row: int = 4  # terms of an entry, up to which its square is added into the Hessian
    columns_to_lift: float = 2.0  # for each entry, from which a full metric is not added into it
    # LAPACK beats the kernel on factors that take so many operations, in columns so long.
    most_work: float = 3e6
    longest_column: float = 50.0
    largest_metric: int = 200  # which comes to that much
    regularisation: float = 1e-7  # its square must stand out from rounding, or a pivot is zero
    # The variables' is multiplied by a balance, and the rows' divided by it. At 1e-5, a slope at
    # the finest tolerance still moves a variable by its size, and a step cuts a row's error by 100.
    least_balance: float = 1e-5
    shift: float = 1e-3  # of the balance, when a step...
    progress: float = 0.1  # ...does not cut the error to this share
    shifts: int = 2
    least_give: float = 1e-6  # of a row whose variables are all held, as a share of the usual
    softness_drift: float = 3.0  # before the units follow, which takes new factors
    pressure: float = 1e-2  # of the linear cost counts as a distance: too little to change a round
    stiff: float = 1e-3  # a distance under this share of the entries comes of a stiff ρ
    detour: float = 0.6  # of the way back to the usual ρ, for a block that another leaves unsolved
    guesses: int = 6  # at a block's active set, a quarter as dear as its interior point
    runaway_guesses: int = 3  # what a guess counts for if it leaves no answer: two seldom mend
    within_limits: float = 3e-3  # of the tolerance, by a limit's own terms: 30 roundings or more
    indifferent: float = 0.1  # of the tolerance: for a smaller residual no unknown changes sides
    pivots: int = 25  # about as dear as an interior point
    tie: float = 1e-6  # of a step: unknowns that change sides so close together do so at once
    at_bound: float = 1e-9  # of a variable from another solver, which may leave it just inside
    jammed: float = 100.0  # an interior point whose first step is cut so many times starts again...
    restarts: int = 4  # ...further inside, by up to as much
    near: float = 1e-5  # of the first √μ: at this one, the active bounds show
    nearer: float = 1e-9  # the same for a second try, or a stiff ρ
    damping: float = 0.03  # of a Jacobian by the regularisation; beyond it, the block is asked
    iterations: int = 50  # of the interior point; most blocks need 6 to 15
    to_boundary: float = 0.99  # the share of the way that one of its steps may go


@dataclass(frozen=True)
class SmoothSettings:
    """Newton's method on smooth terms."""

    trusted: float = 0.3  # a move that an expansion describes well: a share of t, or plain for exp
    tiny: float = 1e-100  # the least argument, so that the cube of its inverse is still a number
    entropy_floor: float = 1e-16  # of the largest argument: a sum has lost anything smaller
    entropy_rise: float = 0.01  # of the largest argument: how far a lost one may come back at once
    power_floor: float = 1e-13  # of the largest argument; within it, |t|ᵖ is taken as a parabola
    power_growth: float = 4.0  # of an argument in one step, from which Newton's method creeps
    power_reach: float = 1e3  # of the largest argument: how far one may be sent ahead


@dataclass(frozen=True)
class ConeSettings:
    """One block under curved cones."""

    # How many times the two sides of a cone may be out of balance. Its tolerances then mean that
    # much less, and the answer is found again in a new balance.
    imbalance: float = 100.0
    loose: float = 0.1  # a cone with |w| under this share of √(u v) is too slack to tell any size
    # Of a row's own terms: whatever a method says, an answer that misses by more is not checked.
    outside: float = 1e-6
    passes: int = 6  # of balancing or zooming, each of which gains up to 8 digits
    # Weights in the fit of sizes to the data. A limit may be far off, and so may a target.
    limit_weight: float = 0.3
    objective_weights: tuple[float, ...] = (0.01, 10.0)  # tried in turn
    fits: int = 4  # each gives less weight to terms that the last has found to be tiny
    fit_regularisation: float = 1e-9  # picks the size 1 where the data leave one free
    scs_tolerance: float = 1e-9  # what it must reach. On three-row cones it gets no further.
    scs_iterations: int = 400  # about as dear as one call of Clarabel, semidefinite cones apart
    scs_passes: int = 3  # the first may start far off, and is then solved in the wrong units
    scs_range: float = 1e7  # of the data over the unit of length, beyond which it fails
    scs_projected_range: float = 1e3  # it projects on three-row cones to a share of their numbers
    scs_nearest: float = 1e-3  # of the entries: a nearer target takes it 10 times the iterations
    steep: float = 1e3  # of a cost over a far target: its rounding leaves the limits 10 digits
    scs_trust_radius: float = 10.0  # a limit farther off would set its own scale
    clarabel_gap: float = 1e-11  # as far as it gets on data of size 1
    clarabel_feasibility: float = 1e-9
    # A pull to the centre. Along a ray that costs nothing, answers would drift off solve by solve.
    clarabel_proximal: float = 1e-11
    clarabel_reduced: float = 1e-7  # both, for an answer that is still worth polishing
    clarabel_short_step: float = 0.8  # of the way to the boundary, in a second, cautious try
    progress: float = 10.0  # by which the gap must fall, for a further solve to be worth making
    zoom: float = 1e3  # how much closer each further solve looks at the last one's answer
    least_curvature: float = 1e-6  # share of the Hessian that counts towards the objective's size
    work: int = 2000  # further tries in one solve, times the program's size
    warm_steps: int = 8  # of Newton's method from the last answer: about one call of Clarabel
    cold_steps: int = 30  # and from Clarabel's, where there is nothing else to try
    # A large one is safe but hides weak curvature: each is tried in turn.
    regularisations: tuple[float, ...] = (1e-11, 1e-15, 1e-22, 1e-30)
    ratio_range: float = 1e3  # a slack or multiplier so far under its usual ratio counts as zero
    noise_ratio: float = 1e8  # the same after a step, where the smaller is only rounding
    noise: float = 20.0  # roundings in a slack, which comes out of a linear system
    noise_growth: float = 1e3  # of that rounding, while Newton's method stays near its start
    margin: float = 1e5  # and how many times that a point may lie outside a three-row cone
    inside: float = 1e-12  # of a product's terms: a point so near a supporting plane is on it
    largest_side: int = 16  # of a semidefinite cone in Newton's method, which has side⁴/4 terms
    flat_edge: float = 25.0  # so far along an edge, a step further out can do no harm
    edge_end: float = 46.0  # exp(−46) is lost in rounding
    steep_edge: float = 10.0  # beyond it, the multiplier tells the place on an edge better


@dataclass(frozen=True)
class CertificateSettings:
    """A proof that a block is infeasible or unbounded holds for data changed by `residual`."""

    residual: float = 1e-13  # of each equation's own terms: a few hundred roundings
    margin: float = 1e-11  # of the inequality's terms, which no such change can undo
    noise: tuple[float, ...] = (1e-6, 1e-12)  # of the largest entry: what is dropped, in turn
    corrections: int = 4  # each may find entries that were only noise, and drop them


@dataclass(frozen=True)
class JacobianSettings:
    """The smoothed Jacobian, which only shapes a penalty, and is needed roughly."""

    steps: int = 20  # towards the central path; most blocks need 3 to 8
    centred: float = 3.0  # how many times s z may be off μ
    to_boundary: float = 0.95  # the share of the way that a step may go
    full_step: float = 0.9  # a step that has all but removed the linear residuals
    no_interior: float = 1e3  # in regularisations: a row with a smaller s / z is an equation
    error: float = 0.1  # of an entry, before the correction that squares it
    feasibility: float = 1e-2  # that Clarabel must reach before it is stopped on the central path


@dataclass(frozen=True)
class BackoffSettings:
    """For each method, its failures that go unpunished, and its first pause in turns.

    A first pause is about what a failure costs, in plain calls of Clarabel.
    """

    dense_qp: tuple[int, int] = (2, 1)
    sparse_qp: tuple[int, int] = (3, 1)
    scs: tuple[int, int] = (2, 3)
    newton: tuple[int, int] = (2, 4)
    polishing: tuple[int, int] = (1, 8)
    doublings: int = 6  # of the pause: a method that keeps failing still gets 1 turn in 64


BACKOFF, ORIGIN = BackoffSettings(), OriginSettings()
ACCURACY, SCALING, KKT, QP = AccuracySettings(), ScalingSettings(), KKTSettings(), QPSettings()
BATCH, SMOOTH, CONES = BatchSettings(), SmoothSettings(), ConeSettings()
CERTIFICATES, JACOBIAN = CertificateSettings(), JacobianSettings()


def tolerance_for(accuracy: float, smooth: bool = False) -> float:
    """The residuals to aim for, as a share of the distance, when this accuracy is asked."""
    tolerance = min(max(ACCURACY.margin * accuracy, ACCURACY.finest), ACCURACY.coarsest)
    return max(tolerance, smooth * min(ACCURACY.smooth_margin * accuracy, ACCURACY.enough))
