"""Text and errors for the user that keep their parts, so that no code has to read them.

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
    bare: bool = False  # written without "=", as in "step must be ..."

    def __str__(self) -> str:
        return self.name + "=" * (not self.bare) + ("" if self.value is ... else repr(self.value))


class Rows(NamedTuple):
    """Rows that a message names: lines of a file from 1, or positions from 0."""

    numbers: tuple[int, ...]
    noun: str = "row"
    of: str = ""  # the table that has them, such as "windows", if it is not the log
    n_unlisted: int = 0  # further rows, whose numbers were not kept

    def __str__(self) -> str:
        listed = some(self.numbers, n_unlisted=self.n_unlisted)
        text = f"{self.noun}{'s' * (len(self.numbers) > 1)} {listed}"
        return f"{text} of {self.of}" if self.of else text


class Message(str):
    """A sentence or two, made from a template as by `str.format`.

    In the template, ``{tz=}`` and ``{tz='UTC'}`` stand for an `Option`. A field may be an
    `Option`, `Rows` or another message. Users' text always goes in a field, never in the template.
    """

    kind: str
    template: str
    fields: dict[str, Any]
    parts: list[Any]  # the pieces of text, options, rows and inner messages, in order

    def __new__(cls, kind: str, template: str, /, **fields: Any) -> Self:
        """Fill in the template as a Python user should see it."""
        parts = _parts(template, fields)
        self = super().__new__(cls, "".join(map(str, parts)))
        self.kind, self.template, self.fields, self.parts = kind, template, fields, parts
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.kind, self.template), self.fields

    @property
    def rows(self) -> tuple[int, ...]:
        """Every row of the log that it names."""
        return tuple(n for rows in self._all(Rows) if not rows.of for n in rows.numbers)

    @property
    def options(self) -> tuple[str, ...]:
        """The name of every option that it mentions."""
        return tuple(option.name for option in self._all(Option))

    def with_fields(self, /, **fields: Any) -> "Message":
        """Give the same message with some fields replaced or added."""
        return Message(self.kind, self.template, **self.fields | fields)

    def rewritten(self, change: Callable[[Any], Any]) -> "Message":
        """Apply a function to each of its fields, and to those of the messages in it."""
        fields = {
            name: field.rewritten(change) if isinstance(field, Message) else change(field)
            for name, field in self.fields.items()
        }
        return self.with_fields(**fields)

    def renumbered(self, number: Callable[[int], int]) -> "Message":
        """Give the same message about the same rows of the log, under other numbers."""

        def change(field: Any) -> Any:
            is_logs = isinstance(field, Rows) and not field.of
            return field._replace(numbers=tuple(map(number, field.numbers))) if is_logs else field

        return self.rewritten(change)

    def _all(self, cls: type) -> list[Any]:
        nested = (part._all(cls) if isinstance(part, Message) else [part] for part in self.parts)
        return [part for parts in nested for part in parts if isinstance(part, cls)]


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


def some(items: Sequence[Any], limit: int = 5, n_unlisted: int = 0) -> str:
    """List the first few items for a message, and count the rest."""
    shown = ", ".join(quote(item) for item in items[:limit])
    n_more = max(len(items) - limit, 0) + n_unlisted
    return f"{shown} and {n_more:,} more" if n_more else shown


def quote(value: Any) -> str:
    """Show a user's value in a message: on one line, and not too long."""
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def count(number: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


class InputError(ValueError):
    """A `ValueError` whose `message` has a kind, rows and options. See `Message`."""

    def __init__(self, kind: str, template: str, /, **fields: Any) -> None:
        self.message = Message(kind, template, **fields)
        super().__init__(self.message)

    @classmethod
    def of(cls, message: Message) -> "InputError":
        """Make the error that says a message."""
        return cls(message.kind, message.template, **message.fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.message,)


def invalid_option(name: str, requirement: str, value: Any) -> InputError:
    """Make the error for an option whose value is not what it must be."""
    text, option = "{option} must be {rule}; got {got:.200}.", Option(name, bare=True)
    return InputError("invalid_option", text, option=option, rule=requirement, got=repr(value))


def message_of(problem: BaseException) -> str:
    """Give the `Message` of an error or a warning or, if it has none, its text."""
    first = next(iter(problem.args), None)
    return first if isinstance(first, Message) else str(problem) or type(problem).__name__
