"""The few kinds of movement that a model can expect, among which the check chooses."""

from typing import NamedTuple


class Kind(NamedTuple):
    """The priors and curves that suit one kind of movement.

    Attributes
    ----------
    mobility : float or None
        The share of a place's pseudo-steps that choose a place afresh by its popularity, so that a
        place that is seldom seen is soon left. With None, every place is left at the mean rate
        that the sightings show.
    pseudo_steps : float
        The weight of that chance to leave. Without `mobility` it counts departures.
    pseudo_moves : float
        The weight of popularity and nearness in where a place's moves go.
    following, contrast : float
        How much of the population's daily rhythm of moves is expected at a subject's main places,
        and how much of its contrast between the most often seen place and the others.
    smoothness, destination_smoothness : float or None
        Of the subject's own curves. None does without that curve.
    """

    mobility: float | None
    pseudo_steps: float
    pseudo_moves: float
    following: float
    contrast: float
    smoothness: float | None
    destination_smoothness: float | None


KINDS = {
    # Subjects keep returning to their main places, each at its own, loose hours.
    "routine": Kind(0.5, 3.0, 10.0, 0.5, 0.25, 1.0, 0.5),
    # They keep sharp hours, and much the same as each other.
    "timetable": Kind(0.5, 3.0, 10.0, 1.0, 1.0, 0.2, 0.5),
    # They stay or drift on, with no home to return to.
    "steady": Kind(None, 3.0, 5.0, 1.0, 0.25, 1.0, None),
    # They move faster than the steps, so the last place says next to nothing of the next.
    "restless": Kind(1.0, 10_000.0, 30.0, 0.0, 0.0, None, 3.0),
}
# The strengths of pooling that the check tries besides none.
POOLINGS = (10.0, 1000.0)


class Recipe(NamedTuple):
    """A kind of movement, and the weight of the other subjects' moves, in pseudo-moves."""

    name: str = "routine"
    pooling: float = 0.0

    @property
    def kind(self) -> Kind:
        """The priors and curves."""
        return KINDS[self.name]
