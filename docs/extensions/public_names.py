"""Give each name in docs/reference.md a page made from its docstrings, and link its mentions."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from docutils import nodes
from jinja2 import Environment, FileSystemLoader
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
_ROWS = re.findall(
    r"^\| `(adhmm_\S+)` \|(.*?)\|", (DOCS / "reference.md").read_text("utf-8"), re.MULTILINE
)
NAMES = {module: re.findall(r"`(\w+)`", names) for module, names in _ROWS}
# Out of context, these two are more often a method and an adjective.
_AMBIGUOUS = ("fit", "constant")
_MODULE_OF = {name: module for module in NAMES for name in NAMES[module] if name not in _AMBIGUOUS}


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_modules)
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}


def _write_pages(app: Sphinx) -> None:
    loader = FileSystemLoader(DOCS / "templates")
    templates = Environment(loader=loader, trim_blocks=True, lstrip_blocks=True)
    folder = DOCS / "generated/reference"
    folder.mkdir(parents=True, exist_ok=True)
    for module, names in NAMES.items():
        text = templates.get_template("module.jinja").render(module=module, names=names)
        (folder / f"{module}.rst").write_text(text, "utf-8")
        for name in names:
            value = getattr(import_module(module), name)
            members = _members(value) if inspect.isclass(value) else None
            template = templates.get_template("name.jinja")
            text = template.render(module=module, name=name, members=members)
            (folder / f"{module}.{name}.rst").write_text(text, "utf-8")


def _members(value: type) -> dict[str, str]:
    """Tell whether each public member that a class defines is a method or a property."""
    found = {}
    for name, member in vars(value).items():
        # scikit-learn generates the set_*_request methods.
        if (name.startswith("_") and name != "__call__") or name.endswith("_request"):
            continue
        if isinstance(member, property):
            found[name] = "property"
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            found[name] = "method"
    return found


def _list_modules(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "reference":
        pages = "".join(f"generated/reference/{module}\n" for module in NAMES)
        source[0] = source[0].replace("\n## ", f"\n```{{toctree}}\n:hidden:\n{pages}```\n\n## ", 1)


def _link_names(app: Sphinx, page: nodes.document) -> None:
    """Link each public name that stands alone as code, in the manual and in the docstrings."""
    for code in list(page.findall(nodes.literal)):
        text = code.astext()
        module = _MODULE_OF.get(text.partition(".")[0])
        if module is None and text not in NAMES:
            continue
        target = f"{module}.{text}" if module else text
        if isinstance(code.parent, pending_xref):
            code.parent["reftarget"] = target
        elif not isinstance(code.parent, nodes.title | nodes.reference | nodes.inline):
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj")
            link["reftarget"] = target
            code.replace_self(link)
