"""How `make site` turns the README, the verdict, the notebooks and these pages into a site."""

import re
import shutil
from pathlib import Path
from typing import Any

from jupyter_server_mathjax.app import STATIC_ASSETS_PATH

TOP = Path(__file__).parents[1]
GUIDES = (
    "teaching",
    "paper",
    "cli",
    "api",
    "formats",
    "certificates",
    "proofs",
    "ac",
    "training",
    "hardening",
)
CHAPTERS = {
    "The course": ["notebooks/*"],
    "The results": ["results/README"],
    "The manual": [f"docs/{name}" for name in (*GUIDES, "performance", "architecture")],
    "The checker": ["checker/SPEC"],
    "Upgrading": ["CHANGELOG"],
}

project = html_title = "opfcert"
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "results/README.md",
    "docs/*.md",
    "checker/SPEC.md",
    "notebooks/*.ipynb",
]
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` stores the outputs
nb_render_markdown_format = "myst"  # outputs hold tables and formulas
nb_merge_streams = True
nb_output_folder = str(TOP / ".venv" / "site" / "pictures")
highlight_language = "none"
smartquotes = False  # or an option's two hyphens become a dash

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = [str(STATIC_ASSETS_PATH), "site.css"]  # so the site needs no network
html_css_files = ["site.css"]
mathjax_path = "MathJax.js?config=TeX-AMS-MML_HTMLorMML-full"  # version 2, with only this font:
mathjax2_config = {"HTML-CSS": {"fonts": ["STIX-Web"], "imageFont": None, "scale": 92}}
myst_update_mathjax = False  # those settings are for later versions


def _handouts() -> str:
    """A section that offers them. `make site` has put them beside the pages."""
    names = sorted(path.name for path in (TOP / "notebooks").glob("*.ipynb"))
    links = [f'- <a href="handouts/{name}" download>{name}</a>' for name in names]
    return "\n".join(["\n## Handouts\n", "The notebooks without their solutions:\n", *links, ""])


def _for_the_site(_: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _handouts()
        for caption, pages in CHAPTERS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"
    source[0] = re.sub(r"\[tables/\]\((.*?)\)", r"`results/\1/`", source[0])  # a folder is no page


def _start_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Any) -> None:
    app.connect("source-read", _for_the_site)
    app.connect("build-finished", _start_page)
