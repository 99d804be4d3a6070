"""The library's errors and warnings, in the command's words."""

import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from adhmm_sklearn.cli.arguments import BINNING, READING

_NAMES = "|".join((*READING, *BINNING))
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Quoted text is the user's, and is matched only to be left alone.
_KEYWORD = re.compile(
    rf"(?<!\w)(?:{_QUOTED})"
    rf"|(?<![\w-])(?P<name>{_NAMES})=(?P<value>{_QUOTED}|True|False|None|\([^)]*\))?"
    rf"|^(?P<leading>{_NAMES})(?= must| is not)"
)
_SWITCHES = {
    "subject=None": "--no-subject",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "dayfirst=": "--dayfirst, --monthfirst",
}
# Remedies that only Python offers.
_PYTHON_ONLY = re.compile(r" Raise n_iter or tol[^.]*\.| to tol=\S+| n_iter=")


def with_flags(message: str) -> str:
    """Put a message on one line, with flags in the place of keywords."""
    message = _PYTHON_ONLY.sub(lambda found: " " * found[0].endswith("="), message)
    message = _KEYWORD.sub(_flag, " ".join(message.splitlines()))
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)


def _flag(found: re.Match[str]) -> str:
    name, value = found["name"] or found["leading"], found["value"]
    if name is None or found[0] in _SWITCHES:
        return _SWITCHES.get(found[0], found[0])
    flag = "--" + name.replace("_", "-")
    if value is None:
        return flag
    if value.startswith("("):
        return "--date COL --time COL"
    return f"{flag} {shlex.quote(value[1:-1])}"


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
            return with_flags(str(error))
    return with_flags(f"Unexpected {error!r}. Run with --traceback, and report this as a bug.")


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the block's warnings to the notes, each once, but for those meant for programmers."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield
    for warning in caught:
        note = with_flags(str(warning.message))
        if re.match("Glyph .* missing from|Matplotlib currently does not support", note):
            note = "The pictures' font lacks some letters of the labels. See the tables for those."
        if note not in notes:
            notes.append(note)
