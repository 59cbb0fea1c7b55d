"""The tuning of the training. It changes the networks, and never what a proof of them says."""

from typing import NamedTuple


class RobustTuning(NamedTuple):
    """The recipes `robust` and `feasible`."""

    epoch_size: float = 1.6  # samples in an epoch, for each of the dataset's
    corner_share: float = 0.3  # of an epoch
    witness_share: float = 0.2  # of an epoch
    kept_rounds: int = 40  # of witnesses, one round an epoch
    weight_of_square: float = 10.0  # an error e costs |e| plus this times e²
    max_regions: int = 600  # that get samples of their own


class RoundTuning(NamedTuple):
    """The rounds of the recipe `feasible`."""

    epoch_share: float = 0.2  # of a later round, against the first one
    first_rate: float = 0.15  # of the second round, as a share of the recipe's learning rate
    rate_factor: float = 0.7  # from one round to the next
    min_rate: float = 0.03
    rate_left: float = 0.02  # at a round's end
    penalty_factor: float = 2.0  # from one round to the next
    max_penalty_factor: float = 64.0
    record_gap: float = 0.02  # for each metric in the record of a round
    record_work: float = 4.0
    sizing_gap: float = 0.1  # of a violation, which only has to size the next reserve
    sizing_work: float = 0.15  # for one limit
    deciding_work: float = 200.0
    nearly_proven_mw: float = 1.0  # a proof that comes this near with less work gets all of it
    spare_rounding: float = 1.05  # times a model's own, since its file may order the sums otherwise
    least_gain: float = 0.1  # of the best violation so far, or of the best bound on it
    patience: int = 8  # rounds without such a gain
    patience_if_stuck: int = 3  # the same, if the worst limit's reserve cannot grow


class ReserveTuning(NamedTuple):
    """The room that the recipe `feasible` keeps under a limit."""

    growth: float = 1.2  # times the violation of its limit
    first_growth: float = 0.5  # a share of that, since samples may mend the rest
    growth_if_dear: float = 0.4  # likewise
    priced_samples: int = 200  # that show what the reserves cost
    min_growth: float = 0.15  # a share of itself, since the next errors will differ
    min_growth_if_undecided: float = 0.3
    min_kept_share: float = 0.7  # it grows only if the witness's own label keeps this much of it
    free_share: float = 0.4  # that the network may use up without a penalty
    prices: tuple[float, ...] = (2.0, 8.0, 32.0, 128.0)  # of its quarters, in the dearest cost
    cost_pieces: int = 8  # that stand for a quadratic cost in the labels


class HuntTuning(NamedTuple):
    """The hard loads of the recipe `feasible`."""

    samples_per_witness: int = 60  # of a proof
    cost_share: float = 0.35  # of the witnesses, which climb toward extra cost
    climbs_per_witness: int = 6  # for the others, which go for broken limits
    min_reserve: float = 0.1  # of the generators' mean range; the slow hunts wait for it
    climbs_per_hunt: int = 300
    hunts_per_epoch: int = 6
    share_per_hunt: float = 0.06  # of the witnesses
    near_miss_share: float = 0.25  # of a reserve; a summit that leaves less is a near miss


class HardeningTuning(NamedTuple):
    """What `harden` adds to the recipe `feasible`."""

    spread: float = 0.3  # of a layer's inputs and outputs, in the units of its parameters
    largest_unit: float = 4.0  # of a last neuron, over the typical size of those
    seen_loads: int = 5_000  # that show each weight's effect
    weight_of_others: float = 0.3  # of the outputs that are no set-points, which stay as they were
    shift_steps: int = 24  # of the bisection for the repair `shift`
    dear_share: float = 1e-3  # see `FeasibleLesson`
    gap: float = 0.02  # of each guarantee in the table of before and after
    work: float = 12.0  # for each of those


class AcLessonTuning(NamedTuple):
    """Settings for all recipes on the AC grid, where a label costs thousands of times as much."""

    repeats: int = 10  # of each sample in an epoch, so that it has enough steps
    samples_for_slopes: int = 500
    ample_room: float = 1e6
    near_share: float = 0.1  # of a generator's range; a limit with less room steers the corners
    climbs_per_witness: int = 6
    shortest_stride: float = 0.1  # in a climb's power flow; a poor network often has none
    kink_share: float = 0.75  # of the fresh loads among which the climbs' starts are chosen
    least_unit: float = 0.05  # of a generator's range, that counts as 1 in what is steered
    room_to_steer: float = 0.25  # of the same; a generator that always has more may be steered
    least_reserve: float = 0.002  # of a generator's range
    growth: float = 2.5  # see `ReserveTuning`, also for the next
    min_growth: float = 0.3
    sure_growth: float = 1.25  # see `FeasibleLesson`
    widest_share: float = 0.45  # of the room between two limits, for the reserve of one
    # Where the quadratic model is far too high, a wider reserve is quicker than a long proof.
    first_work: float = 20.0  # to decide one limit
    work_factor: float = 1.5  # after each round that leaves one undecided
    surveyed_loads: int = 1_000  # of each kind, before a round's climbs
    surveyed_limits: int = 150
    surveyed_ranks: tuple[int, ...] = (0, 3, 30)  # of the loads where a limit's first climbs start
    waves: int = 3  # of further climbs, toward the limits with least of their reserves left
    climbs_per_wave: int = 400


AC_LESSON = AcLessonTuning()
ROBUST = RobustTuning()
ROUNDS = RoundTuning()
RESERVES = ReserveTuning()
HUNTS = HuntTuning()
HARDENING = HardeningTuning()
