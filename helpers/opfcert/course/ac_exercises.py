"""Checks for the coding exercises on the AC grid. They work like those of `exercises.py`."""

from collections.abc import Iterator

import numpy as np

from opfcert.course.marking import Answer, compare, exercise


def _voltages(p: float, q: float, x: float) -> np.ndarray:
    """Both solutions, the high one first; or none."""
    roots = np.roots([1, 2 * q * x - 1, x**2 * (p**2 + q**2)])
    return np.sqrt(np.sort(roots[np.isreal(roots) & (roots.real >= 0)].real))[::-1]


@exercise
def check_load_voltage(load_voltage: Answer) -> Iterator[str]:
    for p, q, x in [
        (1.0, 0.0, 0.4),
        (0.8, 0.2, 0.3),
        (1.3, -0.3, 0.4),
        (1.3, 0, 0.4),
        (1.2, 0.2, 0.4),
    ]:
        with np.errstate(invalid="ignore"):
            found = load_voltage(p, q, x)
            where = f"For p = {p:g}, q = {q:g} and x = {x:g}"
        both = _voltages(p, q, x)
        if not len(both):
            if found is not None:
                yield f"{where} you return {found}. That load lies beyond the nose, so return None."
        elif found is None:
            yield f"{where} you return None, but there is a solution. The nose moves with q."
        else:
            mistakes = {
                "That is the low solution.": both[1],
                "That is V², so take its root.": both[0] ** 2,
                "You leave out q.": _voltages(p, 0, x).max(initial=0),
                "The sign of q is reversed.": _voltages(p, -q, x).max(initial=0),
            }
            yield from compare(found, both[0], where, mistakes)


@exercise
def check_maps_into_itself(maps_into_itself: Answer) -> Iterator[str]:
    trials = [  # the box, the loads, the answer, and why a wrong answer may fail here
        (
            (0.1, 0.6),
            (0.6, 1.0),
            True,
            "The image must lie in the box, and not the box in the image.",
        ),
        ((0.1, 0.45), (0.6, 1.0), False, "The heaviest load sends its top above it."),
        ((0.2, 0.6), (0.6, 1.0), False, "The lightest load sends its bottom below it."),
        ((0.1, 2.5), (0.6, 1.0), False, "It holds solutions, but its top is sent above it."),
        ((0.1, 0.6), (-0.6, 1.0), False, "P² is least at P = 0, which lies between the ends."),
        ((0.0, 0.45), (-1.0, 0.2), False, "Here P² is largest at the lower end of P."),
        ((0.0, 0.6), (-1.0, 0.2), True, "A negative P is allowed: the bus then feeds the grid."),
        ((0.1, 0.6), (-1.0, -0.6), True, "P² is least at the end that is nearer to 0."),
    ]
    for box, loads, expected, cause in trials:
        found = maps_into_itself(*box, *loads, 0.4)
        where = (
            f"For Q from {box[0]:g} to {box[1]:g}, P from {loads[0]:g} to {loads[1]:g} and x = 0.4"
        )
        if not isinstance(found, bool | np.bool_):
            yield f"{where} you return {found!r}, and it should be True or False."
        elif found != expected:
            yield f"{where} you return {found}, and it should be {expected}. {cause}"
