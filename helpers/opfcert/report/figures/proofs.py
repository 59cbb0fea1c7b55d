"""Figures of one proof: neuron bounds, witnesses and brackets."""

from collections.abc import Mapping, Sequence

import numpy as np

from opfcert.certificates.record import Certificate
from opfcert.encoding.relus import NeuronBounds
from opfcert.pictures.style import (
    AXIS,
    BLUE,
    GREY,
    MARKERS,
    ORANGE,
    RED,
    TEX,
    NotebookFigure,
    panels,
)
from opfcert.power.domain import Domain
from opfcert.report.frames import position
from opfcert.verify.guarantee import Guarantee


def bound_stages(stages: Mapping[str, NeuronBounds]) -> NotebookFigure:
    """Each neuron's interval, stage over stage, on the scale of the first stage's."""
    first, *_, last = stages.values()
    figure, axes = panels(len(first.lower), width=3.7, sharey=True)
    for k, ax in enumerate(axes):
        scale = np.maximum(np.maximum(-first.lower[k], first.upper[k]), 1e-12)
        order = np.argsort((last.lower[k] + last.upper[k]) / scale)
        for (name, bounds), colour in zip(stages.items(), ("#CCCCCC", ORANGE, BLUE), strict=True):
            low, high = (bounds.lower[k] / scale)[order], (bounds.upper[k] / scale)[order]
            text = f"{name}: {bounds.unstable} unstable" if k == 0 else None
            ax.bar(range(len(low)), high - low, 0.8, low, color=colour, label=text)
        ax.axhline(0, color="black", lw=0.8)
        ax.set(title=f"Hidden layer {k + 1}", xlabel="Neurons, sorted")
    axes[0].set_ylabel(r"$\hat z$ (share of its interval bound)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def samples_against_proof(
    sampled: Mapping[str, np.ndarray], certificate: Certificate
) -> NotebookFigure:
    figure, axes = panels(len(sampled), width=4.6)
    for ax, (metric, values) in zip(axes, sampled.items(), strict=True):
        proven = certificate[metric].upper
        ax.hist(
            values,
            80,
            range=(min(values.min(), 0), 1.02 * proven + 1e-3),
            log=True,
            label="samples",
        )
        ax.axvline(values.max(), color=ORANGE, ls="--", label="worst sample")
        ax.axvline(proven, color=RED, label="proven worst case")
        ax.set(xlabel=AXIS[metric], ylabel="Number of samples")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def witness_places(certificate: Certificate) -> NotebookFigure:
    figure, (ax,) = panels(width=9.2)
    domain = Domain.from_dict(dict(certificate.domain))
    buses = certificate.grid["load_buses"]
    for k, (metric, guarantee) in enumerate(certificate.guarantees.items()):
        places = 100 * position(domain, guarantee.witness_mw)
        ax.plot(np.arange(len(buses)) + 0.15 * k - 0.1, places, MARKERS[k], label=TEX[metric])
    ax.set_xticks(range(len(buses)), map(str, buses))
    ax.set(xlabel="Bus", ylabel="Load (% of the way through its range)")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, title="Witness of")
    return figure


def brackets_over_time(certificate: Certificate, metrics: Sequence[str]) -> NotebookFigure:
    figure, axes = panels(len(metrics), width=4.6)
    for ax, metric in zip(axes, metrics, strict=True):
        seconds, lower, upper = np.array(certificate[metric].history).T
        ax.fill_between(seconds, lower, upper, step="post", color=GREY, alpha=0.2, lw=0)
        ax.step(seconds, upper, where="post", color=RED, label="proven upper bound")
        ax.step(seconds, lower, "--", where="post", color=BLUE, label="replayed witness")
        ax.set(xlabel="Time (s)", ylabel=AXIS[metric], xlim=(0, None))
        ax.legend(frameon=False)
    return figure


def two_brackets(guarantees: Mapping[str, Guarantee], metric: str) -> NotebookFigure:
    """The brackets of one guarantee over time, by each of two methods."""
    figure, (ax,) = panels(width=7.5, height=3.8)
    for (name, guarantee), colour in zip(guarantees.items(), (ORANGE, BLUE), strict=True):
        seconds, lower, upper = np.array(guarantee.history).T
        ax.fill_between(seconds, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        ax.step(seconds, upper, where="post", color=colour, label=f"{name}: proven upper bound")
        ax.step(seconds, lower, "--", where="post", color=colour, label=f"{name}: best witness")
    ax.set(xlabel="Time (s)", ylabel=AXIS[metric], xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False)
    return figure
