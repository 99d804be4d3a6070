"""Text for the user that keeps its parts, so that no code ever has to read it.

The command shows a message's options as flags, and Dask renumbers its rows.
"""

from ast import literal_eval
from collections.abc import Callable, Sequence
from string import Formatter
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """A keyword argument that a message names, with a value if it suggests or quotes one."""

    name: str
    value: Any = ...

    def __str__(self) -> str:
        return f"{self.name}=" if self.value is ... else f"{self.name}={self.value!r}"


class Rows(NamedTuple):
    """Rows that a message names: lines of a file from 1, or positions from 0."""

    numbers: tuple[int, ...]
    noun: str = "row"

    def __str__(self) -> str:
        return f"{self.noun}{'s' * (len(self.numbers) > 1)} {some(self.numbers)}"


class Message(str):
    """A sentence or two, made from a template as by `str.format`.

    In the template, ``{tz=}`` and ``{tz='UTC'}`` stand for an `Option`. A field may be an
    `Option`, `Rows` or another message. Users' text always goes in a field, never in the template.
    """

    kind: str
    template: str
    fields: dict[str, Any]

    def __new__(cls, kind: str, template: str, /, **fields: Any) -> Self:
        """Fill in the template as a Python user should see it."""
        self = super().__new__(cls, "".join(map(str, _parts(template, fields))))
        self.kind, self.template, self.fields = kind, template, fields
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.kind, self.template), self.fields

    @property
    def parts(self) -> list[Any]:
        """The pieces of text, options, rows and inner messages, in order."""
        return _parts(self.template, self.fields)

    @property
    def rows(self) -> tuple[int, ...]:
        """Every row that it names."""
        return tuple(n for part in self.parts if isinstance(part, Rows) for n in part.numbers)

    @property
    def options(self) -> tuple[str, ...]:
        """The name of every option that it mentions."""
        return tuple(part.name for part in self.parts if isinstance(part, Option))

    def renumbered(self, number: Callable[[int], int]) -> "Message":
        """Give the same message about the same rows, under other numbers."""
        fields = {
            name: rows._replace(numbers=tuple(map(number, rows.numbers)))
            for name, rows in self.fields.items()
            if isinstance(rows, Rows)
        }
        return Message(self.kind, self.template, **self.fields | fields)


def _parts(template: str, fields: dict[str, Any]) -> list[Any]:
    parts: list[Any] = []
    for text, field, spec, conversion in Formatter().parse(template):
        name, is_option, value = (field or "").partition("=")
        parts.append(text)
        if is_option:
            parts.append(Option(name, literal_eval(value) if value else ...))
        elif name:
            part = repr(fields[name]) if conversion else fields[name]
            parts.append(format(part, spec) if spec else part)
    return parts


def some(items: Sequence[Any], limit: int = 5) -> str:
    """List the first few items for a message, and count the rest."""
    shown = ", ".join(quote(item) for item in items[:limit])
    return f"{shown} and {len(items) - limit:,} more" if len(items) > limit else shown


def quote(value: Any) -> str:
    """Show a user's value in a message: on one line, and not too long."""
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def count(number: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
