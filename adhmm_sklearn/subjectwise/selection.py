"""Blocked cross-validation: choose a candidate, measure it beside baselines, and calibrate it.

Blocks of each subject's sightings are held out, and in each fold everything is learned again from
the visible ones alone. Public names call this the check.
"""

import warnings
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.clock import count_from
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.constants import PRESETS, Candidate
from adhmm_sklearn.subjectwise.counts import LogSummary, MoveCounts, Sample, sighting_numbers
from adhmm_sklearn.subjectwise.models import (
    BASELINES,
    Band,
    Calibration,
    Selection,
    Track,
    check_table,
)
from adhmm_sklearn.subjectwise.parallel import SubjectWarning, attempt
from adhmm_sklearn.subjectwise.prior import InMemorySubjects, PopulationPrior
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.settings import Settings

# Arrays with a value for each of one subject's held-out sightings.
_Columns = dict[str, np.ndarray]
# A prior and the records, both from the visible sightings alone, and facts of the held-out ones.
_Fold = tuple[PopulationPrior, dict[Any, Record], dict[Any, _Columns]]


class Folds:
    """The folds of a log's sample, and each candidate's predictions of what they hold out."""

    def __init__(
        self,
        settings: Settings,
        space: StateSpace,
        summary: LogSummary,
        population: ActivityDrivenHMM | None,
        steps_per_day: int,
    ) -> None:
        self.settings, self.space = settings._replace(verbose=False), space
        self.population, self.records, self.day = population, summary.sample.heads, steps_per_day
        self.unsampled = summary.counts - MoveCounts.of(summary.sample.records.values())
        askable = ((s, r) for s, r in self.records.items() if len(inner_sightings(r)))
        asked = dict(islice(askable, constants.MAX_ASKED))
        self.block, self.hour_weights = block_length(asked), hour_weights(asked, steps_per_day)
        self.hidden = [
            {s: rows for s, r in asked.items() if len(rows := hidden_in(fold, s, r, self.block))}
            for fold in range(constants.N_FOLDS)
        ]
        self._prepared: dict[int, _Fold] = {}
        self._predicted: dict[tuple[int, Candidate], dict[Any, _Columns]] = {}

    def enough(self, folds: range) -> list[int]:
        """Take folds that hold out something, until they have enough sightings or fits."""
        taken, n_held_out, n_fits = [], 0, 0
        for fold in filter(lambda fold: self.hidden[fold], folds):
            if n_held_out < constants.ENOUGH_HELD_OUT and n_fits < constants.ENOUGH_FITS:
                taken.append(fold)
                n_held_out += sum(map(len, self.hidden[fold].values()))
                n_fits += len(self.hidden[fold])
        return taken

    def heats(self) -> list[tuple[list[int], int | None]]:
        """List the folds of each heat of a race, and its subjects unless it has them all."""
        folds = self.enough(constants.CHOOSING)
        whole: list[Any] = [(folds[:n], None) for n in range(1, len(folds) + 1)]
        n_subjects = len(self.hidden[folds[0]]) if folds and not self.settings.pooled else 0
        if n_subjects < constants.MANY_SUBJECTS:
            return whole
        return [(folds[:1], n_subjects // constants.FIRST_HEAT), *whole]

    def used_by(self, candidate: Candidate) -> list[int]:
        """List the folds on which a candidate was tried."""
        return [fold for fold, tried in self._predicted if tried == candidate]

    def predictions(
        self, candidate: Candidate, folds: list[int], n_subjects: int | None = None
    ) -> pd.DataFrame:
        """Give a row for each sighting that some folds hold out, of all or the first subjects."""
        parts = [part for fold in folds for part in self._predict(fold, candidate, n_subjects)]
        return pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})

    def _predict(self, fold: int, candidate: Candidate, n_subjects: int | None) -> list[_Columns]:
        if fold not in self._prepared:
            self._prepared[fold] = self._prepare(self.hidden[fold])
        prior, visible, facts = self._prepared[fold]
        hidden, done = self.hidden[fold], self._predicted.setdefault((fold, candidate), {})
        subjects = list(hidden)[:n_subjects]
        if new := {subject: visible[subject] for subject in subjects if subject not in done}:
            records = visible if self.settings.pooled else new
            fitted = prior.under(candidate).fit_subjects(records, {})
            tracks = {track.subject: track for track in fitted}
            for s in new:
                done[s] = facts[s] | _score(tracks.get(s), self.records[s], hidden[s])
        return [done[subject] for subject in subjects]

    def _prepare(self, hidden: dict[Any, np.ndarray]) -> _Fold:
        """Hold out some sightings, and estimate the prior from the rest."""
        visible = {s: _without(r, hidden.get(s, [])) for s, r in self.records.items()}
        counts, given = self.unsampled + MoveCounts.of(visible.values()), self.population
        learns = given is None and self.settings.needs_population(len(visible))
        subjects = InMemorySubjects(visible) if learns else None
        prior = PopulationPrior.fit(self.settings, self.space, subjects, counts, visible, given)
        return prior, visible, {s: self._facts(s, visible[s], rows) for s, rows in hidden.items()}

    def _facts(self, subject: Any, visible: Record, hidden: np.ndarray) -> _Columns:
        """Describe a subject's held-out sightings, and say which each baseline places right."""
        seen = self.records[subject].seen
        times = seen.times[hidden]
        right = baselines(visible, times, self.day) == seen.places[hidden, None]
        return {
            "subject": np.full(len(times), seed_of(subject)),
            "block": times // self.block,
            "weight": self.hour_weights[hour_of(times, self.day)],
            **dict(zip(BASELINES, right.T, strict=True)),
        }


def select(
    settings: Settings,
    space: StateSpace,
    summary: LogSummary,
    population: ActivityDrivenHMM | None,
    steps_per_day: int,
) -> Selection:
    """Cross-validate if that is wanted and possible, and otherwise take a candidate without it."""
    candidates = _candidates(settings, summary)
    n_inner = sum(len(inner_sightings(record)) for record in summary.sample.heads.values())
    one_place = len(summary.n_visitors) == 1
    if settings.check and not one_place and n_inner >= constants.FEWEST_SIGHTINGS:
        may_pool = settings.pooling is None and max(summary.n_visitors.values()) > 1
        folds = Folds(settings, space, summary, population, steps_per_day)
        if selection := cross_validate(folds, candidates, constants.POOLINGS * may_pool):
            return selection
    weights = _normalised({each.name: 1.0 for each in candidates}, settings)
    if not settings.check and (settings.is_given or not one_place):
        calibration = None if settings.is_given else Calibration()
        return Selection(candidates[0], calibration, weights=weights)
    why = "The log has only one place" if one_place else "The log is too small to check"
    cap = f"No place in a silence is given more than {constants.CAUTIOUS_CEILING:.0%}."
    verdict = f"{why}, so there is little to go on. {cap}"
    warn_user(Message("little_evidence", "{verdict}", verdict=verdict), SubjectWarning)
    cautious = next((each for each in candidates if each.name == "steady"), candidates[0])
    calibration = Calibration(ceiling=constants.CAUTIOUS_CEILING)
    return Selection(cautious, calibration, None, verdict, weights=weights)


def cross_validate(
    folds: Folds, candidates: list[Candidate], poolings: tuple[float, ...]
) -> Selection | None:
    """Choose among presets, the default first, and then among strengths of pooling.

    None means that no sighting could be held out to measure the winner.
    """
    with warnings.catch_warnings(action="ignore"):  # the final fit repeats those that matter
        winner, lags = race(folds, candidates)
        pooled = [winner._replace(pooling=each) for each in poolings]
        # Under the strongest pooling, the others' rates of leaving replace the preset's. So the
        # default preset invents no round trips then, even for subjects that do not return.
        if poolings and Candidate() not in candidates:
            pooled.append(Candidate(pooling=max(poolings)))
        winner, _ = race(folds, [winner, *pooled], must_lead=True)
        if not (measuring := folds.enough(constants.MEASURING)):
            return None
        choosing = [fold for fold in folds.used_by(winner) if fold not in measuring]
        measured = folds.predictions(winner, measuring)
        every = folds.predictions(winner, [*choosing, *measuring])
    weights, right = _weights(measured), measured[["model", *BASELINES]].to_numpy()
    confidence = _cross_fitted_confidence(every)[-len(measured) :]
    table = check_table(weights @ right, weights @ confidence, len(measured))
    verdict = _verdict(table, folds.settings.away)
    bands = bands_of(confidence, right[:, 0], weights)
    # A preset counts by the chance that its loss is really no higher than that of the best.
    by_name = {winner.name: 0.0} | {each.name: lag for each, lag in lags.items()}
    chances = _normalised({name: ndtr(-lag) for name, lag in by_name.items()}, folds.settings)
    return Selection(winner, _calibrate(every), table, verdict, bands, chances)


def _calibrate(predictions: pd.DataFrame) -> Calibration:
    if predictions.empty:
        return Calibration()
    chances, n_sightings, right = (predictions[name].to_numpy() for name in ("raw", "n", "model"))
    return Calibration.fit(chances, n_sightings, right, _weights(predictions))


def _cross_fitted_confidence(predictions: pd.DataFrame) -> np.ndarray:
    """Calibrate each prediction by those of other blocks alone. Of shape (n_held_out,)."""
    groups = predictions.groupby(["subject", "block"]).ngroup().to_numpy() % constants.N_FOLDS
    confidence = np.empty(len(predictions))
    for group in np.unique(groups):
        calibration, own = _calibrate(predictions[groups != group]), predictions[groups == group]
        confidence[groups == group] = calibration.apply(own["raw"].to_numpy(), own["n"].to_numpy())
    return confidence


def _normalised(weights: dict[str, float], settings: Settings) -> tuple[tuple[str, float], ...]:
    """Give the presets' weights in hundredths, without those that round to nothing."""
    shares = {name: round(float(w) / sum(weights.values()), 2) for name, w in weights.items()}
    return () if settings.is_given else tuple((name, float(w)) for name, w in shares.items() if w)


def race(
    folds: Folds, candidates: list[Candidate], must_lead: bool = False
) -> tuple[Candidate, dict[Candidate, float]]:
    """Keep the first candidate unless another has a lower log loss, by a standard error.

    Candidates are tried on ever more sightings, and those that fall behind drop out: if they
    `must_lead`, as soon as they trail the first. That suits pooling, which gains much or nothing.
    Besides the winner, this gives the standard errors by which each lagged the best in its last
    heat.
    """
    default = winner = candidates[0]
    behind = dict.fromkeys(candidates, 0.0)
    for numbers, n_subjects in folds.heats():
        if len(candidates) == 1:
            break
        found = {each: folds.predictions(each, numbers, n_subjects) for each in candidates}
        best = min(found, key=lambda each: _weights(found[each]) @ _losses(found[each]))
        behind |= {each: _standard_errors(found[each], found[best]) for each in found}
        is_close = default in found and behind[default] <= constants.DEFAULT_MARGIN
        winner = default if is_close else best
        spared = [default] if n_subjects else []  # too few subjects to give it up
        candidates = [c for c in found if c in spared or behind[c] < constants.CLEARLY_BEHIND]
        if default in candidates and (must_lead or not n_subjects):
            lags = {each: _standard_errors(found[each], found[default]) for each in candidates}
            most = 0 if must_lead else constants.UNPROMISING
            candidates = [each for each in candidates if lags[each] <= most]
    return winner, behind


def _candidates(settings: Settings, summary: LogSummary) -> list[Candidate]:
    """List a candidate for each preset that is worth trying, the default first."""
    names = ["routine"] if settings.is_given else list(PRESETS)  # a given model keeps its curves
    # Restless movement has no curve that could say when a subject is away.
    if settings.away or not _shows_restlessness(summary.sample):
        names = [name for name in names if name != "restless"]
    if not settings.is_given and not _shows_returns(summary.sample):
        names = [name for name in names if name not in ("routine", "timetable")]
    return [Candidate(name, settings.pooling or 0.0) for name in names]


def _score(track: Track | None, record: Record, hidden: np.ndarray) -> _Columns:
    """Score a subject's hidden sightings. If its model fails, they are all wrong."""
    chances, truth, n_sightings = np.ones((len(hidden), 1)), np.zeros(len(hidden), int), 0.0
    present = np.ones(len(hidden))
    if track is not None and (posteriors := attempt(track.posteriors)[0]) is not None:
        places, n_sightings, rows = track.space.places, track.n_sightings, record.seen.rows[hidden]
        # A hidden sighting was in range, so the question is which place, given that it is one.
        chances = track.as_answers(posteriors[rows])[:, : len(places)] + 1e-30
        present = (posteriors[rows, : len(places)] + 1e-30).sum(axis=1)
        truth = record.seen_among(places)[hidden]
    named = truth < chances.shape[1] - 1  # a guess of "other" is never right
    losses = {}
    for beta in constants.INVERSE_TEMPERATURES:
        tempered = chances[np.arange(len(hidden)), truth] ** beta / (chances**beta).sum(axis=1)
        losses[f"loss {beta}"] = -np.log(named * tempered + constants.SURPRISE)
    return losses | {
        "model": named & (chances.argmax(axis=1) == truth),
        "raw": chances.max(axis=1) / present,
        "n": np.full(len(hidden), n_sightings),
    }


def _losses(predictions: pd.DataFrame) -> np.ndarray:
    """Give the log losses, of shape (n_held_out,), at the temperature that suits them best."""
    losses = predictions.filter(like="loss").to_numpy()
    return losses[:, (_weights(predictions) @ losses).argmin()]


def _weights(predictions: pd.DataFrame) -> np.ndarray:
    """Weigh held-out sightings by their hour, and so that subjects count about the same."""
    by_subject = predictions.groupby("subject")["weight"]
    sizes = by_subject.transform("size")
    shares = predictions["weight"] / by_subject.transform("sum")
    weights = shares * sizes / (sizes + constants.HALF_WEIGHT_SIGHTINGS)
    return weights.to_numpy() / weights.sum()


def _standard_errors(predictions: pd.DataFrame, best: pd.DataFrame) -> float:
    """Give the excess of one log loss over another, in standard errors. Blocks are independent."""
    weights, excess = _weights(predictions), _losses(predictions) - _losses(best)
    mean = weights @ excess
    terms = predictions.assign(term=weights * (excess - mean))
    by_block = terms.groupby(["subject", "block"])["term"].sum()
    return float(mean / (np.linalg.norm(by_block) + 1e-9))


def bands_of(stated: np.ndarray, right: np.ndarray, weights: np.ndarray) -> tuple[Band, ...]:
    """Take weighted means in each band of stated probability that has any weight."""
    numbers, both = np.digitize(stated, constants.BANDS), np.column_stack([stated, right])
    bands = []
    for number in np.unique(numbers[weights > 0]):
        rows = numbers == number
        means = np.average(both[rows], axis=0, weights=weights[rows]).round(4)
        bands.append(Band(float(means[0]), float(means[1]), int(rows.sum())))
    return tuple(bands)


def _shows_restlessness(sample: Sample) -> bool:
    """Tell whether sightings one step apart are common, and often at different places."""
    pairs = np.concatenate(
        [np.zeros((3, 0)), *(r.successions for r in sample.heads.values())], axis=1
    )
    origins, destinations, _ = adjacent = pairs[:, pairs[2] == 1]
    is_common = adjacent.size > pairs.size * constants.ADJACENT_SHARE
    return is_common and np.mean(origins != destinations) > constants.MOVED_SHARE


def _shows_returns(sample: Sample) -> bool:
    """Tell whether subjects go back to their usual place, about as its popularity predicts.

    The usual place is the one seen most so far, besides the one that the subject has just left.
    """
    found, predicted, ever = 1.0, 1.0, False  # one return is assumed, lest a few misses decide
    for record in sample.heads.values():
        _, times, places, joined = record.seen
        so_far = np.cumsum(places[:-1, None] == np.arange(len(record.places)), axis=0)
        steps = np.arange(len(so_far))
        so_far[steps, places[:-1]] = 0
        ever |= bool(so_far[steps, places[1:]].any())
        counts = joined & (np.diff(times) > constants.FORGETTING_STEPS) & so_far.any(axis=1)
        found += (so_far.argmax(axis=1) == places[1:])[counts].sum()
        predicted += (so_far.max(axis=1) / (steps + 1))[counts].sum()
    return ever and found >= constants.RETURNING_SHARE * predicted


def _verdict(table: pd.DataFrame, away: bool) -> str:
    model, rule = table.iloc[0], table.iloc[1 + table["right"][1:].argmax()]
    lead = model["right"] - rule["right"]
    tied = f"{model['right']:.0%}" == f"{rule['right']:.0%}"  # as the reader will see them
    relation = "as well:" if tied else "better:" if lead < 0 else "worse:"
    verdict = (
        f"Of {model['hidden']:,} hidden sightings, the model placed {model['right']:.0%} right. "
        f"The best simple rule, {rule['method']!r}, did {relation} {rule['right']:.0%}."
    )
    if away:
        verdict += " This checks which place a subject was seen at, not whether it was away."
    if lead < -constants.BASELINE_MARGIN:
        warn_user(Message("rule_better", "{verdict}", verdict=verdict), SubjectWarning)
    return verdict


def inner_sightings(record: Record) -> np.ndarray:
    """Index the sightings that can be held out: not the first or the last of a sequence.

    A stay is asked about once, at its middle step.
    """
    bounds = np.flatnonzero(np.diff(sighting_numbers(record), prepend=-1, append=-1))
    firsts, stops = bounds[:-1], bounds[1:]
    joined = np.concatenate([[False], record.seen.joined, [False]])
    return ((firsts + stops - 1) // 2)[joined[firsts] & joined[stops]]


def _without(record: Record, hidden: Any) -> Record:
    """Hide some sightings, each with the whole of its stay, or the rest would give it away."""
    numbers = sighting_numbers(record)
    return record.hiding(record.seen.rows[np.isin(numbers, numbers[hidden])])


def hidden_in(fold: int, subject: Any, record: Record, block: int) -> np.ndarray:
    """Index the sightings of a fold. Those in one block of steps are in the same fold."""
    inner, rng = inner_sightings(record), np.random.default_rng(seed_of(subject))
    blocks, inverse = np.unique(record.seen.times[inner] // block, return_inverse=True)
    folds = (rng.permutation(len(blocks)) + rng.integers(constants.N_FOLDS)) % constants.N_FOLDS
    return inner[folds[inverse] == fold]


def block_length(records: dict[Any, Record]) -> int:
    """Find the blocks that put a hidden sighting as deep in a silence as an unseen step usually is.

    Where sightings come at random that is a step or two. Where they come in bursts it is far more,
    or the rest of a burst would give each hidden sighting away.
    """
    gaps = np.concatenate([[1], *(record.successions[2] for record in records.values())])
    usual = (gaps - 1).sum() / max(np.count_nonzero(gaps > 1), 1)
    block = 1
    # The median step of a silence lies a quarter of its length from the nearer end.
    while block < usual and _median_distance(records, block) < constants.DEPTH_SHARE * usual / 4:
        n_longer = sum(len(np.unique(each.seen.times // (2 * block))) for each in records.values())
        if n_longer < constants.FEWEST_BLOCKS:
            break
        block *= 2
    return block


def _median_distance(records: dict[Any, Record], block: int) -> float:
    distances = [np.zeros(0)]
    for subject, record in records.items():
        hidden, times = hidden_in(0, subject, record, block), record.seen.times
        visible = _without(record, hidden).seen.times
        after = np.searchsorted(visible, times[hidden])
        distances.append(
            np.minimum(visible[after] - times[hidden], times[hidden] - visible[after - 1])
        )
    found = np.concatenate(distances)
    return float(np.median(found)) if len(found) else np.inf


def hour_weights(records: dict[Any, Record], steps_per_day: int) -> np.ndarray:
    """Weigh sightings by hour, so that they stand for the unseen steps. Of shape (24,)."""
    seen, unseen = np.ones(24), np.ones(24)
    for record in records.values():
        _, times, _, joined = record.seen
        silent = count_from(times[:-1][joined] + 1, np.diff(times)[joined] - 1)
        seen += np.bincount(hour_of(times, steps_per_day), minlength=24)
        unseen += np.bincount(hour_of(silent, steps_per_day), minlength=24)
    return unseen / seen


def hour_of(times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Give the hour in which each step starts."""
    return times % steps_per_day * 24 // steps_per_day


def baselines(record: Record, times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Guess places at some steps between sightings, of shape (len(times), len(BASELINES)).

    The guesses are positions in the record's places.
    """
    _, seen, places, _ = record.seen
    after = np.searchsorted(seen, times)
    nearest = after - (times - seen[after - 1] <= seen[after] - times)
    phases, asked = np.unique(times % steps_per_day, return_inverse=True)
    hours = (((phases[:, None] - seen) / steps_per_day + 0.5) % 1 - 0.5) * 24
    weights = np.exp(-0.5 * (hours / constants.VOTE_HOURS) ** 2) + constants.LEAST_VOTE
    usual = np.array([np.bincount(places, row).argmax() for row in weights])
    return np.column_stack([places[after - 1], places[nearest], usual[asked]])
