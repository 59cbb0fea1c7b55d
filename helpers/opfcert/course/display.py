"""Show source code and sliders in a notebook."""

import inspect
import io
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
import numpy as np
from IPython.display import Markdown, display
from matplotlib.image import imread, imsave

from opfcert.pictures.style import NotebookFigure


def show(*definitions: Any) -> Markdown:
    """The source of these functions or classes, as it will run."""
    code = "\n\n".join(map(inspect.getsource, definitions))
    return Markdown(f"```python\n{code}```")


def _stacked(pictures: Sequence[bytes]) -> bytes:
    """One picture with all of these, each below the last."""
    stream = io.BytesIO()
    imsave(stream, np.vstack([imread(io.BytesIO(picture)) for picture in pictures]))
    return stream.getvalue()


def slider(
    draw: Callable[[float], NotebookFigure],
    name: str,
    values: Sequence[float],
    start: float,
    stills: Sequence[float] = (),
) -> None:
    """A figure that follows a slider from `start`.

    Without a running kernel, a reader sees the figure at each of the `stills` instead.
    """
    stills = stills or [start]
    drawn = {value: draw(value)._repr_png_() for value in {start, *stills}}
    picture = ipywidgets.Image(
        value=drawn[start], layout={"max_width": "100%", "align_self": "flex-start"}
    )
    options = [(f"{value:g}", value) for value in values]
    handle = ipywidgets.SelectionSlider(
        options=options,
        value=start,
        description=name,
        continuous_update=False,
        style={"description_width": "initial"},
    )
    handle.observe(lambda moved: setattr(picture, "value", draw(moved.new)._repr_png_()), "value")
    view = {"model_id": ipywidgets.VBox([handle, picture]).model_id}
    view |= {"version_major": 2, "version_minor": 0}
    still = _stacked([drawn[value] for value in stills])
    text = f"A figure with a slider for {name}, at {', '.join(f'{value:g}' for value in stills)}"
    live = {"application/vnd.jupyter.widget-view+json": view}
    display(live | {"image/png": still, "text/plain": text}, raw=True)
