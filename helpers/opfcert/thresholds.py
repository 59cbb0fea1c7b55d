"""Every size, and every amount of work, that chooses the route of a proof.

Each route must give a true bound, so no value here can make a result wrong. With the defaults a
small grid takes only a few of the routes. The tests set them low, and so take all of them.
"""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Thresholds:
    """Work is counted as in `clock.py`, and entries are those of a matrix."""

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
    network_entries: int = 15_000_000  # of a network's rows; beyond, only cheap bounds are left
    dispatch_entries: int = 15_000_000  # of the rows that tie p_g to the load; beyond, none do
    tableau_entries: int = 6_000_000  # a larger program goes to a solver that uses its sparsity
    lifted_forms: int = 1_300  # a lifted node then takes seconds, and about 150 MB
    open_bytes: int = 400 * 2**20  # of the open nodes; beyond, each is searched to its end
    stack_bytes: int = 100 * 2**20  # of the tableaux that one dive keeps for going back

    # The neuron bounds are tightened again after this much work of dives
    first_patience: float = 0.05
    patience_in_rounds: float = 3.0  # added to it, in the work of the dearest round so far

    # Finer goals
    dives_before_refining: int = 20
    gap_before_late_refining: float = 0.1  # the goal's own gap, over its excess above the cutoff
    excess_before_sharpening: float = 0.2  # what straight pieces overestimate, over the gap
    variation_left_by_shift: float = 0.25  # a shift of the costs is used if it leaves less

    # Dives
    dive_nodes: int = 400
    milp_nodes: int = 500  # for a first try, after which the neuron bounds may be tightened
    drops_before_trials: float = 14.0  # so many guessed drops above the cutoff, branches are tried

    # From dives to the lifted step. A unit is about the work of a first lifted node.
    unit_factor: float = 1.0  # scales that unit
    min_closed_share: float = 2e-4  # of its tree; a goal whose first dive closes less is lifted
    many_goals: int = 10  # of many, most lie well below the cutoff, and one lifted node closes them
    min_closed_share_among_many: float = 0.2
    first_dive_among_many: float = 0.4  # in units; among few goals it is one unit
    slow_dives: tuple[tuple[float, float], ...] = ((8, 0.3), (40, 0.0))  # units; gap that may stay

    # From the lifted step back to dives
    gap_left_by_weak_lifting: float = 0.6  # after more, tighter neuron bounds get a turn first
    depth_before_dives: int = 6  # from this depth of the lifted tree on, dives try a node first
    work_share_of_dives: float = 0.25  # what those tries may waste
    growth_of_tries: float = 1.3

    # Within a lifted step, as shares of the LP's gap
    gap_before_narrowing: float = 0.003  # the node is narrowed at three times this share
    gap_after_narrowing: float = 0.22  # dives go on if the narrowed LP leaves no more
    gap_before_looking_nearby: float = 0.02  # a root that leaves more has a long search ahead

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            least = 1 if name in ("samples", "sides_at_once", "dive_nodes", "milp_nodes") else 0
            if not np.all(np.asarray(getattr(self, name)) >= least):
                raise ValueError(f"the threshold {name} must be at least {least}")


DEFAULTS = Thresholds()
