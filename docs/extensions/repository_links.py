"""Make the relative links of the Markdown files work on the site as they do in the repository.

The README is the front page, and an example leads to its page in the gallery. Any other
file outside docs/ that a link leads to gets a page under generated/files.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
ROOT = DOCS.parent
README = ROOT / "README.md"
FILES = DOCS / "generated/files"

# A link's target, without its anchor. Code blocks are matched too, so that they can be skipped.
_LINK = re.compile(r"^```.*?^```|(?<=\]\()(?![a-z]+:)(?P<target>[^)#\s]+)", re.M | re.S)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _read_page)
    return {"parallel_read_safe": True}


def _write_pages(app: Sphinx) -> None:
    """Follow the links from the README and the docs, and give a page to each file that needs it."""
    pending, seen = [README, *DOCS.glob("*.md")], set()
    while pending:
        file = pending.pop()
        if file in seen or not file.is_file():
            continue
        seen.add(file)
        if file.suffix == ".md":
            matches = _LINK.finditer(file.read_text("utf-8"))
            pending += [(file.parent / m["target"]).resolve() for m in matches if m["target"]]
        page = _page_of(file)
        if page.is_relative_to(FILES):
            page.parent.mkdir(parents=True, exist_ok=True)
            page.write_text("---\norphan: true\n---\n" + _show(file, page), "utf-8")


def _read_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = DOCS / f"{name}.md"
    if page.parent == DOCS:
        source[0] = _relink(source[0], DOCS, page)
    if name == "index":
        navigation = source[0][source[0].index("```{toctree}") :]
        source[0] = f"{_show(README, page)}\n{navigation}"


def _page_of(file: Path) -> Path:
    """Give the source of the page, or the picture, that stands for a file of the repository."""
    if file == README:
        return DOCS / "index.md"
    if file == ROOT / "examples":
        return DOCS / "generated/gallery/index.rst"
    if file.match("examples/*.py"):
        return DOCS / "generated/gallery" / f"{file.stem}.rst"
    if file.is_relative_to(DOCS) or file.suffix in (".png", ".svg"):
        return file
    return FILES / f"{file.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def _show(file: Path, page: Path) -> str:
    """Write the Markdown that shows a file on that page."""
    text = file.read_text("utf-8")
    if file.suffix == ".md":
        return _relink(text, file.parent, page)
    language = "python" if file.suffix == ".py" else "text"
    return f"# `{file.relative_to(ROOT).as_posix()}`\n\n````{language}\n{text}````\n"


def _relink(text: str, folder: Path, page: Path) -> str:
    """Rewrite the links of a text from that folder, for use on that page."""

    def rewrite(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = _page_of((folder / match["target"]).resolve())
        return Path(os.path.relpath(target, page.parent)).as_posix()

    return _LINK.sub(rewrite, text)
