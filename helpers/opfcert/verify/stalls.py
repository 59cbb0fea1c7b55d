"""Say so when a search has ended with an open bracket, though no limit has stopped it."""

from opfcert.learning.metrics import SYMBOLS
from opfcert.verify.certificate import Guarantee, agree
from opfcert.verify.optimality import Optimality
from opfcert.verify.violations import Violation


def _short_of_its_aim(found: Guarantee, gap: float) -> bool:
    brackets = [(entry["lower"], entry["upper"]) for entry in found.elements]
    if found.required is None:
        brackets.append((found.lower, found.upper))
    elif found.verdict == "undecided":
        return True
    return any(not agree(low, up) and up - low > gap * max(abs(low), 1.0) for low, up in brackets)


def _causes(question: Violation | Optimality) -> list[str]:
    cache, metric = question.cache, question.metric
    if not cache.fits:
        return ["the network has too many unstable ReLUs to branch on"]
    if isinstance(question, Optimality) and question.obstacle:
        return [question.obstacle]
    curved_cost = metric == "opt" and question.grid.curves is not None
    may_tie = metric == "dist"
    possible = {
        "prices lie too near a tie to tell, so the upper end covers both readings": may_tie,
        "a sigmoid bends too sharply for straight pieces": cache.predictor.tail is not None,
        "a cost bends too sharply for straight pieces": curved_cost,
        "rounding errors are as large as the gap": True,
    }
    return [cause for cause, applies in possible.items() if applies]


def stall_warning(question: Violation | Optimality, found: Guarantee, gap: float) -> str | None:
    """For a search whose clock has not run out. An unsound result has a note of its own."""
    if not found.sound or not _short_of_its_aim(found, gap):
        return None
    causes = ", or that ".join(_causes(question))
    return (
        f"The search for {SYMBOLS[question.metric]} ended with an open bracket, though its time "
        f"had not run out. The cause may be that {causes}."
    )
