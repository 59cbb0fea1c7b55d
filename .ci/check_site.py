"""Open each page of the site in headless Chromium with no network, and fail on what is broken.

    python .ci/check_site.py SITE SCREENSHOTS

It first opens a page that has one fault of each kind, to show that each would be noticed.
"""

import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

from check_browser import chromium
from playwright.sync_api import Page, Route, sync_playwright

# Each returns a short text for each fault of its kind on the page.
FAULTS = {
    "math error": """page => [...page.querySelectorAll('.math.notranslate')].filter(math =>
        !math.querySelector('.MathJax') ||
        math.querySelector('.merror, .noError, .MathJax_Error, [style*="color: red"]'))
        .map(math => math.textContent)""",
    "markup left as text": r"""page => {
        const copy = page.cloneNode(true), markup = /.{0,30}(\$(?!\/h)|\\[a-z]+|\| ---|```|\*\*)/g;
        copy.querySelectorAll('.math, pre, code').forEach(node => node.remove());
        return copy.textContent.match(markup) ?? [];
    }""",
    "cut off": """page => [...page.querySelectorAll('pre, .math-wrapper, .table-wrapper, .output')]
        .filter(part => part.scrollWidth > part.clientWidth + 2)
        .map(part => part.textContent.slice(0, 60))""",
    "missing picture": """page => [...page.querySelectorAll('img')]
        .filter(picture => !picture.naturalWidth).map(picture => picture.src)""",
}
PLANTED = r"""<span class="math notranslate">\(\frac1^^2\)</span> $x$ <img src="none.png">
<div class="table-wrapper"><p style="width: 200em">wide</p></div>
<a href="index.html#nowhere">link</a> <script src="https://site.invalid/script.js"></script>"""


def leads_somewhere(address: str) -> bool:
    """Links to other sites cannot be followed here."""
    parts = urlsplit(address)
    if parts.scheme != "file":
        return True
    path, anchor = Path(unquote(parts.path)), unquote(parts.fragment)
    return path.is_file() and (not anchor or f'id="{anchor}"' in path.read_text())


def faults(page: Page, path: Path) -> dict[str, list[str]]:
    outside = []

    def refuse(route: Route) -> None:
        outside.append(route.request.url)
        route.abort()

    page.route(lambda address: not address.startswith("file:"), refuse)
    page.goto(path.resolve().as_uri())
    page.evaluate("document.querySelectorAll('article details').forEach(part => part.open = true)")
    page.evaluate("new Promise(done => window.MathJax?.Hub ? MathJax.Hub.Queue(done) : done())")
    page.unroute_all()
    found = {kind: page.locator("article").evaluate(script) for kind, script in FAULTS.items()}
    links = page.locator("a[href]").evaluate_all("links => links.map(link => link.href)")
    found["broken link"] = [link for link in set(links) if not leads_somewhere(link)]
    found["needs the network"] = outside
    return found


def main(site: Path, screenshots: Path) -> int:
    if not (pages := sorted(site.glob("[!_]*/*.html"))):
        sys.exit(f"{site} holds no pages")
    screenshots.mkdir(parents=True, exist_ok=True)
    failed = False
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium())
        page = browser.new_page(offline=True, viewport={"width": 1400, "height": 1000})
        text, faulty = (site / "index.html").read_text(), Path(folder, "faulty.html")
        text = text.replace("<head>", f'<head><base href="{site.resolve().as_uri()}/index.html">')
        faulty.write_text(text.replace("</article>", f"{PLANTED}</article>"))
        if missed := [kind for kind, found in faults(page, faulty).items() if not found]:
            sys.exit(f"The check is blind to planted faults: {', '.join(missed)}")
        for path in (site / "index.html", site / "CHANGELOG.html", *pages):
            found = {kind: each[:3] for kind, each in faults(page, path).items() if each}
            page.screenshot(path=screenshots / f"{path.stem}.png", full_page=True)
            counts = (page.locator(f"article {part}").count() for part in (".MathJax", "img"))
            print(path.relative_to(site), "{} formulas, {} pictures".format(*counts), found or "ok")
            failed |= bool(found)
    return failed


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
