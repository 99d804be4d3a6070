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
    app.connect("doctree-read", _link_types)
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
    """Put the modules' pages into the navigation, before the first section of the reference."""
    if name == "reference":
        pages = [f"{module.split('.')[-1]} <generated/reference/{module}>" for module in NAMES]
        toctree = "\n".join(["```{toctree}", ":hidden:", *pages, "```"])
        source[0] = source[0].replace("\n## ", f"\n{toctree}\n\n## ", 1)


def _link_names(app: Sphinx, page: nodes.document) -> None:
    """Link each public name that stands alone as code, in the manual and in the docstrings."""
    is_reference, owner = app.env.docname == "reference", None
    for code in list(page.findall(nodes.literal)):
        target = _full_name(code.astext())
        if is_reference and isinstance(cell := code.parent.parent, nodes.entry):
            # The first column of these tables says whose the other names are.
            if cell is cell.parent[0]:
                owner = target
            else:
                target = f"{owner}.{code.astext()}"
        if target and isinstance(code.parent, pending_xref):
            code.parent["reftarget"] = target
        elif target and isinstance(code.parent, nodes.paragraph):
            code.replace_self(_link(code.deepcopy(), target))


def _link_types(app: Sphinx, page: nodes.document) -> None:
    """Link the type of an argument or a result, if it begins with a public class."""
    for node in list(page.findall(lambda node: isinstance(node, nodes.term | nodes.classifier))):
        if node.children and isinstance(text := node[0], nodes.Text):
            name = re.split(r"[ ,]", text)[0]
            if target := _full_name(name):
                node[:1] = [_link(nodes.Text(name), target), nodes.Text(text.removeprefix(name))]


def _link(label: nodes.Node, target: str) -> pending_xref:
    return pending_xref("", label, refdomain="py", reftype="obj", reftarget=target)


def _full_name(text: str) -> str | None:
    """Give the dotted name of a public module, function, class or method, if the text is one."""
    if text in NAMES:
        return text
    module = _MODULE_OF.get(text.partition(".")[0])
    return f"{module}.{text}" if module else None
