"""The command's CSV files, written a subject at a time, with labels that stay text."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, some

_BLOCK_ROWS = 2**16
_LABELS = {"subject", "place", "origin", "destination", "role"}
_SIGN = "[=+@\uff1d\uff0b\uff20\uff0d-]"  # spreadsheets take the full-width signs too
# Labels that begin with apostrophes get one more, so that no two labels become one.
_FORMULA = re.compile(rf"'*(\s*{_SIGN}.|[\t\r])", re.DOTALL)
_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs ignores the quotes, and starts a cell here.
_INNER_FORMULA = re.compile(rf"""(?<=[;\t\r\n])(?=['"\s]*{_SIGN})""")


def write_check(file: BinaryIO, table: pd.DataFrame | None) -> None:
    """Write check.csv, which has only its header if there was no check."""
    table = (
        pd.DataFrame(columns=["method", "right", "stated", "hidden"]) if table is None else table
    )
    file.write(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").encode())


class TableWriter:
    """Writes UTF-8 lines to files by the name of their table."""

    def __init__(self, files: Mapping[str, BinaryIO]) -> None:
        self._files = files
        self._begun: set[str] = set()
        self._guarded: set[str] = set()

    def write(self, name: str, table: pd.DataFrame) -> None:
        """Add rows to a table. Its first rows bring the header."""
        file = self._files[name]
        if name not in self._begun:
            self._begun.add(name)
            file.write(",".join(table.columns).encode() + b"\n")
        for start in range(0, len(table), _BLOCK_ROWS):
            block = table.iloc[start : start + _BLOCK_ROWS]
            rows = zip(*(self._cells(column) for _, column in block.items()), strict=True)
            file.write("\n".join([*map(",".join, rows), ""]).encode(errors="backslashreplace"))

    def warn_of_formulas(self) -> None:
        """Say which labels were changed, if any were."""
        if self._guarded:
            text = (
                "In the CSV files, the labels {labels} have an apostrophe added, so that a "
                "spreadsheet does not run them as formulas."
            )
            warn_user(Message("formulas", text, labels=some(sorted(self._guarded))))

    def _cells(self, column: pd.Series) -> Iterable[str]:
        if column.name in _LABELS:
            labels = column.tolist()
            return map({label: self._cell(label) for label in set(labels)}.__getitem__, labels)
        values = column.to_numpy()
        match values.dtype.kind:
            case "M":
                return np.datetime_as_string(values, "D" if column.name == "date" else "s").tolist()
            case "b":
                return np.where(values, "true", "false").tolist()
            case "f":
                return [f"{value:.6f}" for value in values.tolist()]
        return map(str, values.tolist())

    def _cell(self, label: Any) -> str:
        given = str(label)
        text = _INNER_FORMULA.sub("'", given)
        if _FORMULA.match(given) and not _NUMBER.fullmatch(given):
            text = "'" + text
        if text != given:
            self._guarded.add(given)
        return '"' + text.replace('"', '""') + '"' if re.search('[",;\t\r\n]', text) else text
