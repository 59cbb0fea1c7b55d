"""The colours, labels and axes that all figures share."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opfcert.verify.metrics import METRICS
from opfcert.verify.settings import PAPER_METRICS

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
RED = "#D55E00"
SKY = "#56B4E9"
GREY = "#999999"
COLOURS = (BLUE, ORANGE, GREEN, PINK, RED, SKY)
MARKERS = "os^Dv"
TEX = {
    metric: rf"$\nu_\mathrm{{{'g' if metric == 'gen' else metric}}}$" for metric in PAPER_METRICS
}
AXIS = {metric: f"{TEX[metric]} ({METRICS[metric].unit})" for metric in PAPER_METRICS}


class NotebookFigure(Figure):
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
    count: int = 1, width: float = 4.0, height: float = 3.3, rows: int = 1, **options: bool
) -> tuple[NotebookFigure, list[Axes]]:
    """Rows of `count` axes in the project's style."""
    figure = NotebookFigure(figsize=(count * width, rows * height), layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False, **options).flat)  # type: ignore[call-overload]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes
