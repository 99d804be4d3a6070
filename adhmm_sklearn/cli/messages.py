"""The library's errors and warnings, in the command's words."""

import html
import re
import shlex
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from adhmm_sklearn.cli.arguments import BINNING, SUMMARISING
from adhmm_sklearn.cli.reading import READING
from adhmm_sklearn.io import SIDE_COLUMNS
from adhmm_sklearn.messages.text import Message, Option, message_of


def with_flags(message: str) -> str:
    """Put a message on one printable line, with flags in the place of its options."""
    line = " ".join(_render(message).splitlines())
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def _render(part: object) -> str:
    match part:
        case Message(kind="not_converged"):  # the command has no flag for the remedies
            return f"The fit did not converge in {part.fields['n_iter']} iterations."
        case Message(kind="unknown_subjects"):
            who = f"There is no model for the subjects {part.fields['subjects']}."
            return f"{who} Pass --add-subjects, or fit with --pooled, whose one model serves all."
        case Message():
            return "".join(map(_render, part.parts))
        case Option("subject", None):
            return "--no-subject"
        case Option("dayfirst", bool(dayfirst)):
            return "--dayfirst" if dayfirst else "--monthfirst"
        case Option("time", tuple()):
            return "--date COL --time COL"
        case Option("header", False):
            return "--no-header"
        case Option("where"):
            return "--where COL=VALUE"
        case Option(name, names) if name.removesuffix("_columns") in SIDE_COLUMNS:
            pairs = (
                ",".join(f"{k}={v}" for k, v in names.items()) if isinstance(names, dict) else ""
            )
            return f"--{name.replace('_', '-')} {pairs and shlex.quote(pairs)}".strip()
        case Option(name, zone) if name.removesuffix("_tz") in SIDE_COLUMNS:
            return f"--{name.replace('_', '-')}" + ("" if zone is ... else f" {shlex.quote(zone)}")
        case Option("away"):
            return "--away"
        case Option("by"):
            return "--flows-by"
        case Option("check"):
            return "--no-check"
        case Option(name, value) if name in (*READING, *BINNING, *SUMMARISING, "pooling", "period"):
            flag = "--" + name.replace("_", "-")
            text = "none" if value is None else shlex.quote(str(value))
            return flag if value is ... else f"{flag} {text}"
    return str(part)


def explain(error: BaseException) -> str:
    """Say in one line why the command stopped."""
    match error:
        case KeyboardInterrupt():
            return "Interrupted."
        case MemoryError():
            return "Out of memory. Try a longer --step, a lower --max-places or fewer --jobs."
        case OSError(filename=name, strerror=reason) if reason:
            return f"{reason}: {str(name)!r}." if name else f"{reason}."
        case ValueError() | OSError() | ImportError():
            return with_flags(message_of(error))
    return with_flags(f"Unexpected {error!r}. Run with --traceback, and report this as a bug.")


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the block's warnings to the notes, each once, but for those meant for programmers.

    A note is a `Message` in the command's words, of the warning's kind.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield
    for warning in caught:
        message = message_of(cast(Warning, warning.message))
        # Some libraries derive their deprecations from UserWarning.
        said = " ".join([message, *(each.__name__ for each in warning.category.__mro__)])
        if not isinstance(message, Message) and re.search("(?i)deprecat|FutureWarning", said):
            continue
        kind = message.kind if isinstance(message, Message) else "unknown"
        if (note := Message(kind, "{text}", text=with_flags(message))) not in notes:
            notes.append(note)


class ReportGuard:
    """Runs the steps of the report until one fails. `failure` then says why."""

    def __init__(self, show_traceback: bool) -> None:
        self.show_traceback = show_traceback
        self.failure: str | None = None

    def attempt(self, step: Callable[..., Any], *args: Any) -> Any:
        """Give a step's result, or None if it or an earlier one failed."""
        if self.failure:
            return None
        try:
            return step(*args)
        except Exception as error:
            if self.show_traceback:
                traceback.print_exc()
            self.failure = f"The report failed, but the other files are whole. {explain(error)}"
            return None


def bare_page(notes: list[str]) -> str:
    """Write the notes alone, so that no earlier run's report stays beside the new tables."""
    paragraphs = "".join(f"<p>{html.escape(note)}</p>\n" for note in notes)
    return f'<!doctype html>\n<meta charset="utf-8">\n<title>No report</title>\n{paragraphs}'
