"""Guarantees as tables, in text and in HTML; and the AC power flow's solutions in words."""

import html
import math
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

from opfcert.tolerances import GATE
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.guarantee import Guarantee, status_of
from opfcert.verify.metrics import METRICS


def number(value: float, digits: int = 3) -> str:
    """The value with so many significant digits, and with at most four decimals."""
    if math.isnan(value):
        return "–"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0), 4)
    return f"{value:.{decimals}f}" if round(value, 4) else "0" if not value else "≈0"


def outward(value: float, up: bool) -> str:
    """Four decimals, rounded so that a printed bound is still a bound."""
    if value == math.inf:
        return "none"
    if abs(value) > 1e15:
        return f"{value:.17g}"
    return str(Decimal(value).quantize(Decimal("0.0001"), ROUND_CEILING if up else ROUND_FLOOR))


def shown_ends(guarantee: Guarantee, lower: float, upper: float) -> list[str]:
    """The two ends of a guarantee, or of one of its elements, as they are printed.

    A proven gate may have needed the tolerance for rounding, and that is not shown as a step beyond
    its limit.
    """
    if guarantee.verdict == "proven" and guarantee.required is not None:
        lower, upper = min(lower, guarantee.required), min(upper, guarantee.required)
    return [outward(lower, False), outward(upper, True)]


def about_solutions(power_flow: Mapping[str, Any]) -> str:
    if power_flow["exists"]:
        lowest = outward(power_flow["lowest_voltage"] or 0.0, False)
        text = (
            "The power flow is proven to have a solution at every load. The bounds hold for all "
            "solutions in a box around the one that is reached as the loads and the dispatch grow "
            f"from nothing. No voltage in that box is below {lowest} p.u. "
        )
        if power_flow["unique"]:
            return text + "The box is proven to hold only one solution for each load."
        return text + "It is not proven that the box holds only one solution for each load."
    text = "A solution of the power flow is not proven to exist at every load, "
    text += "so there is no upper bound. "
    text += "That proof ran out of time. " * power_flow["out_of_time"]
    delta = power_flow["delta"]
    if delta is None:
        return text + "No reduced domain was found on which the proof succeeds."
    return (
        text
        + f"The largest domain on which the proof succeeded is this one, reduced by δ = {delta:g}."
    )


def about_newton(power_flow: Mapping[str, Any]) -> list[str]:
    load_mw = power_flow["unsolved_mw"]
    if load_mw is None:
        return []
    return [
        f"Newton's method finds no solution at a load of {sum(load_mw):.6g} MW in all, as it grows "
        "from nothing. The certificate holds it as unsolved_mw. That is no proof that there is "
        "none."
    ]


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "".join(f"<{tag} style='text-align:left'>{html.escape(c)}</{tag}>" for c in cells)

    body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in rows[1:])
    return f"<table><thead><tr>{row(rows[0], 'th')}</tr></thead><tbody>{body}</tbody></table>"


def _symbol(metric: str) -> str:
    return (AC_METRICS | METRICS)[metric].symbol


def broken_elements(guarantee: Guarantee) -> list[dict[str, Any]]:
    """The entries of those that a witness takes beyond their limits, the worst first."""
    broken = [entry for entry in guarantee.elements if entry["lower"] > GATE]
    return sorted(broken, key=lambda entry: -entry["lower"])


def _element_rows(metric: str, g: Guarantee) -> list[list[str]]:
    """A row for each broken element, and one for all the rest."""
    brackets = [(entry["name"], entry["lower"], entry["upper"]) for entry in broken_elements(g)]
    rest = [entry for entry in g.elements if not entry["lower"] > GATE]
    if rest:
        name = f"the other {len(rest)}" if brackets else f"all {len(rest)}"
        lower, upper = (max(entry[end] for entry in rest) for end in ("lower", "upper"))
        brackets.append((rest[0]["name"] if len(rest) == 1 else name, lower, upper))
    return [[_symbol(metric), name, *shown_ends(g, *ends), g.unit] for name, *ends in brackets]


def guarantee_tables(guarantees: Mapping[str, Guarantee]) -> list[list[list[str]]]:
    """A summary. With `per_element` also the elements, and the loads that drive the worst cases."""
    summary = [["metric", "lower", "upper", "sampled", "unit", "status", "worst element"]]
    details = [["metric", "element", "lower", "upper", "unit"]]
    drivers = [["metric", "driven by", "its load (MW)", "at its usual (MW)", "the metric falls to"]]
    for metric, g in guarantees.items():
        symbol = _symbol(metric)
        status = status_of(g.lower, g.upper) + ("" if g.sound else ", UNSOUND")
        status += f", ≤ {g.required:g} {g.verdict}" if g.verdict else ""
        sampled = "" if g.sampled is None else f"{g.sampled:.4f}"
        bracket = shown_ends(g, g.lower, g.upper)
        summary.append([symbol, *bracket, sampled, g.unit, status, g.element])
        details += _element_rows(metric, g)
        for driver in g.drivers or ():
            loads = (number(driver[key], 4) for key in ("witness_mw", "usual_mw"))
            left = f"{number(driver['left'], 4)} {g.unit}"
            drivers.append([symbol, f"bus {driver['bus']:d}", *loads, left])
    return [summary, *(table for table in (details, drivers) if len(table) > 1)]


def about_largest_domain(
    found: Mapping[str, Any] | None, guarantees: Mapping[str, Guarantee]
) -> list[str]:
    """One paragraph, if the largest domain was asked for."""
    if found is None:
        return []
    delta = found["delta"]
    if delta is None:
        return ["The gate was proven at no δ. The domain above is the smallest that was tried."]
    if not delta:
        return ["The gate is proven on the whole domain, with δ = 0."]
    text = f"The least δ at which the gate was proven is {delta:g}. "
    outside = found["outside"]
    if outside is None:
        return [text + "No load is known to violate it on a larger domain."]
    metric = outside["metric"]
    mw = " ".join(f"{mw:.6g}" for mw in outside["witness_mw"])
    return [
        f"{text}At δ = {outside['delta']:g}, {_symbol(metric)} reaches {outside['lower']:.6g} "
        f"{guarantees[metric].unit} ({outside['element']}), at these loads in MW: {mw}"
    ]
