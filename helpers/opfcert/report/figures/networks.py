"""Figures of a network and of its training."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.collections import LineCollection

from opfcert.networks.network import Network
from opfcert.pictures.style import GREY, ORANGE, SKY, NotebookFigure, panels


def figure1(hidden: Sequence[int]) -> NotebookFigure:
    figure, (ax,) = panels(width=9, height=3.8)
    last = len(hidden) + 1
    heights = [1.5, 0.5, -1.5]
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


def training_curves(network: Network) -> NotebookFigure:
    history = network.record["history"]
    best = network.record["best_epoch"] + 1
    epochs = np.arange(1, len(history["test"]) + 1)
    figure, (loss, sparsity) = panels(2, width=4.6)
    loss.semilogy(epochs, history["train"], label="training")
    loss.semilogy(epochs, history["test"], "--", label="test")
    loss.axvline(best, color=GREY, ls=":", label="weights kept")
    loss.set(xlabel="Epoch", ylabel="Mean squared error (scaled outputs)")
    loss.legend(frameon=False)
    sparsity.plot([0, *epochs], 100 * np.array([0, *history["sparsity"]]), marker=".", markersize=3)
    sparsity.set(xlabel="Epoch", ylabel="Zero weights (%)", ylim=(0, 100))
    return figure
