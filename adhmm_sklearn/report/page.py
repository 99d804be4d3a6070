"""report.html: one page that needs no other file, no script and no network.

`body` draws and sums up, while the command still collects notes. `page` fills in the template.
"""

import base64
import importlib
from collections.abc import Iterable
from math import isnan
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, count
from adhmm_sklearn.report import charts, verdict
from adhmm_sklearn.report.colours import colour_places, ink_on
from adhmm_sklearn.report.facts import FEWEST_FOR_PATTERN, TRACE, RunSummary
from adhmm_sklearn.report.raster import TimelineImage
from adhmm_sklearn.summaries.lanes import GREY, MAX_LANES, Lanes

MAX_ROWS = 500
N_PLACES, N_MOVES = 12, 10
# A subject with fewer sightings has them listed, not drawn.
FEWEST_TO_DRAW = 5

# These tell of what the user asked for, or of what changes no answer. Any other may be a fault.
_INFORMING = {
    *("aligned", "export", "filtered", "header_zone", "repeated_flag"),  # of reading
    *("flagged", "large_table", "next_day", "padded", "stated_zone", "too_fast"),
    *("few_subjects", "folded", "font", "formulas", "no_pictures"),  # of what is written
}


def body(facts: RunSummary) -> dict[str, Any]:
    """Give the main places, the main moves and the pictures, and warn of what cannot be drawn."""
    away = facts.models.away
    places = facts.places()
    drawn = [s for s, d in facts.details.items() if d.timeline["observed"].sum() >= FEWEST_TO_DRAW]
    own = [detail.main_hours() for detail in facts.details.values()]
    colours = colour_places(places[:N_PLACES], own, (away, facts.other))
    has_rhythm = facts.clock.period > 1 and facts.n_changes_seen >= FEWEST_FOR_PATTERN
    return {
        "colours": colours,
        "places": places[:N_PLACES],
        "lesser": places[N_PLACES:],
        "lesser_hours": sum(facts.hours.get(place, 0) for place in places[N_PLACES:]),
        "has_roles": any((d.residency["role"] == "home").any() for d in facts.details.values()),
        "n_named": len(set(places) & facts.hours.keys() - {facts.other}),
        "moves": facts.moves.main(N_MOVES),
        "drawn": {subject: _timeline(facts, subject, colours) for subject in drawn},
        "curves": charts.curves(facts, colours) if drawn and has_rhythm else [],
        **_pictures(facts, colours),
    }


def _timeline(facts: RunSummary, subject: Any, colours: dict[Any, str]) -> TimelineImage:
    rows = facts.details[subject].timeline
    lanes = Lanes(rows, MAX_LANES, facts.clock.period, facts.models.away)
    return TimelineImage.of(lanes, [colours.get(place, GREY) for place in lanes.places])


def _pictures(facts: RunSummary, colours: dict[Any, str]) -> dict[str, Any]:
    """Draw what needs Matplotlib, which is imported only if there is any such thing."""
    table = next(iter(facts.models.spaces.values())).table
    if table.positions or facts.models.effects:
        try:
            pictures = importlib.import_module("adhmm_sklearn.report.pictures")
        except ImportError as error:
            text = "The report has no map, and no plot of effects. {why}"
            warn_user(Message("no_pictures", text, why=str(error)))
        else:
            return pictures.draw(facts, colours, table)
    return {"maps": [], "forest": None}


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
    environment.filters |= {"rough": verdict.rough, "ink": ink_on}
    listed = facts.subjects
    if len(listed) > MAX_ROWS:
        listed = sorted(listed, key=lambda subject: -subject.n_sightings)[:MAX_ROWS]
    action, others = sort_notes(notes)
    return environment.get_template("page.html").render(
        body,
        facts=facts,
        away=facts.models.away,
        selection=facts.models.selection,
        verdict=verdict.Verdict.of(facts.models, facts.is_new_fit),
        prior=verdict.tell_prior(facts.models),
        worst_band=verdict.worst_band(facts.models.selection.bands),
        no_colour=GREY,
        methods=verdict.METHODS,
        meanings=verdict.HYPERPARAMETERS,
        fewest_in_band=verdict.FEWEST_IN_BAND,
        fewest_for_pattern=FEWEST_FOR_PATTERN,
        trace=TRACE,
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


def sort_notes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """Give the notes that need action, and the others. A note is judged by its kind alone."""
    action: list[str] = []
    others: list[str] = []
    for note in notes:
        (others if isinstance(note, Message) and note.kind in _INFORMING else action).append(note)
    return action, others
