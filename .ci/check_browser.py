"""Open notebooks in JupyterLab in headless Chromium, and fail on what a reader would stumble over.

    python .ci/check_browser.py NOTEBOOKS SCREENSHOTS

It first opens a notebook that has one fault of each kind, to show that each would be noticed.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from playwright.sync_api import Page, sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
MISSING = """Chromium was not found. Install it, or set CHROMIUM to its path.
  Debian:  sudo apt-get install chromium
  Ubuntu:  sudo snap install chromium
  macOS:   brew install --cask chromium"""
SETTINGS = {
    "notebook-extension/tracker": {"windowingMode": "none", "autoStartDefaultKernel": True},
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
}
KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
WIDTH = 1200

# Each returns a short text for each fault of its kind in the notebook.
FAULTS = {
    "math error": """book => [...book.querySelectorAll(
        'mjx-merror, [data-mjx-error], mjx-mtext[style*="color: red"]')]
        .map(node => node.closest('mjx-container').textContent)""",
    # In a formula, words are \\text. Many single italic letters in a row were meant as prose.
    "prose set as math": """book => [...book.querySelectorAll('mjx-math')].filter(math =>
        [...math.querySelectorAll('mjx-mi')].some(letter => {
            let run = 0;
            for (; letter?.tagName == 'MJX-MI'; letter = letter.nextElementSibling) run++;
            return run >= 6;
        })).map(math => math.closest('p, li, td, th, div').textContent)""",
    "math left as text": """book => [...book.querySelectorAll('.jp-RenderedMarkdown')]
        .flatMap(part => {
        const copy = part.cloneNode(true);
        copy.querySelectorAll('mjx-container, pre, code').forEach(node => node.remove());
        return copy.textContent.match(/.{0,30}(\\$|\\\\[a-z]+).{0,30}/g) ?? [];
    })""",
    "error output": """book => [...book.querySelectorAll(
        '[data-mime-type="application/vnd.jupyter.stderr"], .jupyter-widgets-error-widget')]
        .map(node => node.textContent)""",
}


def faulty_notebook() -> nbformat.NotebookNode:
    error = new_output("error", ename="ValueError", evalue="planted", traceback=["planted"])
    texts = (r"$\frac{1}{2}^^3$", "From 10 $/MWh, behind a line, to 30 $/MWh.", r"$\nu is open")
    cells = [*map(new_markdown_cell, texts), new_code_cell("", outputs=[error])]
    return new_notebook(cells=cells, metadata=KERNEL)


def slider_notebook() -> nbformat.NotebookNode:
    code = "from opfcert.course import slider\nfrom opfcert.report.figures import panels\n"
    code += "slider(lambda width: panels(width=width)[0], 'width', [2, 4], 2)"
    return new_notebook(cells=[new_code_cell(code)], metadata=KERNEL)


@contextmanager
def jupyter_lab(folder: Path) -> Iterator[str]:
    """A server for this folder on loopback, with settings of its own. Yields a page's address."""
    for name, values in SETTINGS.items():
        path = folder / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(values))
    private = {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    private["JUPYTERLAB_SETTINGS_DIR"] = str(folder / "settings")
    private["JUPYTERLAB_WORKSPACES_DIR"] = str(folder / "workspaces")
    private["JUPYTER_TOKEN"] = token = secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1", "--allow-root"]
    command += ["--LabApp.extension_manager=readonly", f"--ServerApp.root_dir={folder}"]
    with (folder / "server.log").open("w") as log:
        server = subprocess.Popen(command, env=os.environ | private, stdout=log, stderr=log)
    try:
        while not (
            files := [p for p in folder.glob("RUNTIME/jpserver-*.html") if p.stat().st_size]
        ):
            if server.poll() is not None:
                sys.exit(f"JupyterLab did not start:\n{(folder / 'server.log').read_text()}")
            time.sleep(0.2)
        (about,) = files[0].parent.glob("jpserver-*.json")
        yield f"{json.loads(about.read_text())['url']}doc/tree/{{}}?reset&token={token}"
    finally:
        server.terminate()
        server.wait()


def open_notebook(page: Page, address: str, path: Path) -> None:
    """Wait until every cell is drawn and the page has stopped changing."""
    page.set_viewport_size({"width": WIDTH, "height": 2000})
    page.goto(address.format(path.name))
    cells = len(nbformat.read(path, 4).cells)
    page.wait_for_function(f"document.querySelectorAll('.jp-Notebook .jp-Cell').length >= {cells}")
    page.wait_for_selector("#jupyterlab-splash", state="detached")
    before = None
    while (now := page.locator(".jp-Notebook").evaluate("book => book.innerHTML.length")) != before:
        before = now
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        height = page.locator(".jp-Notebook .jp-Cell").last.bounding_box()
        page.set_viewport_size(
            {"width": WIDTH, "height": int(height["y"] + height["height"]) + 200}
        )
        page.wait_for_timeout(1500)


def faults(page: Page) -> dict[str, list[str]]:
    book = page.locator(".jp-Notebook")
    return {kind: found for kind, script in FAULTS.items() if (found := book.evaluate(script))}


def move_a_slider(page: Page) -> None:
    """Run its cell, move it, and wait for the wider picture."""
    page.set_viewport_size({"width": WIDTH, "height": 900})
    page.get_by_text("| Idle").wait_for()
    page.locator(".jp-Notebook .cm-content").click()
    page.keyboard.press("Control+Enter")
    page.locator(".noUi-handle").press("ArrowRight")
    page.wait_for_function("document.querySelector('.widget-image').naturalWidth > 300")


def chromium() -> str:
    on_path = next(filter(None, map(shutil.which, BROWSERS)), None)
    return os.environ.get("CHROMIUM") or on_path or sys.exit(MISSING)


def main(source: Path, screenshots: Path) -> int:
    browser_path = chromium()
    if not (notebooks := sorted(source.glob("*.ipynb"))):
        sys.exit(f"{source} holds no notebooks")
    screenshots.mkdir(parents=True, exist_ok=True)
    failed = False
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folder = Path(name)
        nbformat.write(faulty_notebook(), folder / "faulty.ipynb")
        nbformat.write(slider_notebook(), folder / "slider.ipynb")
        with jupyter_lab(folder) as address:
            page = playwright.chromium.launch(executable_path=browser_path).new_page()
            page.set_default_timeout(180_000)
            open_notebook(page, address, folder / "faulty.ipynb")
            if missed := set(FAULTS) - set(faults(page)):
                sys.exit(f"The check is blind to planted faults: {', '.join(sorted(missed))}")
            for path in notebooks:
                open_notebook(page, address, Path(shutil.copy(path, folder)))
                page.locator(".jp-Notebook").screenshot(path=screenshots / f"{path.stem}.png")
                found = faults(page)
                print(
                    f"{path.name}: {page.locator('mjx-container').count()} formulas", found or "ok"
                )
                failed |= bool(found)
            open_notebook(page, address, folder / "slider.ipynb")
            move_a_slider(page)
            print(f"A slider moves its picture. The screenshots are in {screenshots}.")
    return failed


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
