"""Figures of the study's results."""

import numpy as np
import pandas as pd

from opfcert.report.figures.style import AXIS, COLOURS, MARKERS, TEX, NotebookFigure, panels
from opfcert.report.frames import NETWORK, select
from opfcert.report.published import PUBLISHED
from opfcert.report.render import number
from opfcert.report.robust_tables import RECIPES
from opfcert.report.tables import NEGLIGIBLE
from opfcert.verify.settings import PAPER_METRICS

PRICED = ("case39", "case118")  # the others cost next to nothing, or have wide brackets each round


def figure2(reduction: pd.DataFrame) -> NotebookFigure:
    """From the data of `tables.reduction`. A band shows a bracket that was not closed."""
    cases, claim = reduction.case.unique(), PUBLISHED["text"]["reduction"]
    figure, axes = panels(len(cases), width=3.6, sharey=True)
    for ax, case, letter in zip(axes, cases, "abcdefg", strict=False):
        for metric, colour, marker in zip(PAPER_METRICS, COLOURS, MARKERS, strict=False):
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
        ax.axhline(claim["percent"], color="black", ls="--", lw=1, label="the paper's claim")
        ax.plot(claim["delta"], claim["percent"], "x", color="black", markersize=9)
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    axes[0].set_ylabel("Guarantee (% of that at δ = 0)")
    return figure


def robust_figure(networks: pd.DataFrame, guarantees: pd.DataFrame) -> NotebookFigure:
    """Mean error against proven worst case. A line reaches down to a bracket's lower end."""
    cases = select(networks, recipe="robust").case.unique()
    rows = select(guarantees, variant="proven").merge(networks[[*NETWORK, "mae"]])
    figure, axes = panels(2, width=4.4, height=3.7, rows=2)
    for ax, metric in zip(axes, PAPER_METRICS, strict=True):
        for recipe, colour in zip(RECIPES, COLOURS, strict=False):
            for case, marker in zip(cases, MARKERS, strict=False):
                found = select(rows, metric=metric, recipe=recipe, case=case)
                low, high = (np.maximum(found[end], NEGLIGIBLE) for end in ("lower", "upper"))
                ax.scatter(found.mae, high, s=42, color=colour, marker=marker, alpha=0.8, lw=0)
                ax.vlines(found.mae, low, high, color=colour, lw=0.8)
        ax.set(xscale="log", yscale="log", xlabel="Test MAE (%)", ylabel=f"Proven {AXIS[metric]}")
        ax.grid(alpha=0.3)
    for recipe, colour in zip(RECIPES, COLOURS, strict=False):
        axes[0].plot([], [], color=colour, lw=6, label=recipe)
    for case, marker in zip(cases, MARKERS, strict=False):
        axes[0].plot([], [], marker, color="black", label=case)
    figure.legend(
        loc="outside lower center", ncols=8, frameon=False, handlelength=1, columnspacing=1
    )
    figure.suptitle(
        f"Each point is one network. A value below {NEGLIGIBLE:g} is drawn at {NEGLIGIBLE:g}.",
        size=10,
    )
    return figure


def price_of_safety(rounds: pd.DataFrame) -> NotebookFigure:
    """From `feasible_tables.round_frame`: proven violation against proven extra cost."""
    cases = [case for case in PRICED if case in set(rounds.case)] or rounds.case.unique()
    figure, axes = panels(len(cases), width=max(3.3, 5 / len(cases)), height=3.8)
    for ax, case in zip(axes, cases, strict=True):
        seeds = select(rounds, case=case).groupby("seed")
        for (seed, path), colour, marker in zip(seeds, COLOURS, MARKERS, strict=False):
            cost, violation = path.opt_upper, path.violation_upper
            label = f"seed {seed}: reserves up to {number(path.largest_margin_mw.iloc[-1])} MW"
            ax.plot(cost, violation, color=colour, marker=marker, markersize=4, lw=1, label=label)
            ax.plot(cost.iloc[0], violation.iloc[0], marker, color=colour, mfc="white", ms=9)
        ax.set(title=case, xlabel=f"Proven {AXIS['opt']}", xlim=(0, None))
        ax.grid(alpha=0.3)
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.22), fontsize=9)
    axes[0].set_ylabel("Proven violation (MW)")
    figure.suptitle(
        "Each point is one round. The hollow one is the first, without reserves.", size=10
    )
    return figure
