"""What consecutive sightings show before any model is fitted. The counts of subjects add up."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.io.labels import label_array, seed_of
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, count, some
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.effects_sample import EffectsSample
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.records import Record

# A model's expected moves are left out below this, to keep the counts sparse.
_LEAST_MOVES = 0.01


class PlaceCounts(NamedTuple):
    """`MoveCounts` by the places of one model, which keeps them to build its prior again."""

    by_place: np.ndarray  # (3, n_places) the sightings, the steps, and the moves to anywhere
    routes: np.ndarray  # (n_routes, 3) an origin, a destination, and the moves between them

    @property
    def moves(self) -> np.ndarray:
        """The moves by origin and destination, of shape (n_places, n_places)."""
        moves = np.zeros((self.by_place.shape[1],) * 2)
        moves[*self.routes[:, :2].T.astype(int)] = self.routes[:, 2]
        return moves


@dataclass(frozen=True, eq=False)
class MoveCounts:
    """Moves, time and sightings by place, counted from consecutive sightings."""

    moves: Counter[tuple[Any, Any]] = field(default_factory=Counter)  # by origin and destination
    steps: Counter[Any] = field(default_factory=Counter)  # each gap is halved between its two ends
    sightings: Counter[Any] = field(default_factory=Counter)

    @classmethod
    def of(cls, records: Iterable[Record]) -> "MoveCounts":
        """Count some records."""
        counts = cls()
        for record in records:
            names, (origins, destinations, gaps) = record.places, record.successions
            n, moved = len(names), origins != destinations
            steps = np.bincount(origins, gaps / 2, n) + np.bincount(destinations, gaps / 2, n)
            sightings = np.bincount(record.seen.places, minlength=n)
            counts.moves.update(zip(names[origins[moved]], names[destinations[moved]], strict=True))
            counts.steps.update(dict(zip(names, steps.tolist(), strict=True)))
            counts.sightings.update(dict(zip(names, sightings.tolist(), strict=True)))
        return counts

    def __add__(self, other: "MoveCounts") -> "MoveCounts":
        moves, steps = self.moves + other.moves, self.steps + other.steps
        return MoveCounts(moves, steps, self.sightings + other.sightings)

    def __sub__(self, other: "MoveCounts") -> "MoveCounts":
        moves, steps = self.moves - other.moves, self.steps - other.steps
        return MoveCounts(moves, steps, self.sightings - other.sightings)

    def refined(self, places: np.ndarray, rates: np.ndarray) -> "MoveCounts":
        """Take the moves from some places from a model's rates, of shape (n_places, n_places)."""
        known = set(places)
        moves: Any = Counter({move: n for move, n in self.moves.items() if move[0] not in known})
        # Records end at the last place of a route, which says nothing of how long subjects stay.
        steps = np.array([self.steps[place] for place in places]) * (self.departures(places) > 0)
        expected = rates * steps[:, None]
        for i, j in np.argwhere(expected >= _LEAST_MOVES):
            moves[places[i], places[j]] = float(expected[i, j])
        return replace(self, moves=moves)

    def daily_rate(self, steps_per_day: int) -> float:
        """Give the changes of place in a day. One more day is assumed, so that it is defined."""
        n_moves, n_steps = self._totals
        return (n_moves + constants.SLIGHT) / (n_steps / steps_per_day + 1)

    def among(self, places: np.ndarray) -> PlaceCounts:
        """Give the counts of some places. The last is "other", and gets the rest's sightings."""
        sightings, steps = ([each[p] for p in places] for each in (self.sightings, self.steps))
        sightings[-1] += self._n_sightings - sum(sightings)
        moves = self.moves_among(places)
        routes = np.column_stack([*moves.nonzero(), moves[moves.nonzero()]])
        return PlaceCounts(np.array([sightings, steps, self.departures(places)], float), routes)

    def moves_among(self, places: np.ndarray) -> np.ndarray:
        """Give the moves between some places, of shape (n_places, n_places)."""
        index, moves = {place: i for i, place in enumerate(places)}, np.zeros((len(places),) * 2)
        for origin, i in index.items():
            counts = self._onward.get(origin, {})
            for destination in counts.keys() & index.keys():
                moves[i, index[destination]] = counts[destination]
        return moves

    def departures(self, places: np.ndarray) -> np.ndarray:
        """Count the moves from each of some places, to anywhere."""
        return np.array([self._departures[place] for place in places], float)

    def passed_by(self, own: "MoveCounts", places: np.ndarray, most: int) -> np.ndarray:
        """List where else a subject probably went between its sightings, the likeliest first.

        `own` has the subject's counts, which are among these, and `places` its places.
        """
        near = self._near(dict.fromkeys(places, 1.0), own)
        near = self._near(dict.fromkeys(places, 1.0) | near, own)
        if not near or not own.moves:
            return label_array([])
        every, n = label_array([*places, *near]), len(places)
        made, same = own.moves_among(every), np.eye(len(every))
        theirs = np.maximum(self.moves_among(every) - made, 0)
        shares = theirs / (self.departures(every)[:, None] + 1)
        # routes[i, j] sums the chances of all routes from i to j, of one move or more.
        routes = np.linalg.inv(same - constants.ROUTE_DISCOUNT * shares) - same
        weights = made[:n, :n] / (routes[:n, :n] + constants.SURPRISE)
        passes = ((weights @ routes[n:, :n].T) * routes[:n, n:]).sum(axis=0)
        likeliest = np.argsort(-passes.round(9), kind="stable")[:most]
        return every[n + likeliest[passes[likeliest] >= constants.LEAST_PASSES]]

    def _near(self, origins: dict[Any, float], own: "MoveCounts") -> dict[Any, float]:
        """Weigh the places one move from some weighted origins, but for the subject's own."""
        weights: dict[Any, float] = defaultdict(float)
        for origin, weight in origins.items():
            for place, share in self._main_onward.get(origin, ()):
                if not own.sightings[place]:
                    weights[place] += weight * share
        return dict(_largest(weights))

    @cached_property
    def _totals(self) -> tuple[float, float]:
        return self.moves.total(), self.steps.total()

    @cached_property
    def _n_sightings(self) -> int:
        return self.sightings.total()

    @cached_property
    def _onward(self) -> dict[Any, dict[Any, float]]:
        onward: dict[Any, dict[Any, float]] = {}
        for (origin, destination), n in self.moves.items():
            onward.setdefault(origin, {})[destination] = n
        return onward

    @cached_property
    def _departures(self) -> Counter[Any]:
        return Counter({origin: sum(counts.values()) for origin, counts in self._onward.items()})

    @cached_property
    def _main_onward(self) -> dict[Any, list[tuple[Any, float]]]:
        return {
            origin: [(place, n / self._departures[origin]) for place, n in _largest(counts)]
            for origin, counts in self._onward.items()
        }


def _largest(weights: dict[Any, float]) -> list[tuple[Any, float]]:
    """Keep the largest weights. Labels break ties, so the order of the subjects plays no part."""
    return sorted(weights.items(), key=lambda item: (-item[1], str(item[0])))[: constants.N_NEAR]


def sighting_numbers(record: Record) -> np.ndarray:
    """Number the steps with a place, of shape (n_seen,). Those of one stay are one sighting."""
    _, times, places, joined = record.seen
    is_new = np.ones(len(times), bool)
    if record.in_stay is not None:
        is_new[1:] = ~(joined & (np.diff(times) == 1) & (np.diff(places) == 0))
    return np.cumsum(is_new) - 1


def diversity(records: Iterable[Record]) -> float:
    """Give the chance that two sightings of a subject are at different places (Gini-Simpson)."""
    seen = [np.bincount(record.seen.places) for record in records]
    alike = sum(each @ each / each.sum() for each in seen) / max(sum(map(np.sum, seen)), 1)
    return max(1 - float(alike), constants.LEAST_DIVERSITY)


def nearness(distances: np.ndarray, decay: float) -> np.ndarray:
    """Weigh moves by a power of their length, in units of the usual distance to a neighbour.

    `distances` and the result have the shape (n_places, n_places). A move to or from a place with
    no coordinates gets its row's mean weight.
    """
    known = ~np.isnan(distances) & ~np.eye(len(distances), dtype=bool)
    nearest = np.where(known & (distances > 0), distances, np.inf).min(axis=1)
    if not decay or np.isinf(nearest).all():
        return np.ones_like(distances)
    unit = np.median(nearest[np.isfinite(nearest)])
    weights = np.where(
        known, np.maximum(distances / unit, 1) ** -decay + constants.LEAST_NEARNESS, 0
    )
    mean = weights.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.where(known, weights, np.where(mean > 0, mean, 1))


def fit_distance_decay(records: Iterable[Record], table: PlaceTable) -> float:
    """Find the exponent that best explains at which of its places a subject was seen next."""
    if not table.positions:
        return 0.0
    log_likelihoods = np.zeros(len(constants.DECAYS))
    for record in records:
        origins, destinations, gaps = record.successions
        seen = np.bincount(record.seen.places, minlength=len(record.places))
        n_kept = min(np.count_nonzero(seen), constants.DECAY_PLACES)
        kept = np.sort(np.argsort(-seen, kind="stable")[:n_kept])
        moved = (origins != destinations) & np.isin(origins, kept) & np.isin(destinations, kept)
        if len(kept) < 3 or not moved.any():
            continue
        # A long gap may hold several moves, which would make moves look longer than they are.
        moved &= gaps <= np.quantile(gaps[moved], constants.QUICKEST_SHARE)
        i, j = kept.searchsorted(origins[moved]), kept.searchsorted(destinations[moved])
        distances = table.distances(record.places[kept])
        popularity = (1 + seen[kept]) * (1 - np.eye(len(kept)))
        for k, decay in enumerate(constants.DECAYS):
            weights = popularity * nearness(distances, decay)
            log_likelihoods[k] += np.log(weights[i, j] / weights.sum(axis=1)[i]).sum()
    return float(constants.DECAYS[log_likelihoods.round(9).argmax()])


@dataclass(frozen=True, eq=False)
class Sample:
    """The first subjects in the order of their seeds. Samples of parts add up to the whole's.

    Cross-validation takes the head of each record.
    """

    records: dict[Any, Record] = field(default_factory=dict)

    @classmethod
    def of(cls, records: dict[Any, Record]) -> "Sample":
        """Draw from the subjects that were seen more than once."""
        limits = constants.SAMPLE_SUBJECTS, constants.SAMPLE_SIGHTINGS, constants.SAMPLE_STEPS
        chosen, sizes = dict[Any, Record](), np.zeros(3)
        for subject in sorted(records, key=seed_of):
            if (sizes >= limits).any():
                break
            if (used := _head(records[subject])).seen.joined.any():
                chosen[subject] = records[subject]
                sizes += 1, len(used.seen.rows), used.n_steps
        return cls(chosen)

    def __add__(self, other: "Sample") -> "Sample":
        return Sample.of(self.records | other.records)

    @cached_property
    def heads(self) -> dict[Any, Record]:
        """The part of each record that cross-validation uses, within its budget of work."""
        heads = {subject: _head(record) for subject, record in self.records.items()}
        works = {subject: _work(record) for subject, record in heads.items()}
        totals = np.sort([work[-1] for work in works.values()])
        # What each record may have, if those that need less than an even share keep all.
        left = constants.SAMPLE_WORK - np.cumsum(totals) + totals
        most = (left / np.arange(len(totals), 0, -1)).max(initial=0)
        return {
            s: _first(heads[s], int(work.searchsorted(most, "right"))) for s, work in works.items()
        }


def _head(record: Record) -> Record:
    n_within = int(_steps_so_far(record).searchsorted(constants.STEPS_EACH))
    return _first(record, min(constants.SIGHTINGS_EACH, n_within))


def _first(record: Record, n_sightings: int) -> Record:
    """Cut a record after so many sightings, but leave it one that can be held out."""
    rows, last = record.seen.rows, max(n_sightings, 3)
    return record if last >= len(rows) else record.take(slice(rows[last - 1] + 1))


def _steps_so_far(record: Record) -> np.ndarray:
    """Count the steps from the first sighting to each, of shape (n_seen,)."""
    rows = record.seen.rows
    steps = rows if record.durations is None else np.cumsum(record.durations)[rows]
    return steps - steps[:1]


def _work(record: Record) -> np.ndarray:
    """Give the work of fitting a record up to each of its sightings, of shape (n_seen,)."""
    firsts = np.sort(np.unique(record.seen.places, return_index=True)[1])
    n_places = firsts.searchsorted(np.arange(len(record.seen.rows)), "right")
    return _steps_so_far(record) * n_places**2


@dataclass(frozen=True, eq=False)
class LogSummary(Additive):
    """The counts that subjects share, a sample for cross-validation, and who needs a note."""

    seeds: list[int]  # one for each subject
    n_visitors: Counter[Any]  # the subjects seen at each place
    counts: MoveCounts
    sample: Sample
    has_covariates: int  # a count of the parts, so that it adds up
    for_effects: EffectsSample
    thin: list[Any]
    absent: list[Any]

    @classmethod
    def of(
        cls, records: dict[Any, Record], steps_per_day: int, counted: Container[int] = ()
    ) -> "LogSummary":
        """Sum up some subjects, but for the moves of those whose seeds are `counted` already."""
        new = (record for subject, record in records.items() if seed_of(subject) not in counted)
        return cls(
            list(map(seed_of, records)),
            Counter(place for record in records.values() for place in record.places),
            MoveCounts.of(new),
            Sample.of(records),
            any(record.terms for record in records.values()),
            EffectsSample.of(records),
            [s for s, each in records.items() if len(each.seen.rows) <= constants.FEW_SIGHTINGS],
            [s for s, record in records.items() if _looks_absent(record, steps_per_day)],
        )

    def warn(self, away: bool, table: PlaceTable) -> None:
        """Tell what the answers will rest on too little, or get wrong for want of an option."""
        if self.thin:
            text = "There is little to go on for {n} with at most {few} sightings ({who})."
            _warn("few_sightings", text, self.thin, few=constants.FEW_SIGHTINGS)
        if self.absent and not away:
            text = (
                "The silences of {n} ({who}) are far longer than their rate of sightings explains, "
                "and are filled in with known places. If subjects can be out of range of every "
                "place, pass {away=True}."
            )
            _warn("long_silence", text, self.absent)
        listed = table.positions.keys() | table.deployments.keys()
        if listed and listed.isdisjoint(self.n_visitors):
            text = (
                "No place of the log is in {places=}, so that table has no effect. It has "
                "{listed}, and the log has {seen}. Use the same labels, of the same type."
            )
            names = (some(sorted(each, key=str), 3) for each in (listed, self.n_visitors))
            fields = dict(zip(("listed", "seen"), names, strict=True))
            warn_user(Message("unlisted_places", text, **fields), SubjectWarning)


def _warn(kind: str, text: str, subjects: list[Any], **fields: Any) -> None:
    n, who = count(len(subjects), "subject"), some(sorted(subjects, key=str))
    warn_user(Message(kind, text, n=n, who=who, **fields), SubjectWarning)


def _looks_absent(record: Record, steps_per_day: int) -> bool:
    seen = record.seen.rows
    if len(seen) < 3:
        return False
    # Only steps in which we listened count as silence.
    durations = 1 if record.durations is None else record.durations
    silent = np.cumsum((record.symbols == SILENCE) * durations)
    silences = np.diff(silent[seen]) * record.seen.joined
    longest, total = silences.max(), silences.sum() + len(seen)
    missed = longest * (len(seen) - 2) / (total - longest)
    return bool(
        longest >= constants.ABSENT_DAYS * steps_per_day and missed >= constants.MISSED_SIGHTINGS
    )
