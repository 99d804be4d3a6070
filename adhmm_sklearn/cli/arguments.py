"""The command line."""

import argparse
import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from adhmm_sklearn._version import __version__
from adhmm_sklearn.io import SIDE_COLUMNS
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import quote

BINNING = ("step", "max_gap", "max_places", "min_count", "max_speed", "effects")
MODELLING = ("away", "pooled", "pooling", "check", "period")
SUMMARISING = ("by", "residency_by", "trips", "min_subjects", "interval")

_EXAMPLES = """examples:
  adhmm fit log.csv --step 30min --out results
  adhmm fit tags.csv.gz --subject animal --time utc --place station --step 1h --out fish
  adhmm predict results next_month.csv --out later"""


class _Parser(ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An option that was not given is absent, so that a stored or a library default can apply.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **kwargs)
        self.register("action", None, _StoreLast)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"adhmm: error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> Namespace:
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
    _add_reading(fit, stored=False)

    what = "apply the models of an earlier fit to a new log"
    usage = "adhmm predict MODEL FILE... --out DIR [options]"
    predict = commands.add_parser("predict", help=what, description=f"A{what[1:]}.", usage=usage)
    predict.add_argument(
        "model", type=Path, metavar="MODEL", help="the folder that fit wrote, or its model.adhmm"
    )
    _add_common(predict)
    what = "fit the log's new subjects under the stored prior, and write them with the model"
    predict.add_argument("--add-subjects", action="store_true", default=False, help=what)
    _add_tables(predict)
    _add_reading(predict, stored=True)
    return parser.parse_args(argv)


def given(options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Pick those of some options that are on the command line."""
    return {name: getattr(options, name) for name in names if name in options}


def _add_common(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_folder, required=True, metavar="DIR", help="the folder to write to")
    add(
        "--max-gap",
        type=_or_none,
        metavar="DURATION",
        help="a longer silence splits a record (default 90D; or none)",
    )
    add(
        "--max-speed",
        type=_or_none,
        metavar="SPEED",
        help="skip sightings that could not be reached, as 100km/h, or 2m/s+500m with a leeway",
    )
    add("--jobs", type=_jobs, default=None, metavar="N", help="cores to use (default 1; -1 all)")
    add("--traceback", action="store_true", default=False, help="show errors as Python does")


def _add_model(parser: ArgumentParser) -> None:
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
    add("--no-check", dest="check", action="store_false", help="skip cross-validation")
    add(
        "--effects",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="LIST",
        help="columns of --covariates or --subjects, as in rain,sex=F (default all of the former)",
    )
    add("--period", choices=["day", "week"], help="after which the activity curves repeat")
    add(
        "--max-places",
        type=int,
        metavar="N",
        help="a model's rarest places beyond N become 'other' (default 100)",
    )
    add("--min-count", type=int, metavar="N", help="places seen in under N steps become 'other'")


def _add_tables(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the tables").add_argument
    add("--occupancy", action="store_true", default=False, help="also write occupancy.csv")
    add("--probabilities", action="store_true", default=False, help="also write probabilities.csv")
    keys = "any of subject,date,weekday,hour and the columns of --subjects"
    add("--flows-by", dest="by", type=_keys, metavar="LIST", help=f"{keys}, or none (default hour)")
    add("--residency-by", type=_keys, metavar="LIST", help="likewise (default subject)")
    add("--trips", action="store_true", help="with --away, flows go from place to place")
    add(
        "--min-subjects",
        type=int,
        metavar="N",
        help="leave out flows and occupancy that rest on fewer subjects; this is not anonymity",
    )
    add(
        "--interval",
        type=float,
        metavar="LEVEL",
        help="add intervals that allow for the fit's error, as 0.9; slow",
    )


def _keys(text: str) -> list[str]:
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _or_none(text: str) -> str | None:
    return None if text == "none" else text


def _folder(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("it is empty; the current folder is '.'")
    if re.match(r"[a-z][a-z0-9+]+://", text):
        raise ArgumentTypeError("it must be a folder on this machine, not a URL")
    return Path(text).expanduser()


def _pooling(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"it must be auto or a number, but is {text!r}") from None


def _jobs(text: str) -> int:
    if text != "-1" and not (text.isdecimal() and 1 <= int(text) <= 1024):
        raise ArgumentTypeError(f"it must be from 1 to 1024, or -1, but is {text!r}")
    return int(text)


class _StoreLast(Action):
    """Store a flag's value as argparse does, and remember any other that it replaces."""

    def __call__(self, _: Any, namespace: Namespace, value: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, value)
        if flag is not None:
            vars(namespace).setdefault("values_by_flag", {}).setdefault(flag, []).append(value)


class _AddTest(Action):
    def __call__(self, parser: Any, namespace: Namespace, text: Any, _: str | None = None) -> None:
        column, has_value, value = text.partition("=")
        if not (column.strip() and has_value):
            parser.error(f"--where must be COL=VALUE, such as 1=DET, but is {text!r}")
        vars(namespace).setdefault("where", {}).setdefault(column.strip(), []).append(value)


def repeated_flags(options: Namespace) -> list[Notice]:
    """Point out flags that were given different values, of which the last counts."""
    notices = []
    for flag, values in getattr(options, "values_by_flag", {}).items():
        if any(value != values[-1] for value in values):
            text = "{flag} was given more than once, and only the last, {last}, counts."
            if flag in ("--place", "--subject"):
                text += " To join columns, write {flag} a,b."
            notices.append(notice("repeated_flag", text, flag=flag, last=quote(str(values[-1]))))
    return notices


def _add_reading(parser: ArgumentParser, stored: bool) -> None:
    """Add FILE and the flags. With `stored`, those of a fit are their defaults."""
    what = "files or folders: delimited text, maybe compressed; Parquet; xlsx"
    parser.add_argument("file", type=Path, nargs="+", metavar="FILE", help=what)
    as_fitted = " Each is by default as it was in the fit." * stored
    about = (
        "COL is a name, or a number from 1. Exports of VUE, Fathom, GLATOS, PTAGIS, Movebank, "
        "Motus, IMOS and ETN need none."
    )
    _add_columns(parser.add_argument_group("the log's columns", about + as_fitted))
    _add_times(parser.add_argument_group("its times"))
    _add_form(group := parser.add_argument_group("its rows and its form"))
    if stored:
        what = "drop the fit's options for the log's columns, times, rows and form, except --tz"
        group.add_argument("--forget", action="store_true", default=False, help=what)
    add = parser.add_argument_group("the side tables", as_fitted.strip() or None).add_argument
    for option, (first, *others) in SIDE_COLUMNS.items():
        add(
            f"--{option}",
            type=Path,
            metavar="FILE",
            help=f"{first}, and any of {', '.join(others)}" + ", and values" * (option != "places"),
        )
        add(
            f"--{option}-columns",
            type=partial(_own_names, SIDE_COLUMNS[option]),
            metavar="NAME=COL,...",
            help=f"its own names for those, such as {first}=name,start=since",
        )
        add(f"--{option}-tz", metavar="ZONE", help="the clock of its times (default --source-tz)")


def _add_columns(group: Any) -> None:
    who, where, until = (group.add_mutually_exclusive_group().add_argument for _ in range(3))
    add = group.add_argument
    who("--subject", metavar="COL", help="who was seen (default subject)")
    who("--no-subject", dest="subject", action="store_const", const=None, help="all rows are one")
    who("--subject-from-file", action="store_true", help="the subject is the file's name")
    add("--time", metavar="COL", help="when (default time)")
    add("--date", metavar="COL", help="the date, if --time has only the time of day")
    until("--end", metavar="COL", help="when a stay ends; a,b is a date and a time")
    until("--duration", metavar="COL", help="or how long it lasts")
    add("--duration-unit", choices=["ms", "s", "min", "h", "d"], help="what bare durations count")
    where("--place", metavar="COL", help="where (default place); a,b joins two columns")
    where("--place-from-file", action="store_true", help="the place is the file's name")
    where("--grid", metavar="LENGTH", help="the places are cells of this size, such as 500m")
    add("--latitude", metavar="COL", help="in degrees, for --grid or for the table of places")
    add("--longitude", metavar="COL", help="likewise")


def _add_times(group: Any) -> None:
    add, order = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--tz", metavar="ZONE", help="the local clock, such as Europe/Berlin or UTC-03:30")
    add("--source-tz", metavar="ZONE", help="the clock the times were written on, if not local")
    order("--dayfirst", action="store_const", const=True, help="03/04/2024 is in April")
    order("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in March")
    add("--time-format", metavar="FORMAT", help="for unusual times, such as '%%d%%m%%Y %%Hh%%M'")
    add("--epoch-unit", choices=["s", "ms", "us", "ns", "excel"], help="what numeric times count")


def _add_form(group: Any) -> None:
    add = group.add_argument
    add(
        "--where", action=_AddTest, metavar="COL=VALUE", help="keep only such rows; may be repeated"
    )
    add("--na", action="append", metavar="TEXT", help="what stands for empty; may be repeated")
    add(
        "--incomplete", choices=["skip", "raise"], help="for rows with an empty cell (default skip)"
    )
    add("--no-header", dest="header", action="store_false", help="the first line is data")
    add("--encoding", metavar="NAME", help="such as cp1252 (default: detected)")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="one character, tab or whitespace (default: detected)",
    )
    add("--sheet", metavar="NAME", help="of a workbook")


def _own_names(known: Sequence[str], text: str) -> dict[str, str | None]:
    """Split only at commas before a name and "=", since a column's own name may hold one."""
    columns = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text):
        name, has_column, column = map(str.strip, pair.partition("="))
        if name not in known or not has_column:
            names = ", ".join(known)
            raise ArgumentTypeError(f"{pair!r} is not NAME=COL, with a NAME among {names}")
        columns[name] = column or None
    return columns
