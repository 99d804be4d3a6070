"""The command's CSV files, written a subject at a time."""

from collections.abc import Iterable, Mapping
from typing import BinaryIO, NamedTuple

import pandas as pd

from adhmm_sklearn.cli import csv_lines
from adhmm_sklearn.events.plain_table import PlainTable
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, some


def write_check(file: BinaryIO, table: pd.DataFrame | None) -> None:
    """Write check.csv, which has only its header if there was no check."""
    table = (
        pd.DataFrame(columns=["method", "right", "stated", "hidden"]) if table is None else table
    )
    file.write(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").encode())


class Text(NamedTuple):
    """Some rows of a table as CSV, and the labels in them that got an apostrophe."""

    header: str
    lines: Iterable[bytes]
    guarded: set[str]

    @classmethod
    def of(cls, table: PlainTable, at_once: bool = False) -> "Text":
        """Format rows while they are written or, to be sent to another process, `at_once`."""
        lines = csv_lines.lines(table)
        return cls(",".join(table), list(lines) if at_once else lines, csv_lines.guarded(table))


class TableWriter:
    """Writes UTF-8 lines to files by the name of their table."""

    def __init__(self, files: Mapping[str, BinaryIO]) -> None:
        self._files = files
        self._begun: set[str] = set()
        self._guarded: set[str] = set()

    def write(self, name: str, text: Text) -> None:
        """Add rows to a table. Its first rows bring the header."""
        if name not in self._begun:
            self._begun.add(name)
            self._files[name].write(f"{text.header}\n".encode())
        for block in text.lines:
            self._files[name].write(block)
        self._guarded |= text.guarded

    def warn_of_formulas(self) -> None:
        """Say which labels were changed, if any were."""
        if self._guarded:
            text = (
                "In the CSV files, the labels {labels} have an apostrophe added, so that a "
                "spreadsheet does not run them as formulas."
            )
            warn_user(Message("formulas", text, labels=some(sorted(self._guarded))))
