"""What `check` finds in one guarantee. Each finding is recomputed from the grid and the network."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opfcert.certificates.display import shown_ends
from opfcert.certificates.record import Certificate
from opfcert.power.moved_limits import loosened
from opfcert.tolerances import EDGE_MW, REPLAY_TOLERANCE
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.cache import ProofCache
from opfcert.verify.drivers import value_with
from opfcert.verify.guarantee import Guarantee, agree, status_of
from opfcert.verify.models import metric_named
from opfcert.verify.question import Question, Witness

Finding = tuple[str, str, str]  # subject; "ok", "failed" or "undecided"; detail


def judge(subject: str, holds: bool, detail: str) -> Finding:
    return subject, "ok" if holds else "failed", detail


def is_close(value: float, stated: float) -> bool:
    return abs(value - stated) <= REPLAY_TOLERANCE * max(abs(value), 1.0)


def _load_of(cache: ProofCache, outside_mw: float, mw: Any, mvar: Any) -> np.ndarray | str:
    load_mw = cache.load_of(mw, mvar)
    if isinstance(load_mw, str):
        return load_mw
    outside = cache.domain.outside_mw(load_mw)
    return load_mw if outside <= outside_mw else f"it lies {outside:.3g} MW outside the domain"


def power_flow_findings(
    certificate: Certificate, cache: ProofCache, outside_mw: float
) -> Iterator[Finding]:
    if not isinstance(cache, AcCache) or (stated := certificate.power_flow) is None:
        return
    bounded = {claim.upper < np.inf for claim in certificate.guarantees.values()}
    text = "is stated to exist" if stated["exists"] else "is not proven to exist"
    holds = bounded == {stated["exists"]}
    yield judge(
        "power flow",
        holds,
        f"a solution {text}" + ", and the upper ends say otherwise" * (not holds),
    )
    if stated.get("unique") and not stated["exists"]:
        yield judge("one solution", False, "it is stated, though none is proven to exist")
    if stated["unsolved_mw"] is not None:
        load_mw = _load_of(cache, outside_mw, stated["unsolved_mw"], stated["unsolved_mvar"])
        if isinstance(load_mw, str):
            yield judge("unsolved load", False, load_mw)
        else:
            found = bool(cache.predictor.power_flow(load_mw).found)
            yield judge(
                "unsolved load",
                not found,
                f"Newton's method finds {'a' if found else 'no'} solution",
            )


def uniqueness_findings(certificate: Certificate, cache: ProofCache) -> Iterator[Finding]:
    """After the bounds were proven again with this cache."""
    if (certificate.power_flow or {}).get("unique"):
        if (cache.described() or {}).get("unique"):
            yield judge("one solution", True, "the new box holds only one for each load")
        else:
            yield "one solution", "undecided", "that was not proven again"


@dataclass
class Replay:
    """One metric at the witnesses as they are stated. No witness is ever moved."""

    question: Question
    outside_mw: float  # how far a witness may lie outside the domain
    _seen: dict[bytes, list[Witness] | None] = field(default_factory=dict)

    def _compute(self, load_mw: np.ndarray) -> list[Witness] | None:
        question = self.question
        predictor = self.question.cache.predictor
        for grid in (predictor.grid, loosened(predictor.grid, EDGE_MW)):
            each = question.each_at(replace(predictor, grid=grid), question.elements, load_mw)
            if each is not None:
                return each or [Witness(0.0, load_mw)]
        return None

    def at(self, stated: Mapping[str, Any]) -> list[Witness] | str:
        """The metric of each element, or why this is no witness."""
        witness = stated["witness_mw"], stated.get("witness_mvar")
        load_mw = _load_of(self.question.cache, self.outside_mw, *witness)
        if isinstance(load_mw, str):
            return load_mw
        key = load_mw.tobytes()
        if key not in self._seen:
            self._seen[key] = self._compute(load_mw)
        return self._seen[key] or "it has no feasible dispatch"

    def _feasibility(self, claim: Guarantee) -> Iterator[Finding]:
        stated = claim.witness_feasible
        if stated is None:
            return
        room_mw = EDGE_MW if stated else -EDGE_MW
        found = self.question.is_feasible_with(np.array(claim.witness_mw), room_mw)
        text = f"the witness has {'a' if found else 'no'} feasible dispatch"
        if found is None:
            text = "no AC certificate states it"
        yield judge(f"{self.question.symbol} feasibility", found is stated, text)

    def overall(self, claim: Guarantee) -> Iterator[Finding]:
        symbol = self.question.symbol
        unit = self.question.unit
        describe = self.question.describe
        each = self.at(vars(claim))
        if isinstance(each, str):
            yield judge(f"{symbol} witness", False, each)
            return
        worst = max(each, key=lambda found: found.value)
        text = f"gives {worst.value:.7g} {unit}, stated {claim.lower:.7g}"
        yield judge(f"{symbol} witness", is_close(worst.value, claim.lower), text)
        tied = [describe(found) for found in each if is_close(found.value, worst.value)]
        named = claim.element in tied or (claim.element == "none" and is_close(worst.value, 0.0))
        yield judge(f"{symbol} element", named, claim.element if named else describe(worst))
        yield from self._feasibility(claim)
        if claim.required is not None:  # the stated lower end may be off by the tolerance
            verdict = replace(claim, lower=worst.value, upper=max(claim.upper, worst.value)).verdict
            said = "only claimed" if verdict == "proven" else verdict
            text = f"≤ {claim.required:g} {unit} is {said}"
            yield judge(f"{symbol} gate", verdict == claim.verdict, text)

    def per_element(self, claim: Guarantee) -> Iterator[Finding]:
        symbol = self.question.symbol
        names = map(self.question.name, self.question.elements)
        if claim.elements and [entry["name"] for entry in claim.elements] != list(names):
            yield judge(f"{symbol} elements", False, "they are not those of the grid")
            return
        for k, entry in enumerate(claim.elements):
            subject = f"{symbol} {entry['name']}"
            lower = entry["lower"]
            if lower > entry["upper"] or (claim.sound and lower > claim.upper):
                yield judge(subject, False, "its lower end and an upper end contradict each other")
            elif lower > 0 and isinstance(each := self.at(entry), str):
                yield judge(subject, False, each)
            elif lower > 0 and not isinstance(each, str):
                text = f"gives {each[k].value:.7g} {self.question.unit}, stated {lower:.7g}"
                yield judge(subject, is_close(each[k].value, lower), text)

    def drivers(self, claim: Guarantee) -> Iterator[Finding]:
        """A cache on the AC grid notes each load without a solution, and these may lie outside."""
        if not claim.drivers:
            return
        question = copy.copy(self.question)
        question.cache = copy.copy(question.cache)
        load_mw = question.cache.load_of(claim.witness_mw, claim.witness_mvar)
        buses = question.grid.load_bus_numbers
        named = [driver["bus"] for driver in claim.drivers]
        for driver in claim.drivers:
            subject = f"{question.symbol} driver at bus {driver['bus']}"
            is_one = driver["bus"] in buses and named.count(driver["bus"]) == 1
            if isinstance(load_mw, str) or not is_one or question.needs_optimum:
                yield judge(subject, False, "it is no driver that can be replayed")
                continue
            load = buses.index(driver["bus"])
            left = value_with(question, load_mw, load, driver["usual_mw"])
            holds = agree(left, driver["left"]) and is_close(load_mw[load], driver["witness_mw"])
            yield judge(subject, holds, f"leaves {left:.7g}, stated {driver['left']:.7g}")


def bracket_finding(certificate: Certificate, metric: str) -> Finding:
    """The fields of a guarantee that follow from its numbers and from the settings."""
    claim = certificate[metric]
    settings = certificate.settings
    kind = metric_named(metric, certificate.model)
    status = status_of(claim.lower, claim.upper)
    guessed = settings["big_m"] is not None and kind.needs_optimum
    shortcut = settings["fix_sampled_relus"] or claim.shortcut is not None
    sampled = -np.inf if claim.sampled is None or not claim.sound else claim.sampled
    rules = {
        "its ends contradict each other": claim.lower <= claim.upper,
        "a sample lies above its upper end": sampled <= claim.upper
        or is_close(sampled, claim.upper),
        f"its numbers make it {status}, which contradicts its status": claim.status == status,
        f"its unit must be {kind.unit}": claim.unit == kind.unit,
        "it rests on a shortcut, and is called sound": claim.sound is False
        or (claim.sound is True and not (guessed or shortcut)),
        "its limit is not the one in the settings": claim.required
        == settings["require"].get(metric),
        f"its verdict must be {claim.verdict}": certificate.stated.get(metric, claim.verdict)
        == claim.verdict,
    }
    broken = [rule for rule, holds in rules.items() if not holds]
    ends = f"stated as {' to '.join(shown_ends(claim, claim.lower, claim.upper))} {kind.unit}"
    return judge(f"{kind.symbol} bracket", not broken, "; ".join(broken) or f"{ends}, {status}")
