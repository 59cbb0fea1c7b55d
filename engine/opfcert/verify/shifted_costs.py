"""Take the common trend out of quadratic costs, so that straight pieces fit them far better.

Let generator g cost q_g p² + ..., and give it the share α_g ∝ 1 / q_g of any further demand. If
α_g times some MW is taken from both p̂_g and p_g, the extra cost stays the same: the terms that this
adds are proportional to Σ (p̂_g - p_g), which is 0. While no limit binds, the optimum follows
those shares. So with the change in demand taken out, only the network's own error still varies.
"""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.objective import Polytope, Shift
from opfcert.power.curves import Curves
from opfcert.search.scheduler import Aim, Search
from opfcert.tolerances import AMPLE_ROUNDING
from opfcert.tuning import PIECES
from opfcert.verify.cache import ProofCache
from opfcert.verify.question import Witness


def _most(cache: ProofCache, shift: Shift, weights: np.ndarray, clock: Clock) -> float:
    """A proven bound on weights·(the shifted p̂_g)."""
    predictor = cache.predictor
    centre = cache.domain.centre
    usual = float(weights @ predictor.dispatch(centre))
    share = weights @ shift.shares

    def replay(load_mw: np.ndarray) -> Witness:
        load_mw = cache.domain.pull_inside(load_mw)
        return Witness(weights @ (predictor.dispatch(load_mw) - shift.at(load_mw)) - usual, load_mw)

    objective = cache.known.objective(weights, -share, share * shift.total_mw - usual)
    goal = cache.formulation.goal(cache.known.cheap_bound(objective)[0], lambda: objective)
    with Clock(clock.left / 2, PIECES.shift_work).running() as own:
        search = Search(
            cache.formulation,
            lambda *found: replay(cache.known.load_at(*found)),
            replay(centre),
            own,
            Aim(PIECES.shift_gap),
        )
        search.run([goal], 1)
    clock.spend(own.work)
    return usual + search.upper + AMPLE_ROUNDING * (1 + abs(usual))


def find_shift(cache: ProofCache, costs: Curves, clock: Clock) -> Shift | None:
    """None unless every cost is a plain parabola, and the network mostly follows the shares."""
    if not costs.quadratic.all() or len(costs.kink_mw) or not cache.known.fits or clock.expired:
        return None
    if cache.predictor.repair is not None:
        return None
    shares = 1 / costs.quadratic / (1 / costs.quadratic).sum()
    shift = Shift(shares, float(cache.domain.centre.sum()), np.zeros((2, 0)))
    loads = cache.domain.sample(PIECES.usual_samples, np.random.default_rng(0))
    predicted = cache.predictor.dispatch(loads)
    before, after = (
        costs.quadratic @ p.var(axis=0) for p in (predicted, predicted - shift.at(loads))
    )
    if after >= cache.thresholds.variation_left_by_shift * before:
        return None
    rows = np.eye(len(shares))
    ends = [[sign * _most(cache, shift, sign * row, clock) for row in rows] for sign in (-1, 1)]
    return replace(shift, ends=np.array(ends))


def shifted(feasible: Polytope, shift: Shift, cache: ProofCache) -> Polytope:
    """The same dispatches, with the shifted p_g as the variables. Their limits become rows."""
    domain = cache.domain
    n_gen = len(shift.shares)
    matrix = np.vstack(
        [feasible.matrix, np.eye(n_gen, len(domain.lower) + n_gen, len(domain.lower))]
    )
    moves = matrix[:, len(domain.lower) :] @ shift.shares
    matrix[:, : len(domain.lower)] += moves[:, None]
    return Polytope(
        matrix,
        np.append(feasible.row_lo, feasible.lo) + moves * shift.total_mw,
        np.append(feasible.row_hi, feasible.hi) + moves * shift.total_mw,
        feasible.lo - shift.at(domain.upper),
        feasible.hi - shift.at(domain.lower),
    )
