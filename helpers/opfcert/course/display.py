"""Show source code and sliders in a notebook."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
from IPython.display import Markdown, display

from opfcert.pictures.style import NotebookFigure


def show(*definitions: Any) -> Markdown:
    """The source of these functions or classes, as it will run."""
    code = "\n\n".join(map(inspect.getsource, definitions))
    return Markdown(f"```python\n{code}```")


def slider(
    draw: Callable[[float], NotebookFigure], name: str, values: Sequence[float], start: float
) -> None:
    """A figure that follows a slider. Without a running kernel, a reader sees it at `start`."""
    still = draw(start)._repr_png_()
    picture = ipywidgets.Image(
        value=still, layout={"max_width": "100%", "align_self": "flex-start"}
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
    text = f"A figure with a slider for {name}, at {start:g}"
    live = {"application/vnd.jupyter.widget-view+json": view}
    display(live | {"image/png": still, "text/plain": text}, raw=True)
