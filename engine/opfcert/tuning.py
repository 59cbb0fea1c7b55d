"""The tuning of the proofs. A poor value here costs time, and can never make a result wrong.

What a proof does rest on is in `tolerances.py`. Work is counted as in `clock.py`.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple


@dataclass(frozen=True)
class Thresholds:
    """Every size, and every amount of work, that chooses the route of a proof.

    A small grid takes only a few of the routes. The tests set these low, and so take all of them.
    """

    # The first witness
    samples: int = 10_000
    climbed_sides: int = 32  # the limits with the highest cheap bounds, toward which loads climb
    climbed_entries: int = 200_000  # of the DC-OPF; beyond, one step of ascent takes seconds
    walked_regions: int = 12  # on the way up from a witness of ν_dist

    # Critical regions
    few_regions: int = 600  # before more are listed, any feasible dispatch is tried in their place
    listed_regions: int = 5_000  # more would take longer to search than anyone waits
    region_entries: int = 20_000_000  # of the list of regions, which bounds its memory
    screened_entries: int = 2_000_000  # of the LP that finds lines which are never full

    # What fits in memory
    sides_at_once: int = 1_000  # limits whose cheap bounds are computed together
    batch_entries: int = 20_000_000  # of their rows, between two looks at the clock
    network_entries: int = 15_000_000  # of a network's rows; beyond, only cheap bounds are left
    ptdf_entries: int = 50_000_000  # beyond, the DC-OPF is never written by PTDFs
    dispatch_entries: int = 15_000_000  # of the rows that tie p_g to the load; beyond, none do
    tableau_entries: int = 6_000_000  # a larger program goes to a solver that uses its sparsity
    lifted_forms: int = 4_600  # a node then takes minutes, and all that run at once about 3 GB
    plain_inputs: int = 1_000  # with more, a lifted node keeps only the border of its matrices
    open_bytes: int = 800 * 2**20  # of the open nodes; beyond, each is searched to its end
    stack_bytes: int = 100 * 2**20  # of the tableaux that one dive keeps for going back

    # The neuron bounds are tightened again after this much work of dives
    first_patience: float = 0.05
    share_of_tightening: float = 0.33  # of the time left, at most, for one round
    tightening_work: float = 3.0  # a layer whose LPs cost more waits until dives have spent that
    patience_in_rounds: float = 3.0  # added to it, in the work of the dearest round so far

    # Parts of a formulation
    pairs_before_parts: int = 48  # unstable ReLUs; with no more, dives close a goal as it is
    slices: int = 4  # of the common factor of a noise domain, at most
    share_of_lifted_ends: float = 0.4  # of the time left; a slice gets less

    # Finer goals
    excess_before_sharpening: float = 0.2  # what straight pieces overestimate, over the gap
    gap_of_rough_pieces: float = 1.0  # over its excess; then a rough goal with curves is refined
    variation_left_by_shift: float = 0.25  # a shift of the costs is used if it leaves less

    # The proof that the AC power flow has a solution
    samples_of_ranges: int = 200  # that show which ranges are loose
    work_on_ranges: float = 3.0  # of dives, whether or not the proof needs it
    parts: int = 64  # into which the domain is cut, at most

    # Dives
    dived_pairs: int = 240  # with more unstable ReLUs, a goal is lifted at once and gets no LP
    dive_nodes: int = 400
    milp_nodes: int = 500  # for a first try, after which the neuron bounds may be tightened
    drops_before_trials: float = 14.0  # so many guessed drops above the cutoff, branches are tried

    # From dives to the lifted step. A unit is about the work of a first lifted node.
    unit_factor: float = 1.0  # scales that unit
    min_closed_share: float = 2e-4  # of its tree; a goal whose first dive closes less is lifted
    many_goals: int = 10  # of many, most lie well below the cutoff, and one lifted node closes them
    min_closed_share_among_many: float = 0.2
    first_dive_among_many: float = 0.4  # in units; among few goals it is one unit
    units_before_review: float = 3.0  # from then on, a goal is lifted if its dives have left
    gap_left_at_review: float = 0.3  # more than this share of the first dive's gap
    units_before_lifting: float = 40.0  # by then, dives must have closed it

    # One hull for all goals
    share_of_hull: float = 1.5  # in units; a hull lifts only as many layers as leave that time
    goals_before_hull: int = 3  # if they are too large for dives; else it takes `many_goals`

    # Dives within the lifted tree
    depth_before_dives: int = 6  # from this depth of the lifted tree on, dives try a node first
    work_share_of_dives: float = 0.1  # what those tries may waste
    growth_of_tries: float = 1.3

    # Within a lifted step, as shares of the LP's gap
    gap_before_narrowing: float = 0.003  # the node is narrowed at three times this share
    gap_after_narrowing: float = 0.22  # dives go on if the narrowed LP leaves no more

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            least = 1 if name in ("samples", "sides_at_once", "dive_nodes", "milp_nodes") else 0
            if not getattr(self, name) >= least:
                raise ValueError(f"the threshold {name} must be at least {least}")


class DiveTuning(NamedTuple):
    """The LP search."""

    cut_rounds: int = 4
    min_cut_depth: float = 1e-3  # by which a cut must lower a z, as a share of its range
    trial_branches: int = 24  # pairs that are tried out before one is chosen


class LiftedTuning(NamedTuple):
    """When a lifted step goes on iterating, and when it asks for a proof."""

    stride: int = 10  # iterations between two looks at the estimate
    first_iterations: int = 25  # of each first run, after which the forms are weighted anew
    max_first_runs: int = 10
    settled_travel: float = 0.8  # first runs go on while the mean moves further than this
    balance: float = 0.25  # see `Admm.next_start`
    first_balance: float = 0.5
    first_balances_of_hull: tuple[float, float] = (1.1, 0.1)  # before and after the mean settles
    min_iterations: int = 30  # in a node before it is split
    max_iterations: int = 120
    root_factor: int = 2  # times as many at the root
    closing_factor: float = 2.5  # times as many while the dual lies below the cutoff
    dual_drift: float = 0.25  # it ends lower by about this share of its distance to the primal
    cushion_over_error: float = 1.3  # at least
    # A larger cushion stirs up more errors than it covers.
    most_cushion: float = 0.4  # of the gap or lead
    cushion_iterations: int = 30  # for which a cushion is kept
    cushion_strides: int = 6  # that a proof may wait for its cushion to take effect
    share_of_proof: float = 0.5  # of the work of a first node, for its cushion and its proof
    gap_before_wide_walks: float = 1.0  # over the cutoff; see `dived_pairs` for "wide"
    hull_strides: int = 4  # of the run that follows a hull's first ones
    cushion_of_hull: float = 0.15  # at least, as a share of its squared radius
    max_aims: int = 60  # directions in which a hull is made thin
    max_boxed: int = 64  # inputs of a quadratic program whose bounds become forms
    max_overstated_gap: float = 2.0  # beyond this factor, an open node is proven anew
    excess_gap_at_the_end: float = 0.12  # over 1, if it may stay open; times the share of time left
    share_before_eager_proofs: float = 0.4  # of the time, after which that is taken to be so


class AdmmTuning(NamedTuple):
    """The iteration that finds multipliers. A typical side of a pair has the weight 1."""

    weight_of_one: float = 1.7
    weight_of_room: float = 0.35
    weight_of_u: float = 0.2
    many_u: int = 1_000  # any more share the weight of this many
    typical_spread: float = 0.2  # of a ReLU over its range; a layer with less gets more weight
    short_side: float = 0.2  # a side with less of its ReLU's range gets less weight
    max_weight_ratio: float = 3.0  # of a form's weight against its first one
    usual_price: float = 0.4  # of a limit, over that of a dear ReLU; a dearer limit gains weight
    changes_by_price: tuple[float, float] = (0.7, 4.0)  # the least and the most, between two runs
    max_size_by_price: float = 0.3  # of the weighted form
    max_rank: float = 5.0  # times the root of the dimension
    min_spread: float = 0.02  # of a form, when its weight is chosen
    first_unit: float = 0.1  # times the length of the objective
    first_unit_of_aims: float = 0.5  # times the square of their length
    unit_over_curvature: float = 4.5  # at least, in every run
    newton_steps: int = 8  # at most, for the mean of one form
    settled_mean: float = 0.01  # a step of less than this share of the mean is the last
    sweeps: int = 2  # over all means; after only one, the iteration is unstable with many loads
    least_products: float = 4.0  # added to their size, when the unit is chosen
    relaxation: float = 1.8
    least_variance: float = 0.5  # added to that of all forms, when a cushion is priced
    max_shift: float = 0.03  # of the eigenvalues, by a cushion
    max_deviation: float = 10.0  # about how far a point can lie from the mean along one eigenvector
    spare_eigenvectors: int = 8  # followed beyond the positive ones, which may turn positive next
    usual_share_followed: float = 0.15  # of the eigenvectors; with fewer, those calls are more
    calls_between_decompositions: int = 25
    first_improvements: int = 5  # of the eigenvectors of a border, in the first iteration of a run
    least_own_square: float = 0.02  # of a u's multiplier, over the mean, when a border is proven


class PieceTuning(NamedTuple):
    """Where the straight pieces of a curve get their knots."""

    first_knots: int = 8
    first_knots_per_curve: int = 2  # are added to those
    max_first_knots: int = 150
    max_shifted_length: float = 0.7  # of a sigmoid's piece under a shift, in units of its input
    min_length: float = 2e-5  # of a piece, as a share of the range over which its curve bends
    near_knot: float = 0.15  # a point within this share of its piece gets a second knot beyond it
    min_looseness: float = 0.05  # a curve below this share of the loosest is left as it is
    share_of_gap: float = 0.9  # that is left for the overestimate of a curve
    usual_samples: int = 200  # that show whether a shift helps, and where a repair's pieces go
    gap_of_ends: float = 0.1  # what a lifted end may keep of its distance to the samples
    min_loose_end: float = 0.01  # an end below this share of the loosest is not lifted
    shift_gap: float = 0.2  # of the proof for each end of each shifted range
    shift_work: float = 2.0  # of the same


class WitnessTuning(NamedTuple):
    """The search for bad loads."""

    climbs: int = 60  # for each of the most promising aims
    generations: int = 4  # of further climbs on a wide network, each from the best of the last
    share_of_generations: float = 0.05  # of the time left, for each aim
    polish_steps: int = 60  # from one pattern of ReLUs to the next
    tangent_steps: int = 6  # toward the best point of a quadratic objective
    min_share_to_improve: float = 0.8  # of the best witness, above which another is walked uphill
    samples_if_large: int = 3  # on a grid where one DC-OPF takes seconds


class AcTuning(NamedTuple):
    """The proofs on the AC grid."""

    rounds_of_products: int = 30  # at most; see `second_order.py`
    negligible_rest: float = 1e-7  # in the unit of a metric
    growth_rounds: int = 300  # of the box of remainders, at most
    growth: float = 1e-3  # of its width, beyond what the last round asks for
    shrink_rounds: int = 30
    largest_weight: float = 1e9  # of a contraction; with more, it will not be one
    least_half: float = 0.2  # of a cell, along the form that it is cut by
    share_of_excess: float = 0.5  # that the ranges of the factors must explain, to choose the cut
    least_length: float = 0.1  # of a square, over the rounding; with less, a cut gains nothing
    share_of_time: float = 0.85  # of that for all metrics, at most, before the first begins
    share_of_existence: float = 0.6  # of that; if the proof fails, the rest goes to finding a δ
    share_of_lps: float = 0.2  # of the time left, for the first ranges of a region
    rounds_of_weights: int = 5
    share_of_slack: float = 0.99  # that the ends which are tightened hold together
    gap_of_ranges: float = 0.02  # of its width, by which a range may stay loose
    ends_at_once: int = 8  # that are lifted between two tries
    least_work_between_tries: float = 1.0  # with less, twice as many ends are taken
    share_of_dive: float = 0.2  # of a lifted step; while dives cost less, each end gets one first
    work_of_cheap_try: float = 5.0  # for one region; with less, it may be cut before it is centred
    rounds_of_centre: int = 3  # of growth, which show where the middle of the solutions is
    least_weight: float = 1e-6  # of a local form, when that middle is chosen
    tried_loads: int = 100  # of those far out, by Newton's method, before a region is cut
    few_parts: int = 8  # that cheap cuts make before any is centred, and that a try of a δ gets
    bus_samples: int = 400_000  # the samples, times the buses of the grid
    first_bus_samples: int = 3_000  # the same, before the clock is asked
    starts: int = 30  # of the samples, and again of the loads far out
    climbed_sides: int = 6
    climbs: int = 2  # for each of those
    climb_steps: int = 12


class ProofTuning(NamedTuple):
    """The writing of proof files."""

    negligible_slope: float = 1e-13  # of a form's size; a variable with less is not searched
    step_of_products: float = 0.1  # to which their multipliers are rounded, over the cushion
    products_per_multiplier: int = 4  # so many take about the bytes of one multiplier of an LP


class ProgressTuning(NamedTuple):
    """What a long search tells whoever waits for it."""

    seconds: float = 5.0  # at least, between two lines
    quiet_seconds: float = 60.0  # the same, while the bracket stays as it is
    seconds_before_stall: float = 90.0
    least_gain: float = 0.2  # of the bracket's width, while the time doubles; with less it stalls


class WorkPrices(NamedTuple):
    """What a step counts as work."""

    pivot_entry: float = 2.8e-10  # for each entry of the tableau
    limit_entry: float = 2e-7  # for each entry of the PTDFs, when the DC-OPF is written by those
    roof_entry: float = 4e-8
    multiplication: float = 3.3e-11  # in ADMM
    multiplications_per_entry: int = 60  # that all else in an iteration is worth


DEFAULTS = Thresholds()
DIVES = DiveTuning()
LIFTED = LiftedTuning()
ADMM = AdmmTuning()
PIECES = PieceTuning()
WITNESSES = WitnessTuning()
WORK = WorkPrices()
PROGRESS = ProgressTuning()
AC = AcTuning()
PROOFS = ProofTuning()
# For each effort of tightening: the nodes that one neuron bound may take, and the share of its
# range by which it may stay loose. The first is the LP relaxation, and the last the full MILP.
EFFORTS = ((1, 0.0), (300, 0.1), (2_000, 0.03), (20_000, 0.005), (2**31 - 1, 1e-4))
