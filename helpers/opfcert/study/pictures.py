"""Pictures that explain a step in the notebooks."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from opfcert.learning.network import Network
from opfcert.power.bases import Limits, label
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.study.figures import (
    AXIS,
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    RED,
    TEX,
    Picture,
    panels,
)
from opfcert.study.frames import position
from opfcert.verify.certificate import Certificate
from opfcert.verify.encoding import NeuronBounds


def _layout(grid: Grid) -> np.ndarray:
    """Places whose distances follow the number of lines between buses (stress majorisation)."""
    hops = shortest_path(abs(grid.incidence.T @ grid.incidence) > 0, unweighted=True)
    weight = 1 / np.where(hops > 0, hops, np.inf) ** 2
    centred = hops**2 - (hops**2).mean(axis=0)
    places = np.linalg.eigh(centred - centred.mean(axis=1, keepdims=True))[1][:, :2] * hops.max()
    places += np.random.default_rng(0).normal(scale=0.01, size=places.shape)
    for _ in range(300):
        apart = places[:, None] - places
        unit = apart / np.maximum(np.linalg.norm(apart, axis=2, keepdims=True), 1e-9)
        places = (weight[..., None] * (places + hops[..., None] * unit)).sum(axis=1)
        places /= weight.sum(axis=1, keepdims=True)
    return places


def grid_map(grid: Grid, flows: np.ndarray) -> Picture:
    figure, (ax,) = panels(width=8.5, height=5.5)
    places, full = _layout(grid), np.abs(flows) > grid.rating - 1e-6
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


def training_curves(network: Network) -> Picture:
    history, best = network.record["history"], network.record["best_epoch"] + 1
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


def bound_stages(stages: Mapping[str, NeuronBounds]) -> Picture:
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


def samples_against_proof(sampled: Mapping[str, np.ndarray], certificate: Certificate) -> Picture:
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


def witness_places(certificate: Certificate) -> Picture:
    figure, (ax,) = panels(width=9.2)
    domain, buses = Domain.from_dict(dict(certificate.domain)), certificate.grid["load_buses"]
    for k, (metric, guarantee) in enumerate(certificate.guarantees.items()):
        places = 100 * position(domain, guarantee.witness_mw)
        ax.plot(np.arange(len(buses)) + 0.15 * k - 0.1, places, MARKERS[k], label=TEX[metric])
    ax.set_xticks(range(len(buses)), map(str, buses))
    ax.set(xlabel="Bus", ylabel="Load (% of the way through its range)")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, title="Witness of")
    return figure


def brackets_over_time(certificate: Certificate, metrics: Sequence[str]) -> Picture:
    figure, axes = panels(len(metrics), width=4.6)
    for ax, metric in zip(axes, metrics, strict=True):
        seconds, lower, upper = np.array(certificate[metric].history).T
        ax.fill_between(seconds, lower, upper, step="post", color=GREY, alpha=0.2, lw=0)
        ax.step(seconds, upper, where="post", color=RED, label="proven upper bound")
        ax.step(seconds, lower, "--", where="post", color=BLUE, label="replayed witness")
        ax.set(xlabel="Time (s)", ylabel=AXIS[metric], xlim=(0, None))
        ax.legend(frameon=False)
    return figure


def region_slice(
    grid: Grid, domain: Domain, through: np.ndarray, loads: tuple[int, int]
) -> Picture:
    """The critical regions that two loads cross while the others stay at `through`."""
    axes = [np.linspace(domain.lower[k], domain.upper[k], 300) for k in loads]
    points = np.tile(through, (300 * 300, 1))
    points[:, loads[0]], points[:, loads[1]] = (mesh.ravel() for mesh in np.meshgrid(*axes))
    limits, region = Limits.of(grid, domain), np.full(len(points), np.nan)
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
