"""timeline.csv, written a subject at a time, with labels that stay text."""

import re
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import some

_BLOCK_ROWS = 2**16
# Labels that begin with apostrophes get one more, so that no two labels become one.
_FORMULA = re.compile(r"'*(\s*[=+@-].|[\t\r])", re.DOTALL)
_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def write_check(file: BinaryIO, table: pd.DataFrame | None) -> None:
    """Write check.csv, which has only its header if there was no check."""
    table = (
        pd.DataFrame(columns=["method", "right", "stated", "hidden"]) if table is None else table
    )
    file.write(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").encode())


class TimelineWriter:
    """Writes UTF-8 lines. `guarded` gathers the labels that a spreadsheet would have run."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.guarded: set[str] = set()
        file.write(b"subject,time,place,probability,observed\n")

    def write(self, subject: Any, timeline: pd.DataFrame) -> None:
        """Add one subject."""
        who, places = self._cell(subject), {p: self._cell(p) for p in timeline["place"].unique()}
        for start in range(0, len(timeline), _BLOCK_ROWS):
            block = timeline.iloc[start : start + _BLOCK_ROWS]
            times = np.datetime_as_string(block["time"].to_numpy(), "s").tolist()
            columns = (block[name].tolist() for name in ("place", "probability", "observed"))
            lines = (
                f"{who},{time},{places[place]},{probability:.6f},{'true' if seen else 'false'}\n"
                for time, place, probability, seen in zip(times, *columns, strict=True)
            )
            self.file.write("".join(lines).encode(errors="backslashreplace"))

    def warn_of_formulas(self) -> None:
        """Say which labels were changed, if any were."""
        if self.guarded:
            warn_user(
                f"In timeline.csv, the labels {some(sorted(self.guarded))} have an apostrophe in "
                "front, so that a spreadsheet does not run them as formulas."
            )

    def _cell(self, label: Any) -> str:
        text = str(label)
        if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
            self.guarded.add(text)
            text = "'" + text
        return '"' + text.replace('"', '""') + '"' if re.search('[",;\t\r\n]', text) else text
