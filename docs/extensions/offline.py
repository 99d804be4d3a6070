"""Warn of a page that would load a script, a style or a picture from the network."""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

_REMOTE = re.compile(
    r"""(?:\ssrc=|<link[^>]*\shref=|url\(|@import )["']?((?:https?:)?//[^"')>]+)"""
)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("build-finished", _check_pages)
    return {"parallel_read_safe": True}


def _check_pages(app: Sphinx, error: Exception | None) -> None:
    site = Path(app.outdir)
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        for address in _REMOTE.findall(file.read_text("utf-8")):
            getLogger(__name__).warning("%s loads %s from the network.", file, address)
