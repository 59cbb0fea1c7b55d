"""Figures of the study's results."""

from itertools import product

import numpy as np
import pandas as pd

from opfcert.certificates.display import number
from opfcert.pictures.style import AXIS, COLOURS, GREY, MARKERS, TEX, NotebookFigure, panels
from opfcert.report.frames import select
from opfcert.report.published import PUBLISHED
from opfcert.report.robust_tables import RECIPES
from opfcert.report.tables import NEGLIGIBLE
from opfcert.verify.settings import PAPER_METRICS

PRICED = ("case39", "case118")  # the others cost next to nothing, or have wide brackets each round
DASHES = ("-", "--", "-.", ":")
LEAST_SHARE = 0.01  # in per cent, where the logarithmic axis of Figure 2 ends


def figure2(reduction: pd.DataFrame) -> NotebookFigure:
    """The paper's Figure 2, drawn from the data of `tables.reduction`.

    A band shows a bracket that was not closed.
    """
    cases = reduction.case.unique()
    claim = PUBLISHED["text"]["reduction"]
    figure, axes = panels(len(cases), width=max(3.5, 7 / len(cases)), height=3, rows=2, sharex=True)
    for k, case in enumerate(cases):
        linear, logarithmic = axes[k :: len(cases)]
        zero = []
        for metric, colour, marker, dashes in zip(
            PAPER_METRICS, COLOURS, MARKERS, DASHES, strict=False
        ):
            rows = select(reduction, case=case, metric=metric)
            if rows.percent_upper.isna().all():
                zero.append(f", where {TEX[metric]} is 0")
                continue
            low, high = (
                np.maximum(rows[f"percent_{end}"], LEAST_SHARE) for end in ("lower", "upper")
            )
            for ax in (linear, logarithmic):
                ax.plot(rows.delta, high, marker + dashes, c=colour, mfc="none", label=TEX[metric])
                ax.fill_between(rows.delta, low, high, color=colour, alpha=0.2, lw=0)
        for ax in (linear, logarithmic):
            ax.axhline(claim["percent"], color=GREY, lw=1)
            ax.plot(claim["delta"], claim["percent"], "kx", ms=10, mew=2, label="the paper's claim")
            ax.grid(alpha=0.3)
        linear.set(title=f"({'abcdefg'[k]}) {case}{''.join(zero)}", ylim=(-4, 104))
        logarithmic.set(xlabel="Input domain reduction δ", xticks=reduction.delta.unique())
        logarithmic.set(yscale="log", ylim=(0.7 * LEAST_SHARE, 140))
        ticks = [LEAST_SHARE, 0.1, 1, 10, 100]
        logarithmic.set_yticks(ticks, [f"≤ {LEAST_SHARE:g}", *(f"{t:g}" for t in ticks[1:])])
    axes[0].set_ylabel("Mean guarantee\n(% of that at δ = 0)")
    axes[len(cases)].set_ylabel("The same,\non a logarithmic axis")
    lines = {line.get_label(): line for ax in axes for line in ax.lines}
    shown = [lines[name] for name in (*TEX.values(), "the paper's claim") if name in lines]
    figure.legend(
        handles=shown,
        loc="outside lower center",
        ncols=5,
        frameon=False,
        handlelength=3.5,
        fontsize=12,
    )
    return figure


def robust_figure(networks: pd.DataFrame, guarantees: pd.DataFrame) -> NotebookFigure:
    """Each network's proven worst cases and mean error, with the recipes side by side."""
    cases = select(networks, recipe="robust").case.unique()
    errors = networks.assign(metric="mae", lower=networks.mae, upper=networks.mae)
    rows = pd.concat([select(guarantees, variant="proven"), errors])
    labels = {metric: f"Proven {AXIS[metric]}" for metric in PAPER_METRICS} | {
        "mae": "Test MAE (%)"
    }
    figure, axes = panels(len(cases), width=max(2.1, 7 / len(cases)), height=1.75, rows=len(labels))
    for ax, (metric, case) in zip(axes, product(labels, cases), strict=True):
        here = select(rows, metric=metric, case=case, recipe=RECIPES)
        for k, (recipe, colour, marker) in enumerate(zip(RECIPES, COLOURS, MARKERS, strict=False)):
            found = select(here, recipe=recipe)
            x = k + 0.15 * (np.arange(len(found)) - (len(found) - 1) / 2)
            worst = found.upper.max()
            ax.scatter(
                x, found.upper, s=16, color=colour, marker=marker, lw=0, clip_on=False, zorder=3
            )
            ax.vlines(x, found.lower, found.upper, color=colour, lw=1)
            ax.annotate(
                number(worst), (k, worst), (0, 5), textcoords="offset points", ha="center", size=9
            )
        ax.set(xlim=(-0.6, len(RECIPES) - 0.4), ylim=(0, 1.22 * max(here.upper.max(), NEGLIGIBLE)))
        ax.set_xticks(range(len(RECIPES)), RECIPES)
        ax.set(yticks=[0], ylabel=labels[metric] if case == cases[0] else "")
        ax.set_title(case if metric == PAPER_METRICS[0] else "")
    figure.suptitle(
        "Each dot is one network, and each number is the worst of its group.\n"
        "Each panel has its own linear scale. A line reaches down to the lower end of a bracket.",
        size=10,
    )
    return figure


def price_of_safety(rounds: pd.DataFrame) -> NotebookFigure:
    """Plot each round's proven violation against its proven extra cost.

    `rounds` comes from `feasible_tables.round_frame`.
    """
    cases = [case for case in PRICED if case in set(rounds.case)] or rounds.case.unique()
    figure, axes = panels(len(cases), width=max(3.3, 5 / len(cases)), height=3.8)
    for ax, case in zip(axes, cases, strict=True):
        seeds = select(rounds, case=case).groupby("seed")
        for (seed, path), colour, marker in zip(seeds, COLOURS, MARKERS, strict=False):
            cost = path.opt_upper
            violation = path.violation_upper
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
