"""Say so when a search has ended with an open bracket, though no limit has stopped it."""

from opfcert.verify.guarantee import Guarantee, agree
from opfcert.verify.question import Question


def _short_of_its_aim(found: Guarantee, gap: float) -> bool:
    brackets = [(entry["lower"], entry["upper"]) for entry in found.elements]
    if found.required is None:
        brackets.append((found.lower, found.upper))
    elif found.verdict == "undecided":
        return True
    return any(not agree(low, up) and up - low > gap * max(abs(low), 1.0) for low, up in brackets)


def stall_warning(question: Question, found: Guarantee, gap: float) -> str | None:
    """A warning if a search has ended with an open bracket before its time was up.

    A result with no sound bound has its own note.
    """
    if not found.sound or found.status == "no bound" or not _short_of_its_aim(found, gap):
        return None
    if question.only_rounding_is_left:
        return (
            f"The gate on {question.symbol} holds in exact arithmetic. But the model computes in "
            f"float32, whose rounding can add about {found.rounding:.2g} {found.unit}, and that "
            "leaves it undecided. If you run the model in float64, say so with --float64."
        )
    too_large = ["the network has too many unstable ReLUs to branch on"]
    causes = ", or that ".join(question.obstacles() if question.cache.known.fits else too_large)
    return (
        f"The search for {question.symbol} ended with an open bracket, though its time "
        f"had not run out. The cause may be that {causes}."
    )
