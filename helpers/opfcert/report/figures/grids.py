"""Figures of a grid and of its critical regions."""

import numpy as np
from matplotlib.collections import LineCollection

from opfcert.pictures.layout import layout
from opfcert.pictures.style import BLUE, COLOURS, GREY, ORANGE, RED, NotebookFigure, panels
from opfcert.power.dc.bases import label
from opfcert.power.dc.limits import Limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid


def grid_map(grid: Grid, flows: np.ndarray) -> NotebookFigure:
    figure, (ax,) = panels(width=8.5, height=5.5)
    places = layout(grid, np.arange(grid.n_bus))
    full = np.abs(flows) > grid.rating - 1e-6
    x, y = places.T
    segments = np.stack([places[grid.line_from], places[grid.line_to]], axis=1)
    ax.add_collection(LineCollection(list(segments[~full]), colors=GREY, label="line"))
    ax.add_collection(
        LineCollection(list(segments[full]), colors=RED, lw=4, label="congested line")
    )
    ax.scatter(x, y, s=170, color="white", edgecolor=GREY, zorder=2, label="bus")
    ax.scatter(
        x[grid.gen_bus],
        y[grid.gen_bus],
        s=300,
        color=ORANGE,
        marker="s",
        zorder=2,
        label="generator",
    )
    ax.scatter(
        x[grid.load_bus],
        y[grid.load_bus],
        s=170,
        color="white",
        edgecolor=BLUE,
        lw=2,
        zorder=3,
        label="load",
    )
    for place, bus in zip(places, grid.bus_number, strict=True):
        ax.text(place[0], place[1], str(bus), ha="center", va="center", size=7)
    ax.axis("off")
    figure.legend(loc="outside right center", frameon=False, labelspacing=1.3)
    return figure


def region_slice(
    grid: Grid, domain: Domain, through: np.ndarray, loads: tuple[int, int]
) -> NotebookFigure:
    """The critical regions that two loads cross while the others stay at `through`."""
    axes = [np.linspace(domain.lower[k], domain.upper[k], 300) for k in loads]
    points = np.tile(through, (300 * 300, 1))
    points[:, loads[0]], points[:, loads[1]] = (mesh.ravel() for mesh in np.meshgrid(*axes))
    limits = Limits.of(grid, domain)
    region = np.full(len(points), np.nan)
    figure, (ax,) = panels(width=9.2, height=4.2)
    for k, (rows, served) in enumerate(label(limits, points)[1].items()):
        region[served] = k
        held = [row % grid.n_gen for row in rows if row < 2 * grid.n_gen]
        buses = grid.bus_number[np.delete(grid.gen_bus, held)]
        text = f"{k + 1}: buses {', '.join(map(str, buses))}"
        colour = COLOURS[k % len(COLOURS)]
        ax.contourf(*axes, region.reshape(300, 300) == k, [0.5, 1.5], colors=[colour], alpha=0.6)
        middle = points[served].mean(axis=0)
        ax.text(middle[loads[0]], middle[loads[1]], str(k + 1), ha="center", va="center")
        ax.plot([], [], color=colour, alpha=0.6, lw=8, label=text)
    x, y = (f"Load at bus {grid.load_bus_numbers[k]} (MW)" for k in loads)
    ax.set(xlabel=x, ylabel=y)
    figure.legend(
        loc="outside right center", frameon=False, title="Generators that follow the load"
    )
    return figure
