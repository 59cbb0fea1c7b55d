"""When further rounds of training and proving would gain nothing."""

from collections.abc import Sequence
from typing import NamedTuple

from opfcert.learning.tuning import ROUNDS
from opfcert.tolerances import GATE


class Score(NamedTuple):
    """How far a round's network is from its gate. The least is the best."""

    lower: float  # the largest violation at a witness
    upper: float  # the largest that is not ruled out
    limits: int  # that stand in the way


def _gains(score: Score, earlier: Sequence[Score]) -> bool:
    """While a limit is known to break, only that counts. After that, the proofs' progress does."""
    share = 1 - ROUNDS.least_gain
    unbroken = [other for other in earlier if other.lower <= GATE]
    if not unbroken:
        return score.lower <= GATE or all(score.lower < share * other.lower for other in earlier)
    narrower = all(score.upper < share * other.upper for other in unbroken)
    fewer = all(score.limits < other.limits for other in unbroken)
    return score.lower <= GATE and (narrower or fewer)


def reason_to_stop(scores: Sequence[Score], stuck: str | None) -> str | None:
    """`stuck` names the worst limit, if its reserve cannot grow."""
    gained = [k for k, score in enumerate(scores) if _gains(score, scores[:k])]
    idle = len(scores) - 1 - gained[-1]
    reason = f"the last {idle} rounds gained nothing"
    if stuck is not None and idle >= ROUNDS.patience_if_stuck:
        return f"{reason}, and the {stuck} can have no wider reserve"
    return reason if idle >= ROUNDS.patience else None
