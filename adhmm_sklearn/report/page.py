"""report.html: one page that needs no other file, no script and no network.

`body` draws and sums up, while the command still collects notes. `page` fills in the template.
"""

import base64
import importlib
from collections.abc import Iterable
from math import isinf, isnan
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, count
from adhmm_sklearn.report.colours import NO_COLOUR, colour_places, ink_on
from adhmm_sklearn.report.facts import FEWEST_FOR_PATTERN, RunSummary
from adhmm_sklearn.subjectwise.models import Band, Models

MAX_ROWS = 500
N_PLACES, N_MOVES = 12, 10
# A subject with fewer sightings has them listed, not drawn.
FEWEST_TO_DRAW = 5

# These tell of what the user asked for, or of what changes no answer. Any other may be a fault.
_INFORMING = {
    *("aligned", "export", "filtered", "header_zone", "repeated_flag"),  # of reading
    *("flagged", "large_table", "next_day", "padded", "too_fast"),
    *("few_subjects", "folded", "font", "formulas", "no_pictures"),  # of what is written
}

METHODS = {
    "model": "the timeline's most probable place",
    "last seen": "the place of the last sighting",
    "nearest": "the place of the sighting nearest in time",
    "usual place": "where the subject is mostly seen at that hour",
}
HYPERPARAMETERS = {
    "rate": "how often a subject is expected to move",
    "weight": "how much that counts at each place, beside a subject's own moves",
    "freedom": "how far moves may depend on the time of day",
    "pooling": "how much the other subjects' moves from a place count",
    "stay": "how long a subject stays in range",
    "absence": "how long it then stays away",
    "detection": "how surely it is heard",
}
# With less of hidden sightings right, single steps of the timeline are little to build on.
_FAIR_SHARE = 0.7
# A band of fewer sightings is too noisy to quote.
FEWEST_IN_BAND = 30
# From this pooling up, a subject's own moves hardly count.
_FULL_POOLING = 100


def body(facts: RunSummary) -> dict[str, Any]:
    """Give the main places, the main moves and the pictures, and warn of what cannot be drawn."""
    away = facts.models.away
    places = facts.places()
    drawn = [s for s, d in facts.details.items() if d.timeline["observed"].sum() >= FEWEST_TO_DRAW]
    own = [d.residency.set_index("place")["hours"].to_dict() for d in facts.details.values()]
    colours = colour_places([facts.hours, *own], (away, facts.other))
    found = {
        "colours": colours,
        "places": places[:N_PLACES],
        "lesser": [facts.hours[place] for place in places[N_PLACES:]],
        "n_named": len(set(places) - {facts.other}),
        "moves": facts.moves.main(N_MOVES, away),
        "absences": facts.moves.out_of_range(N_MOVES, away),
        "drawn": drawn,
    }
    try:
        pictures = importlib.import_module("adhmm_sklearn.report.pictures")
    except ImportError as error:
        warn_user(Message("no_pictures", "The report has no pictures. {why}", why=str(error)))
        return {**found, "pictures": None}
    return {**found, "pictures": pictures.draw(facts, colours, drawn)}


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
    environment.filters |= {"rough": _rough, "ink": ink_on}
    listed = facts.subjects
    if len(listed) > MAX_ROWS:
        listed = sorted(listed, key=lambda subject: -subject.n_sightings)[:MAX_ROWS]
    action, others = sort_notes(notes)
    return environment.get_template("page.html").render(
        body,
        facts=facts,
        away=facts.models.away,
        selection=facts.models.selection,
        trust=Trust.of(facts.models),
        no_colour=NO_COLOUR,
        methods=METHODS,
        meanings=HYPERPARAMETERS,
        fewest_in_band=FEWEST_IN_BAND,
        fewest_for_pattern=FEWEST_FOR_PATTERN,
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


def _rough(value: float) -> str:
    """Keep two significant digits, and never write a power of ten."""
    return "no limit" if isinf(value) else f"{float(f'{value:.2g}'):,.12g}"


def _png(picture: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"


def sort_notes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """Give the notes that need action, and the others. A note is judged by its kind alone."""
    action: list[str] = []
    others: list[str] = []
    for note in notes:
        (others if isinstance(note, Message) and note.kind in _INFORMING else action).append(note)
    return action, others


class Trust(NamedTuple):
    """The short answer, whether it calls for care, what was chosen, and the worst of the bands."""

    answer: str
    doubtful: bool
    chosen: list[str]
    worst_band: Band | None

    @classmethod
    def of(cls, models: Models) -> "Trust":
        """Read a fit's selection."""
        selection = models.selection
        bands = [band for band in selection.bands if band.hidden >= FEWEST_IN_BAND]
        worst = max(bands, key=lambda band: abs(band.stated - band.right), default=None)
        return cls(*_answer(models), _chosen(models), worst)


def _answer(models: Models) -> tuple[str, bool]:
    if (check := models.selection.check) is None:
        return "Unknown: the model was not checked.", True
    right, by_rule = check["right"].iloc[0], check["right"].iloc[1:].max()
    if models.away is not None:
        in_range = f"While a subject is in range, the place is right about {right:.0%} of the time."
        return f"In part. {in_range} Time out of range cannot be checked.", True
    answer = f"Between sightings, the place is right about {right:.0%} of the time."
    if right < _FAIR_SHARE:
        return f"Only with care. {answer}", True
    if right <= by_rule:
        return f"No more than a simple rule. {answer}", True
    return answer, False


def _chosen(models: Models) -> list[str]:
    selection = models.selection
    if models.prior is None:
        return [f"An earlier release fitted this model as {selection.recipe!r}."] * bool(
            selection.recipe
        )
    source = "its counts alone" if selection.check is None else "its hidden sightings"
    estimated = (
        f"The fitted log shows {_rough(models.prior.seen_rate)} changes of place a day for each "
        f"subject. The prior was estimated from {source}."
    )
    if models.pooled:
        return [estimated, "One model serves all subjects."]
    if not selection.pooling:
        return [estimated, "Where a subject goes is learned from its own sightings alone."]
    mostly = "mostly" if selection.pooling >= _FULL_POOLING else "partly"
    return [
        estimated,
        f"Where a subject goes is {mostly} learned from the others, so it may be put at places "
        "where it was never seen.",
    ]
