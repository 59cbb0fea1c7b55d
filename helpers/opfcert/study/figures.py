"""The figures that are saved with the results: the paper's two, and one on robust training."""

import io
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from opfcert.learning.metrics import METRICS, UNITS
from opfcert.study.frames import NETWORK, select
from opfcert.study.robust_tables import RECIPES
from opfcert.study.tables import NEGLIGIBLE

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, RED, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#D55E00",
    "#56B4E9",
    "#999999",
)
COLOURS = (BLUE, ORANGE, GREEN, PINK, RED, SKY)
MARKERS = "os^Dv"
TEX = {metric: rf"$\nu_\mathrm{{{'g' if metric == 'gen' else metric}}}$" for metric in METRICS}
AXIS = {metric: f"{TEX[metric]} ({UNITS[metric]})" for metric in METRICS}


class Picture(Figure):
    """A figure that a notebook shows by itself, whether or not pyplot has been imported."""

    def encoded(self, suffix: str, dpi: int) -> bytes:
        stream = io.BytesIO()
        undated = {"CreationDate": None} if suffix == "pdf" else {}
        self.savefig(stream, format=suffix, dpi=dpi, metadata=undated)
        return stream.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", 90)

    def files(self, name: str) -> dict[str, bytes]:
        return {f"figures/{name}.{suffix}": self.encoded(suffix, 150) for suffix in ("png", "pdf")}


def panels(
    count: int = 1, width: float = 4.0, height: float = 3.3, **options: bool
) -> tuple[Picture, list[Axes]]:
    """A row of axes in the project's style."""
    figure = Picture(figsize=(count * width, height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False, **options)[0])  # type: ignore[call-overload]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def figure1(hidden: Sequence[int]) -> Picture:
    figure, (ax,) = panels(width=9, height=3.8)
    last, heights = len(hidden) + 1, [1.5, 0.5, -1.5]
    nodes = [[0.0], *[heights] * len(hidden), [0.0]]
    for k, (left, right) in enumerate(pairwise(nodes)):
        links = [[(k, a), (k + 1, b)] for a in left for b in right]
        ax.add_collection(LineCollection(links, colors=GREY, linewidths=0.8, zorder=1))
        ax.text(
            k + 0.5, -2.2, rf"$\mathbf{{W}}_{k + 1}, \mathbf{{b}}_{k + 1}$", ha="center", size=12
        )
    labels = [[r"$\mathbf{p}_\mathrm{d}$"]]
    labels += [[f"$z_{k}^{{{i}}}$" for i in (1, 2, size)] for k, size in enumerate(hidden, 1)]
    labels += [[r"$\hat\mathbf{p}_\mathrm{g}$"]]
    titles = [
        "Input:\nthe loads",
        *(f"Hidden layer {k}:\n{n} ReLUs" for k, n in enumerate(hidden, 1)),
    ]
    for k, title in enumerate([*titles, "Output: all generators\nbut the slack"]):
        colour = SKY if 0 < k < last else ORANGE
        ax.scatter([k] * len(nodes[k]), nodes[k], s=1100, color=colour, edgecolor="black", zorder=2)
        for height, label in zip(nodes[k], labels[k], strict=True):
            ax.text(k, height, label, ha="center", va="center", size=13)
        ax.text(k, 2.2, title, ha="center")
        ax.text(k, -0.5, r"$\vdots$" if 0 < k < last else "", ha="center", va="center", size=16)
    ax.set(xlim=(-0.4, last + 0.5), ylim=(-2.4, 3.0))
    ax.axis("off")
    return figure


def figure2(reduction: pd.DataFrame) -> Picture:
    """From the data of `tables.reduction`. A band shows a bracket that was not closed."""
    cases = reduction.case.unique()
    figure, axes = panels(len(cases), width=3.6, sharey=True)
    for ax, case, letter in zip(axes, cases, "abcdefg", strict=False):
        for metric, colour, marker in zip(METRICS, COLOURS, MARKERS, strict=False):
            rows = select(reduction, case=case, metric=metric)
            label = TEX[metric] + (" (≈ 0 throughout)" if rows.percent_upper.isna().all() else "")
            ax.plot(
                rows.delta,
                rows.percent_upper,
                marker=marker,
                color=colour,
                label=label,
                markersize=5,
            )
            ax.fill_between(
                rows.delta, rows.percent_lower, rows.percent_upper, color=colour, alpha=0.2, lw=0
            )
        ax.set(
            title=f"({letter}) {case}",
            xlabel="Input domain reduction δ",
            xticks=reduction.delta.unique(),
        )
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    axes[0].set_ylabel("Guarantee (% of that at δ = 0)")
    return figure


def robust_figure(networks: pd.DataFrame, guarantees: pd.DataFrame) -> Picture:
    """Mean error against proven worst case. A line reaches down to a bracket's lower end."""
    cases = select(networks, recipe="robust").case.unique()
    rows = select(guarantees, variant="proven").merge(networks[[*NETWORK, "mae"]])
    figure, axes = panels(len(METRICS), width=3.0, height=3.9)
    for ax, metric in zip(axes, METRICS, strict=True):
        for recipe, colour in zip(RECIPES, COLOURS, strict=False):
            for case, marker in zip(cases, MARKERS, strict=False):
                found = select(rows, metric=metric, recipe=recipe, case=case)
                low, high = (np.maximum(found[end], NEGLIGIBLE) for end in ("lower", "upper"))
                ax.scatter(found.mae, high, s=22, color=colour, marker=marker, alpha=0.8, lw=0)
                ax.vlines(found.mae, low, high, color=colour, lw=0.8)
        ax.set(xscale="log", yscale="log", xlabel="Test MAE (%)", ylabel=f"Proven {AXIS[metric]}")
        ax.grid(alpha=0.3)
    for recipe, colour in zip(RECIPES, COLOURS, strict=False):
        axes[0].plot([], [], color=colour, lw=6, label=recipe)
    for case, marker in zip(cases, MARKERS, strict=False):
        axes[0].plot([], [], marker, color="black", label=case)
    figure.legend(loc="outside lower center", ncols=8, frameon=False)
    figure.suptitle(f"One point a network; values below {NEGLIGIBLE:g} are drawn there", size=10)
    return figure
