"""The grid at a witness: its high and low loads, its flows, and the limits that break."""

import textwrap
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from opfcert.certificates.display import number
from opfcert.certificates.record import Certificate
from opfcert.errors import InputError
from opfcert.networks.errors import gen_excess
from opfcert.pictures.layout import layout, nearest_buses
from opfcert.pictures.style import BLUE, GREEN, GREY, RED, NotebookFigure, panels
from opfcert.power.ac.limits import line_sides, reactive_sides, voltage_sides
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.cache import ProofCache
from opfcert.verify.models import metric_named
from opfcert.verify.question import Question, Witness

CLOSE_UP_BUSES = 9
OVERVIEW_BUSES = 500
MIN_EXCESS_MW = 1e-6
NEAR_END = 0.01  # a share of a load's range
LOADS = {
    "load at its highest": {"marker": "^", "color": GREEN},
    "load at its lowest": {"marker": "v", "color": BLUE},
    "load in between": {"marker": "D", "color": GREY},
}


@dataclass(frozen=True, eq=False)
class Scene:
    grid: Grid
    domain: Domain
    load_mw: np.ndarray
    dispatch: np.ndarray
    centre: list[int]  # the buses of the worst element
    flows: np.ndarray
    unit: str = "MW"
    voltages: np.ndarray | None = None
    broken: dict[int, list[str]] = field(default_factory=dict)  # by bus: its further limits
    off_reactive: list[int] = field(default_factory=list)  # the buses that break such a limit
    off_voltage: list[int] = field(default_factory=list)

    @property
    def lost(self) -> np.ndarray:
        return self.grid.susceptance == 0

    @cached_property
    def overloaded(self) -> np.ndarray:
        return np.abs(self.flows) > self.grid.rating + MIN_EXCESS_MW

    @cached_property
    def gen_excess(self) -> np.ndarray:
        return gen_excess(self.grid, self.dispatch)

    @property
    def outside(self) -> np.ndarray:
        return self.gen_excess > MIN_EXCESS_MW

    @cached_property
    def load_kinds(self) -> np.ndarray:
        """Each load's place in `LOADS`. One that cannot move lies in between."""
        lower, upper = self.domain.lower, self.domain.upper
        noise = self.domain.noise
        if noise is not None:  # its range at this common factor
            lower, upper = noise.at(noise.common_factor(self.load_mw), np.array([lower, upper]))
        near = NEAR_END * (upper - lower)
        ends = [self.load_mw > upper - near, self.load_mw < lower + near]
        return np.select([end & (near > 0) for end in ends], [0, 1], 2)


def _dots(ax: Axes, places: np.ndarray, **style: Any) -> None:
    ax.scatter(places[:, 0], places[:, 1], **style)


def _draw(ax: Axes, scene: Scene, places: np.ndarray, size: float) -> None:
    """Whatever lies at a bus with no place is left out."""
    grid = scene.grid
    over = scene.overloaded
    ends = np.stack([places[grid.line_from], places[grid.line_to]], axis=1)
    shown = np.isfinite(ends).all(axis=(1, 2))
    widths = 0.5 + 4 * np.abs(scene.flows) / (np.abs(scene.flows[shown]).max(initial=0) or 1)
    lost = shown & scene.lost
    ax.add_collection(LineCollection(list(ends[lost]), colors="black", lw=1.2, ls=":", zorder=1))
    for lines, colour, least in ((shown & ~over & ~lost, "#BBBBBB", 0), (shown & over, RED, 2.5)):
        thick = np.maximum(widths[lines], least)
        ax.add_collection(LineCollection(list(ends[lines]), colors=colour, lw=thick, zorder=1))
    _dots(ax, places, s=size / 6, color="black", lw=0, zorder=2)
    if scene.off_voltage:
        _dots(ax, places[scene.off_voltage], s=5 * size, color=RED, alpha=0.35, lw=0, zorder=2)
    outside = scene.outside | np.isin(grid.gen_bus, scene.off_reactive)
    for gens, edge, width in ((~outside, "black", 0.8), (outside, RED, 2.2)):
        style = {"marker": "s", "color": "white", "edgecolor": edge, "lw": width}
        _dots(ax, places[grid.gen_bus[gens]], s=1.9 * size, zorder=3, **style)
    for kind, mark in enumerate(LOADS.values()):
        at = places[grid.load_bus[scene.load_kinds == kind]]
        _dots(ax, at, s=size / (2 if kind == 2 else 1), lw=0, zorder=4, **mark)
    _dots(ax, places[scene.centre], s=250 + 4 * size, fc="none", ec="black", lw=0.8, zorder=5)
    ax.margins(0.04)
    ax.axis("off")


def _label_lines(ax: Axes, scene: Scene, places: np.ndarray) -> None:
    """Parallel lines share an arrow, and each has its own number."""
    grid = scene.grid
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    pairs = np.sort(np.column_stack([grid.line_from, grid.line_to]))
    flows = np.abs(scene.flows)
    for pair in np.unique(pairs[np.isfinite(places[pairs]).all(axis=(1, 2))], axis=0):
        lines = np.flatnonzero((pairs == pair).all(axis=1))
        texts = ["lost" if scene.lost[k] else number(flows[k]) for k in lines]
        texts += [
            f"{number(flows[k] - grid.rating[k])} over" for k in lines[scene.overloaded[lines]]
        ]
        onward = np.where(grid.line_from[lines] == pair[0], 1, -1) @ scene.flows[lines] > 0
        start, end = places[pair if onward else pair[::-1]]
        head = {"arrowstyle": "-|>", "color": "black", "mutation_scale": 16, "lw": 0}
        if not scene.lost[lines].all():
            ax.annotate("", start + 0.84 * (end - start), start, arrowprops=head, zorder=2)
        colour = RED if scene.overloaded[lines].any() else "#555555"
        at = 0.58 * start + 0.42 * end
        ax.text(
            at[0], at[1], "\n".join(texts), c=colour, bbox=box, ha="center", va="center", size=9
        )


def _free_side(ways: np.ndarray) -> np.ndarray:
    """The direction in the middle of the widest gap between these."""
    angles = np.sort(np.arctan2(ways[:, 1], ways[:, 0])) if len(ways) else np.zeros(1)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    middle = (angles + gaps / 2)[gaps.argmax()]
    return np.array([np.cos(middle), np.sin(middle)])


def _label_buses(ax: Axes, scene: Scene, places: np.ndarray) -> None:
    grid = scene.grid
    for bus in np.flatnonzero(np.isfinite(places[:, 0])):
        broken = np.flatnonzero((grid.gen_bus == bus) & scene.outside)
        texts = [f"bus {grid.bus_number[bus]}"]
        texts += [] if scene.voltages is None else [f"{scene.voltages[bus]:.3f} p.u."]
        for g in broken:
            side = "over" if scene.dispatch[g] > grid.gen_max[g] else "under"
            texts += [f"makes {number(scene.dispatch[g])}", f"{number(scene.gen_excess[g])} {side}"]
        texts = texts + scene.broken.get(int(bus), [])
        bad = len(broken) or bus in scene.broken
        others = np.append(grid.line_to[grid.line_from == bus], grid.line_from[grid.line_to == bus])
        ways = places[others] - places[bus]
        offset = _free_side(ways[np.isfinite(ways[:, 0])]) * (
            46 if bad else 32,
            16 + 6 * len(texts),
        )
        style: dict[str, Any] = {
            "color": RED if bad else "black",
            "size": 9,
            "ha": "center",
            "va": "center",
        }
        ax.annotate("\n".join(texts), places[bus], offset, textcoords="offset points", **style)


def _legend(figure: NotebookFigure, scene: Scene) -> None:
    square = {"marker": "s", "markerfacecolor": "white"}
    marks: dict[str, dict] = LOADS | {
        "worst element": {"marker": "o", "color": "black", "markerfacecolor": "none", "ms": 13},
        "generator": square | {"color": "black"},
        "generator outside its limits": square | {"color": RED, "markeredgewidth": 2},
        "line, as wide as its flow": {"color": "#BBBBBB", "ls": "-", "lw": 3},
        "overloaded line": {"color": RED, "ls": "-", "lw": 3},
    }
    if scene.lost.any():
        marks["lost line"] = {"color": "black", "ls": ":"}
    if scene.off_voltage:
        marks["voltage outside its limits"] = {"marker": "o", "color": RED, "alpha": 0.35}
    plain: dict[str, Any] = {"ls": "", "ms": 9}
    handles = [Line2D([], [], label=name, **plain | style) for name, style in marks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)


def _shown_metric(certificate: Certificate) -> str:
    """One whose gate is violated, or else the first that is not 0."""
    found = certificate.guarantees
    return max(found, key=lambda name: (found[name].verdict == "violated", found[name].lower > 0))


@singledispatch
def _scene(cache: ProofCache, question: Question, worst: Witness, centre: list[int]) -> Scene:
    """What is drawn of the DC grid."""
    grid = question.grid_at(worst)
    dispatch = cache.predictor.dispatch(worst.load_mw)
    flows = grid.flows(dispatch, worst.load_mw)
    return Scene(grid, cache.domain, worst.load_mw, dispatch, centre, flows)


@_scene.register
def _ac_scene(cache: AcCache, question: Question, worst: Witness, centre: list[int]) -> Scene:
    variables = worst.load_mw
    predictor = cache.predictor
    equations = cache.predictor.equations
    solution = predictor.power_flow(variables)
    if not solution.found:
        raise InputError("no power flow was found at any load, so there is none to draw")
    broken: dict[int, list[str]] = {}
    off: dict[str, list[int]] = {"Mvar": [], "%": []}
    for sides, buses, unit in (
        (reactive_sides(equations), equations.held, "Mvar"),
        (voltage_sides(equations), np.arange(predictor.grid.n_bus), "%"),
    ):
        excess = sides.excess(solution.values)
        for k in np.flatnonzero(excess > MIN_EXCESS_MW):
            text = f"{number(excess[k])} {unit} {'under' if sides.second[k] else 'over'}"
            bus = int(buses[sides.element[k]])
            broken.setdefault(bus, []).append(text)
            off[unit].append(bus)
    load_mw = predictor.loads.split(variables)[0]
    flows = predictor.flows(variables)
    dispatch = predictor.dispatch(variables)
    unit = "MVA on lines, and MW at generators"
    # A limit on a current is another number of MVA at each voltage, and at each end.
    lines = line_sides(equations)
    excess = np.full(predictor.grid.n_line, -np.inf)
    np.maximum.at(excess, lines.element, lines.excess(solution.values))
    return Scene(
        replace(predictor.grid, rating=np.abs(flows) - excess),
        cache.active,
        load_mw,
        dispatch,
        centre,
        flows,
        unit,
        solution.magnitude,
        broken,
        off_reactive=off["Mvar"],
        off_voltage=off["%"],
    )


def worst_load(certificate: Certificate, cache: ProofCache, metric: str | None) -> NotebookFigure:
    metric = metric or _shown_metric(certificate)
    predictor = cache.predictor
    grid = cache.predictor.grid
    if metric not in certificate.guarantees:
        held = ", ".join(certificate.guarantees)
        raise InputError(f"the certificate has no metric {metric!r}; it has {held}")
    found = certificate[metric]
    question = metric_named(metric, grid.model)(cache, certificate.asked)
    load_mw = cache.load_of(found.witness_mw, found.witness_mvar)
    if isinstance(load_mw, str):
        raise InputError(f"the witness of {question.symbol} cannot be drawn: {load_mw}")
    worst = question.replay(predictor, question.elements, load_mw)
    centre = [] if worst.element is None else question.buses(worst.element)
    scene = _scene(cache, question, worst, centre)

    around = centre or [int(grid.gen_bus[grid.slack])]
    both = grid.n_bus > CLOSE_UP_BUSES
    figure, axes = panels(1 + both, width=6 if both else 9, height=6.6 if both else 6)
    if both:
        buses = nearest_buses(grid, around, OVERVIEW_BUSES)
        _draw(axes[0], scene, layout(grid, buses), min(2200 / len(buses) + 14, 60))
        whole = len(buses) == grid.n_bus
        axes[0].set_title(f"{'All' if whole else 'The nearest'} {len(buses)} buses", size=10)
    places = layout(grid, nearest_buses(grid, around, CLOSE_UP_BUSES))
    _draw(axes[-1], scene, places, 90)
    _label_lines(axes[-1], scene, places)
    _label_buses(axes[-1], scene, places)
    most_lines = max(label.get_text().count("\n") + 1 for label in axes[-1].texts)
    axes[-1].margins(0.14, max(0.2, 0.07 * most_lines))  # so that no label runs into the title
    near = f"Around {'the worst element' if centre else 'the slack'}, in {scene.unit}"
    axes[-1].set_title(near if both else f"All numbers are in {scene.unit}", size=10)
    _legend(figure, scene)
    title = f"{grid.name}: {question.symbol} is {number(worst.value)} {found.unit} at this load"
    title += f" ({question.describe(worst)})." if worst.value else "."
    if found.status != "exact" or not found.sound:
        title += " Another load may be worse."
    figure.suptitle(textwrap.fill(title, 100), parse_math=False)
    return figure
