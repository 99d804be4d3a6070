"""report.html: one page that needs no other file, no script and no network."""

import base64
import importlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import count
from adhmm_sklearn.report.facts import Detail, RunSummary, Subject

MAX_ROWS = 500
# Fewer expected moves than this are the prior's, not the records'.
_LEAST_MOVES = 0.5

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white;
 max-width: 1000px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
h3 { margin: 2em 0 .3em }
img { max-width: 100% }
bdi { white-space: pre-wrap }
.tables { display: flex; flex-wrap: wrap; gap: 0 3em; align-items: start }
.scroll { max-height: 45em; overflow: auto }
table { border-collapse: collapse; font-size: 13px; margin: .5em 0 }
th, td { padding: .1em .8em; text-align: right; border-bottom: 1px solid #eee }
th { position: sticky; top: 0; background: #f3f3f3 }
th:first-child, td:first-child { text-align: left }
.notes { background: #fff8e1; padding: .6em 1em .6em 2em }
@media print { .scroll { max-height: none } section { break-inside: avoid } }
</style>"""
_CURVES = (
    "Sightings follow when a subject is active as well as where it is, so the model learns the two "
    "rhythms apart. A silence says little at a time when sightings are rare."
)
_MOVES = (
    "The numbers include the moves that the model expects during silences, round trips too, so "
    "they can be far above those that were seen."
)
_PROBABILITIES = (
    "Probabilities are the model's own, not a measured accuracy. It takes a subject to be always "
    "at one of the places in the log, even when it is really out of range of them all."
)
_TIMELINES = (
    "Above, each place has a lane: the height of a bar is the probability of the chosen place, "
    "averaged where steps are narrower than a pixel, and ticks are sightings. Below, the same "
    "colours make a calendar, paler where the model is less sure; dots are sightings, unless there "
    "are thousands. A dashed line stands for days cut out at a split."
)


def body(facts: RunSummary) -> list[str]:
    """Write what follows the notes, and warn of what could not be drawn."""
    try:
        pictures = importlib.import_module("adhmm_sklearn.report.pictures")
    except ImportError as error:
        pictures = None
        warn_user(f"The report has no pictures. {error}")
    with warnings.catch_warnings():
        if pictures:
            pictures.warn_of_font(facts)
        return [*_overview(facts, pictures), *_subjects(facts, pictures)]


def page(facts: RunSummary, notes: list[str], body: list[str]) -> str:
    """Put the summary and the notes before the body."""
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    top = [
        _HEAD,
        f"<title>Timelines from {escape(facts.name)}</title>",
        f"<h1>Timelines from {_text(facts.name)}</h1>",
        f"<p>{'<br>'.join(map(escape, facts.summary()))}</p>",
        f'<ul class="notes">{items}</ul>' if notes else "",
    ]
    return "\n".join([*top, *body, *_appendix(facts), "</html>\n"])


def _overview(facts: RunSummary, pictures: Any) -> Iterator[str]:
    if pictures:
        yield f"<h2>Activity curves</h2><p>{_CURVES}</p>"
        yield _image(pictures.curves(facts), "The chances to be seen and to leave, over time")
    moves = pd.concat([detail.moves for detail in facts.details.values()])
    main = _main(moves.groupby(level=[0, 1], sort=False).sum(), 12)
    yield "<h2>Main moves</h2>"
    if main.empty:
        yield "<p>No move is likely to have been made.</p>"
        return
    yield f"<p>These are of {_whom(facts)}, added up by label. {_MOVES}</p>"
    if pictures:
        yield _image(pictures.moves(main), "The main moves by time of day")
        yield "<p>Each row is darkest at the time of day when that move is made most.</p>"
    else:
        yield _moves_table(main)


def _subjects(facts: RunSummary, pictures: Any) -> Iterator[str]:
    numbers = {subject: number for number, subject in enumerate(facts.details)}
    listed = facts.subjects
    yield f"<h2>Subjects</h2><p>{_PROBABILITIES}</p>"
    if len(listed) > MAX_ROWS:
        yield f"<p>The {MAX_ROWS} most often seen of {len(listed):,} subjects.</p>"
        listed = sorted(listed, key=lambda subject: -subject.n_sightings)[:MAX_ROWS]
    header = "Subject", "From", "To", "Steps", "Sightings", "Places", "Mean probability if unseen"
    yield _table(header, (_subject_row(each, numbers.get(each.label)) for each in listed))

    yield f"<h2>Timelines</h2><p>These are of {_whom(facts)}; timeline.csv has every step.</p>"
    yield f"<p>{_TIMELINES}</p>" if pictures else ""
    for subject, detail in facts.details.items():
        yield f'<section id="subject-{numbers[subject]}"><h3>{_text(subject)}</h3>'
        if pictures:
            picture = pictures.timeline(detail, facts.clock.period)
            yield _image(picture, f"The timeline of {subject}")
        moves = _moves_table(_main(detail.moves, 5))
        yield f'<div class="tables">{_places_table(detail)}{moves}</div></section>'


def _appendix(facts: RunSummary) -> Iterator[str]:
    """List in full what the notes only count."""
    binning, failures = facts.binning, facts.models.failures
    lists: list[tuple[str, Sequence[str], Sequence[Any]]] = [
        ("Gaps that split a record", ("Subject", "Last before", "First after"), binning.splits),
        ("Places folded into other for all", ("Place", "Steps"), list(binning.folded.items())),
        ("Subjects with no model", ("Subject", "Reason"), list(failures.items())),
    ]
    for title, header, rows in lists:
        if rows:
            yield f"<h2>{title}</h2>"
            yield f"<p>The first {MAX_ROWS} of {len(rows):,}.</p>" * (len(rows) > MAX_ROWS)
            yield _table(header, (map(_text, row) for row in rows[:MAX_ROWS]))


def _whom(facts: RunSummary) -> str:
    shown, total = len(facts.details), len(facts.subjects)
    if shown < total:
        return f"the {shown} most often seen of {total:,} subjects"
    return f"all {count(total, 'subject')}" if total > 1 else "the one subject"


def _subject_row(subject: Subject, number: int | None) -> list[str]:
    name = _text(subject.label)
    return [
        name if number is None else f'<a href="#subject-{number}">{name}</a>',
        *(time.isoformat(" ", "minutes") for time in (subject.first, subject.last)),
        *(f"{n:,}" for n in (subject.n_steps, subject.n_sightings, subject.n_places)),
        "" if np.isnan(subject.certainty) else f"{subject.certainty:.0%}",
    ]


def _places_table(detail: Detail) -> str:
    steps = detail.timeline.groupby("place", observed=True)["observed"].agg(["size", "sum"])
    rows = (
        [_text(place), f"{n_steps / len(detail.timeline):.1%}", f"{n_seen:,}"]
        for place, n_steps, n_seen in steps.nlargest(5, "size").itertuples()
    )
    return _table(("Main places", "Share of steps", "Sightings"), rows)


def _main(moves: pd.DataFrame, n_moves: int) -> pd.DataFrame:
    totals = moves.to_numpy().sum(axis=1)
    order = np.argsort(-totals, kind="stable")[:n_moves]
    return moves.iloc[order[totals[order] >= _LEAST_MOVES]]


def _moves_table(moves: pd.DataFrame) -> str:
    rows = []
    for ends, counts in zip(moves.index, moves.to_numpy(), strict=True):
        hour, minute = divmod(counts.argmax() * 24 * 60 // len(counts), 60)
        rows.append(
            [" → ".join(map(_text, ends)), f"{counts.sum():,.1f}", f"{hour:02}:{minute:02}"]
        )
    return _table(("Main moves", "Expected number", "Most at"), rows) if rows else ""


def _table(header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    """Lay out cells that are HTML already."""
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "\n".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>\n{body}</table></div>'


def _text(label: Any) -> str:
    return f"<bdi>{escape(str(label))}</bdi>"


def _image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
