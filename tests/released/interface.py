"""Describe the public interface: the names in docs/reference.md, and the command's flags."""

import argparse
import importlib
import inspect
import re
from contextlib import suppress
from pathlib import Path
from unittest import mock

from adhmm_sklearn import cli

REFERENCE = Path(__file__).parents[2] / "docs/reference.md"


def signatures():
    """Map each public name, and each public member of a class, to its parameters."""
    found = {}
    for module, names in re.findall(r"^\| `(adhmm_\S+)` \|(.*?)\|", REFERENCE.read_text(), re.M):
        for name in re.findall(r"`(\w+)`", names):
            value = getattr(importlib.import_module(module), name)
            found[f"{module}:{name}"] = parameters(value)
            for member in _own_members(value):
                found[f"{module}:{name}.{member}"] = parameters(getattr(value, member))
    return found


def look_up(path):
    module, _, names = path.partition(":")
    value = importlib.import_module(module)
    for name in names.split("."):
        value = getattr(value, name)
    return value


def parameters(value):
    """Write each parameter as its kind, its name and its default."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return []
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(value).parameters.values()
    ]


def flags():
    """Map each argument of each subcommand to how it is parsed."""
    found, add_argument = {}, argparse._ActionsContainer.add_argument
    add_parser, command = argparse._SubParsersAction.add_parser, ["adhmm"]

    def record(container, *args, **kwargs):
        action = add_argument(container, *args, **kwargs)
        if action.dest != "help":
            found[f"{command[-1]} {args[0]}"] = {
                "takes a value": action.nargs != 0,
                "required": action.required,
                "choices": sorted(action.choices or []),
            }
        return action

    def enter(subparsers, name, **kwargs):
        command.append(name)
        return add_parser(subparsers, name, **kwargs)

    with (
        mock.patch.object(argparse._ActionsContainer, "add_argument", record),
        mock.patch.object(argparse._SubParsersAction, "add_parser", enter),
        suppress(SystemExit),
    ):
        cli.main(["--version"])
    return found


def _own_members(value):
    classes = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("adhmm_sklearn")]
    names = {name for each in classes for name in vars(each) if not name.startswith("_")}
    # scikit-learn generates the set_*_request methods from the other signatures.
    return sorted(name for name in names if not name.endswith("_request"))
