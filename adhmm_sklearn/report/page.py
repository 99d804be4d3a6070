"""report.html: one page that needs no other file, no script and no network.

`body` draws and sums up, while the command still collects notes. `page` fills in the template.
"""

import base64
import importlib
import warnings
from math import isnan
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, count
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.report.notes import sort_notes
from adhmm_sklearn.report.trust import FEWEST_IN_BAND, METHODS, Trust

MAX_ROWS = 500
N_PLACES, N_MOVES = 12, 10
# A subject with fewer sightings has them listed, not drawn.
FEWEST_TO_DRAW = 5


def body(facts: RunSummary) -> dict[str, Any]:
    """Give the main places, the main moves and the pictures, and warn of what cannot be drawn."""
    away = facts.models.away
    places = facts.places()
    moves = facts.moves.main(N_MOVES, away)
    drawn = [s for s, d in facts.details.items() if d.timeline["observed"].sum() >= FEWEST_TO_DRAW]
    found = {
        "places": places[:N_PLACES],
        "lesser": [facts.hours[place] for place in places[N_PLACES:]],
        "n_named": len(set(places) - {facts.other}),
        "moves": moves,
        "absences": facts.moves.out_of_range(N_MOVES, away),
        "drawn": drawn,
    }
    try:
        pictures = importlib.import_module("adhmm_sklearn.report.pictures")
    except ImportError as error:
        warn_user(Message("no_pictures", "The report has no pictures. {why}", why=str(error)))
        return {**found, "pictures": None}
    with warnings.catch_warnings():
        pictures.warn_of_font(facts)
        return {**found, "pictures": pictures.draw(facts, moves, drawn)}


def page(facts: RunSummary, notes: list[str], body: dict[str, Any]) -> str:
    """Write the page."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": _percent, "number": _number, "of": count, "png": _png}
    listed = facts.subjects
    if len(listed) > MAX_ROWS:
        listed = sorted(listed, key=lambda subject: -subject.n_sightings)[:MAX_ROWS]
    action, others = sort_notes(notes)
    return environment.get_template("page.html").render(
        body,
        facts=facts,
        away=facts.models.away,
        choice=facts.models.choice,
        trust=Trust.of(facts.models),
        methods=METHODS,
        fewest_in_band=FEWEST_IN_BAND,
        action=action,
        others=others,
        listed=listed,
        max_rows=MAX_ROWS,
    )


def _percent(share: float) -> str:
    """Round a share, but never to none or to all."""
    if 0 < share < 0.005 or 0.995 <= share < 1 - 1e-9:
        return "<1%" if share < 0.5 else ">99%"
    return "" if isnan(share) else f"{share:.0%}"


def _number(value: float) -> str:
    return f"{value:,.1f}" if isinstance(value, float) and value < 9.95 else f"{value:,.0f}"


def _png(picture: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"
