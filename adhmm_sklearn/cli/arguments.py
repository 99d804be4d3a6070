"""The command line."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from adhmm_sklearn._version import __version__
from adhmm_sklearn.cli.reading_flags import StoreLast, add_reading

BINNING = ("step", "max_gap", "max_places", "min_count")
MODELLING = ("away", "pooling", "check", "period")
SUMMARISING = ("by", "min_subjects", "interval")

_EXAMPLES = """examples:
  adhmm fit log.csv --step 30min --out results
  adhmm fit tags.csv.gz --subject animal --time utc --place station --step 1h --out fish
  adhmm predict results next_month.csv --out later"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An option that was not given is absent, so that a stored or a library default can apply.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **kwargs)
        self.register("action", None, StoreLast)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"adhmm: error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line, or exit with status 2."""
    parser = _Parser(
        prog="adhmm",
        description="Tell where each subject was at each step, from a log of sparse sightings.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    what = "fit models to a log, and write a timeline, its tables, the models and a report"
    usage = "adhmm fit FILE... --step DURATION --out DIR [options]"
    fit = commands.add_parser("fit", help=what, description=f"F{what[1:]}.", usage=usage)
    _add_common(fit)
    _add_model(fit)
    _add_tables(fit)
    add_reading(fit, stored=False)

    what = "apply the models of an earlier fit to a new log"
    usage = "adhmm predict MODEL FILE... --out DIR [options]"
    predict = commands.add_parser("predict", help=what, description=f"A{what[1:]}.", usage=usage)
    predict.add_argument(
        "model", type=Path, metavar="MODEL", help="the folder that fit wrote, or its model.adhmm"
    )
    _add_common(predict)
    _add_tables(predict)
    add_reading(predict, stored=True)
    return parser.parse_args(argv)


def given(options: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Pick those of some options that are on the command line."""
    return {name: getattr(options, name) for name in names if name in options}


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_folder, required=True, metavar="DIR", help="the folder to write to")
    add(
        "--max-gap",
        type=lambda text: None if text == "none" else text,
        metavar="DURATION",
        help="a longer silence splits a record (default 90D; or none)",
    )
    add("--jobs", type=_jobs, default=None, metavar="N", help="cores to use (default 1; -1 all)")
    add("--traceback", action="store_true", default=False, help="show errors as Python does")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--step", required=True, metavar="DURATION", help="such as 30min or 1h; it divides a day")
    add("--pooled", action="store_true", default=False, help="one model for all, not one a subject")
    add("--away", action="store_true", help="subjects can be out of range of every place")
    add(
        "--pooling",
        type=_pooling,
        metavar="auto|NUMBER",
        help="how many moves the other subjects' habits are worth (default auto; 0 is none)",
    )
    add("--no-check", dest="check", action="store_false", help="skip the check on hidden sightings")
    add("--period", choices=["day", "week"], help="after which the activity curves repeat")
    add(
        "--max-places",
        type=int,
        metavar="N",
        help="a model's rarest places beyond N become 'other' (default 100)",
    )
    add("--min-count", type=int, metavar="N", help="places seen in under N steps become 'other'")


def _add_tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the tables").add_argument
    add("--occupancy", action="store_true", default=False, help="also write occupancy.csv")
    add(
        "--flows-by",
        dest="by",
        type=lambda text: [] if text == "none" else [name.strip() for name in text.split(",")],
        metavar="LIST",
        help="any of subject,date,hour, or none (default hour)",
    )
    add(
        "--min-subjects",
        type=int,
        metavar="N",
        help="leave out flows and occupancy that rest on fewer subjects; this is not anonymity",
    )
    add("--interval", type=float, metavar="LEVEL", help="add intervals from drawn paths, as 0.9")


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("it is empty; the current folder is '.'")
    if re.match(r"[a-z][a-z0-9+]+://", text):
        raise argparse.ArgumentTypeError("it must be a folder on this machine, not a URL")
    return Path(text).expanduser()


def _pooling(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"it must be auto or a number, but is {text!r}") from None


def _jobs(text: str) -> int:
    if text != "-1" and not (text.isdecimal() and 1 <= int(text) <= 1024):
        raise argparse.ArgumentTypeError(f"it must be from 1 to 1024, or -1, but is {text!r}")
    return int(text)
