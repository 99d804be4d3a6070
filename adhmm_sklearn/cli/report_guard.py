"""Keep a failing report from costing the tables and the model, which may have taken hours."""

import html
import traceback
from collections.abc import Callable
from typing import Any

from adhmm_sklearn.cli.messages import explain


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
