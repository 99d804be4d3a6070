"""The error for bad input, which carries its message as data."""

from typing import Any

from adhmm_sklearn.messages.text import Message, Option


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
