"""What a population carries from one fit to another, besides its curves.

`population_` holds it as plain data in the attribute `cohort_`, so that it is saved and pickled
with the curves, and later batches of subjects need no check of their own.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.archive.labels import decode_label, encode_label
from adhmm_sklearn.subjectwise.choice import Choice
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.plan import Plan


class Inheritance(NamedTuple):
    """A fit's choice and power of distance and, if it pooled, its network and who is in it."""

    choice: Choice
    power: float
    network: Network
    members: frozenset[int]  # the subjects' seeds

    def attach_to(self, population: Any, plan: Plan) -> None:
        """Store it on the population of a fit under a plan."""
        network = self.network if self.choice.recipe and self.choice.recipe.pooling else Network()
        places = list(dict.fromkeys([*network.steps, *(p for move in network.moves for p in move)]))
        try:
            labels = encode_label(places)
        except ValueError:  # labels that cannot be saved; later batches then make their own check
            return
        index = {place: i for i, place in enumerate(places)}
        moves = [(index[a], index[b], n) for (a, b), n in network.moves.items()]
        population.cohort_ = {
            "settings": _settings(plan),
            "choice": self.choice.describe(),
            "power": self.power,
            "places": labels,
            "steps": [network.steps[place] for place in places],
            "moves": np.array(moves, dtype=float) if moves else [],
            "leave": [network.leave.get(place) for place in places],
            "members": np.array(sorted(self.members), dtype=np.int64) if places else [],
        }

    @classmethod
    def of(cls, population: Any, plan: Plan) -> "Inheritance | None":
        """Read it from a population, unless it has none or a plan asks for something else."""
        data = getattr(population, "cohort_", None)
        if data is None or data["settings"] != _settings(plan):
            return None
        choice, places = Choice.rebuild(data["choice"]), decode_label(data["places"])
        if choice.recipe is None or plan.pooling not in (None, choice.recipe.pooling):
            return None
        moves: Any = {(places[int(a)], places[int(b)]): float(n) for a, b, n in data["moves"]}
        steps = dict(zip(places, data["steps"], strict=True))
        leave = {place: p for place, p in zip(places, data["leave"], strict=True) if p is not None}
        network = Network(Counter(moves), Counter(steps), leave=leave)
        return cls(choice, float(data["power"]), network, frozenset(map(int, data["members"])))


def _settings(plan: Plan) -> list[bool]:
    return [plan.is_given, plan.away, plan.check, plan.places is not None]
