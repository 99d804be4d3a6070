"""Say what became of rows, and where in their files they stand."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Message, Rows

SHARE = "{n:,} of {total:,} rows ({rows})"
_ROWS_LISTED = 5
# The kinds of notice whose rows are skipped, each with its reason in a few words.
SKIPPED = {
    "filtered": "of other kinds",
    "flagged": "marked as false in the export",
    "ambiguous": "that could be of several tags",
    "undeployed": "outside the tag's deployments",
    "incomplete": "with an empty cell",
    "unknown_tag": "with an unlisted code",
    "outside_dates": "outside the subject's dates",
    "no_deployment": "outside the receiver's deployments",
    "too_fast": "beyond the subject's reach",
    "outside": "from when nobody listened",
}


def about_rows(kind: str, template: str, rows: Rows, total: int, **fields: Any) -> Notice:
    """Make a notice that counts rows, as "{share}" in the template. Dask can add such ones up."""
    template = template.replace("{share}", SHARE)
    return notice(kind, template, n=len(rows.numbers), total=total, rows=rows, **fields)


def summed(messages: Sequence[Message], first_file: str = "") -> Message:
    """Add up one kind of message from several files, or from the partitions of one table.

    Files number their rows each for itself, so only the rows of the first are then listed.
    """
    fields: dict[str, Any] = {}
    for name, field in messages[0].fields.items():
        parts = [each.fields[name] for each in messages]
        if name in ("n", "total") and "total" in messages[0].fields:
            fields[name] = sum(parts)
        elif isinstance(field, Rows):
            n_rows = sum(len(part.numbers) + part.n_unlisted for part in parts)
            if first_file:
                fields[name] = _and_others(field._replace(of=first_file), n_rows)
            else:
                listed = tuple(sorted(n for part in parts for n in part.numbers)[:_ROWS_LISTED])
                fields[name] = field._replace(numbers=listed, n_unlisted=n_rows - len(listed))
    return messages[0].with_fields(**fields)


def _and_others(lines: Rows, n_rows: int) -> str:
    n_others = n_rows - len(lines.numbers)
    return f"{lines}, and {n_others:,} in other files" if n_others else str(lines)


def count_skipped(notices: Iterable[Notice]) -> Counter[str]:
    """Count the skipped rows by the kind of their notice."""
    counts = Counter[str]()
    for kind, message, rows in notices:
        if kind == "filtered":  # which counts the rows that were kept
            counts[kind] += message.fields["total"] - message.fields["n"]
        elif kind in SKIPPED:
            counts[kind] += len(rows)
    return counts


class Origin(NamedTuple):
    """Where the rows of a frame were read. Each field has an entry for each file."""

    names: list[str]  # quoted, or empty if the file need not be named
    numbers: list[np.ndarray]
    nouns: list[str]

    def name(self, rows: Rows) -> str:
        """Name rows of the frame by their lines, in the first file that has any."""
        positions, starts = np.array(rows.numbers), np.cumsum([0, *map(len, self.numbers)])
        files = np.searchsorted(starts, positions, side="right") - 1
        first = files[0]
        numbers = self.numbers[first][positions[files == first] - starts[first]]
        noun = self.nouns[first].capitalize() if rows.noun.istitle() else self.nouns[first]
        return _and_others(Rows(tuple(numbers.tolist()), noun, self.names[first]), len(positions))
