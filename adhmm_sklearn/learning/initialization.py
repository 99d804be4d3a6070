"""Starting values for EM: random, or fitted to the paper's interpolated paths."""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from adhmm_sklearn.inference.e_step import PartitionedData, PreparedSequences
from adhmm_sklearn.learning.destinations import best_shares
from adhmm_sklearn.learning.m_step import best_totals
from adhmm_sklearn.learning.priors import DataCounts, RatePrior
from adhmm_sklearn.model.compiler import count_up_to, inlined, kernel
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern, revealed_states
from adhmm_sklearn.model.sequences import SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive, Statistics

# Where a symbol's state is only a guess, this share of a random start is mixed in.
_NOISE = 0.2
# Up to this many states, every way to give them the guessed groups of symbols is tried.
_FEW_STATES = 4
# The range of a random start's probability of an event at peak activity.
_RANDOM_CHANCES = {"transition": (0.02, 0.5), "emission": (0.1, 0.9)}
# The highest chance in a start that effects would otherwise take past its bound.
HIGHEST_START = 0.95
# Rates of 0 are tried at this share of their range. Growth by more than this factor in one step is
# more than what is left of a fit's convergence could cause.
_SLIGHT = 1e-9
_CLEAR_GROWTH = 1.01


def random_start(like: Parameters, rng: np.random.Generator) -> Parameters:
    """Draw parameters from well inside their bounds."""

    def draw(name: str, channel: Channel) -> Channel:
        at_peak = rng.uniform(*_RANDOM_CHANCES[name], like.n_states)
        return channel.with_chances(at_peak, rng.exponential(size=len(channel.rates)))

    return like._replace(startprob=rng.dirichlet(np.ones(like.n_states))).map_channels(draw)


def interpolated_start(
    data: PartitionedData,
    like: Parameters,
    data_counts: DataCounts,
    strength: float,
    rng: np.random.Generator,
    moves: RatePrior | None = None,
    for_em: bool = True,
) -> Parameters:
    """Fit the paths that interpolate between sightings, with pseudo-counts of some strength.

    This is the paper's start where symbols reveal states. Elsewhere each symbol is first given to
    one of its states, and noise is mixed into the result so that EM can revise that choice.
    `moves`, if given, takes the place of the even prior on moves. A start `for_em` gives a chance
    to all that is allowed.
    """
    pattern = like.emission.pattern
    emitting_state = revealed_states(pattern)
    if (emitting_state[pattern.columns] >= 0).all():
        start = _fit_interpolated(data, like, emitting_state, strength, moves)
        if not (for_em and _rules_out_anything(start, moves)):
            return start
        # EM never raises a chance of zero, and the true path may do what the guessed one did not.
        roomy = moves.with_room() if moves else None
        return _fit_interpolated(data, like, emitting_state, max(strength, 1.0), roomy)

    full = len(pattern.rows) == like.n_states * like.n_symbols
    if full and 1 < like.n_states < np.count_nonzero(data_counts.sightings):
        emitting_state = _cluster(
            data.total(_bigram_counts), data_counts.sightings, like.n_states, rng
        )
    else:
        emitting_state = _assign_greedily(pattern, data_counts.sightings)
    noise = random_start(like, rng)
    starts = [
        _add_noise(_fit_interpolated(data, like, each, strength, moves), noise)
        for each in _assignments(data, like, emitting_state)
    ]
    if len(starts) == 1:
        return starts[0]
    return max(starts, key=lambda start: data.total(PreparedSequences.log_likelihood, start))


def off_the_bounds(channel: Channel) -> Channel:
    """Move rates inwards if they rule out something allowed, as under a new mask or curve."""
    allowed = channel.rates[channel.live[channel.pattern.rows]]
    if allowed.all() and channel.null_prob(channel.peaks).all():
        return channel
    return replace(channel, rates=0.999 * channel.rates + 0.001 * _even(channel).rates)


def stuck_rate(
    data: PartitionedData, parameters: Parameters, name: str, tied: bool
) -> tuple[int, int] | None:
    """Find a channel's rate of 0 that EM would raise from just above 0: its row and column."""
    channel = parameters.channels[name]
    rows, columns = channel.pattern.rows, channel.pattern.columns
    if not (zeros := (channel.rates == 0) & channel.live[rows]).any():
        return None
    lifted = replace(channel, rates=(1 - _SLIGHT) * channel.rates + _SLIGHT * _even(channel).rates)
    near = parameters.map_channels(lambda own, each: lifted if own == name else each)
    counts = data.total(PreparedSequences.expect, near).channels[name]
    totals = np.minimum(best_totals(lifted, counts, tied), lifted.bounds)
    shares = counts.entry_counts
    if lifted.destinations:
        shares = best_shares(lifted, counts.by_phase(parameters.period), np.zeros(len(rows)))
    growth = lifted.with_totals(totals, shares).rates / np.where(zeros, lifted.rates, np.inf)
    # In a state that only another such rate leads to, the counts are of the order of its square.
    growth[counts.entry_counts < _SLIGHT**1.5] = 0
    entry = int(growth.argmax())
    return (int(rows[entry]), int(columns[entry])) if growth[entry] > _CLEAR_GROWTH else None


def _rules_out_anything(start: Parameters, moves: RatePrior | None) -> bool:
    """Tell whether something allowed has no chance, other than by a weight of 0 in a prior."""
    for name, channel in start.channels.items():
        wanted = channel.live[channel.pattern.rows]
        if name == "transition" and moves:
            wanted &= (moves.shares > 0) | (moves.n_events == 0)[channel.pattern.rows]
        if not (channel.rates[wanted].all() and channel.null_prob(channel.peaks).all()):
            return True
    return not start.startprob.all()


def _even(channel: Channel) -> Channel:
    """Give every state equal rates, which add up to half of its bound."""
    return channel.with_chances(np.full(len(channel.live), 0.5), np.ones(len(channel.rates)))


def _assignments(
    data: PartitionedData, like: Parameters, emitting_state: np.ndarray
) -> list[np.ndarray]:
    """List ways to match groups of symbols to states, which matters if curves differ by state."""
    n, sightings = like.n_states, like.emission
    curves = like.transition.activity, sightings.activity, like.transition.appeal
    alike = all((each == each[:, :1]).all() for each in curves)
    if alike or len(sightings.rates) < n * like.n_symbols:
        return [emitting_state]
    if n <= _FEW_STATES:
        return [np.array(names)[emitting_state] for names in itertools.permutations(range(n))]
    # Match groups to states by the Poisson log-likelihood of their sightings under each curve.
    counts = data.total(interpolate, like, emitting_state).statistics.emission
    activity = np.maximum(sightings.activity, 1e-6)
    exposure = np.maximum((counts.event_counts + counts.null_counts).T @ activity, 1e-300)
    n_seen = counts.event_counts.sum(axis=0)[:, None]
    fits = counts.event_counts.T @ np.log(activity) - n_seen * np.log(exposure)
    return [emitting_state, linear_sum_assignment(fits, maximize=True)[1][emitting_state]]


def _fit_interpolated(
    data: PartitionedData,
    like: Parameters,
    emitting_state: np.ndarray,
    strength: float,
    moves: RatePrior | None,
) -> Parameters:
    """Take one M-step on the guessed paths. `emitting_state` has the shape (n_symbols,)."""
    guess = data.total(interpolate, like, emitting_state)
    # EM never raises a rate of zero, and the skipped events may be the very ones it needs.
    strength = max(strength, 1.0) if guess.n_skipped else strength
    starts = guess.statistics.starts + strength / like.n_states

    def fit(name: str, channel: Channel) -> Channel:
        channel = _even(channel)
        counts = guess.statistics.channels[name]
        prior = RatePrior.even(channel.pattern, strength)
        if name == "transition" and moves:
            prior = moves.with_room() if guess.n_skipped else moves
        totals = best_totals(channel, counts + prior.pseudo_steps(channel))
        if channel.effects and channel.effects.coef.any():
            totals = np.minimum(totals, HIGHEST_START * channel.bounds)
        return channel.with_totals(totals, counts.entry_counts + prior.pseudo_events(channel))

    return like._replace(startprob=starts / starts.sum()).map_channels(fit)


def _add_noise(start: Parameters, noise: Parameters) -> Parameters:
    def mix(name: str, channel: Channel) -> Channel:
        other = noise.channels[name]
        capped = np.minimum(other.totals, 2 * channel.totals)
        totals = channel.totals + _NOISE * (capped - channel.totals)
        shares = [channel.pattern.shares(each.rates) for each in (channel, other)]
        chances = np.clip(totals * channel.peaks, 1e-3, HIGHEST_START)
        return channel.with_chances(chances, (1 - _NOISE) * shares[0] + _NOISE * shares[1])

    startprob = (1 - _NOISE) * start.startprob + _NOISE * noise.startprob
    return start._replace(startprob=startprob).map_channels(mix)


def _bigram_counts(records: PreparedSequences) -> sparse.csr_array:
    """Count the pairs of symbols in successive sightings, of shape (n_symbols, n_symbols)."""
    sequences, n_symbols = records.sequences, records.stream.n_symbols
    rows = np.flatnonzero(sequences.symbols > SILENCE)
    sequence_ids = sequences.offsets.searchsorted(rows, "right") - 1
    symbols, weights = sequences.symbols[rows] - 1, sequences.weights[sequence_ids[1:]]
    pairs = (weights * (sequence_ids[1:] == sequence_ids[:-1]), (symbols[:-1], symbols[1:]))
    return sparse.csr_array(pairs, shape=(n_symbols, n_symbols))


def _cluster(
    bigrams: sparse.csr_array, sightings: np.ndarray, n_states: int, rng: np.random.Generator
) -> np.ndarray:
    """Group the symbols by k-means on their bigram counts."""
    from sklearn.cluster import KMeans  # few fits need it, and it is slow to import

    profiles = normalize((bigrams + bigrams.T).sqrt())
    k_means = KMeans(n_states, n_init=3, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings():
        # Too few distinct symbols leave a state without any, which the noise makes up for.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return k_means.fit_predict(profiles, sample_weight=sightings).astype(np.int64)


def _assign_greedily(emission: Pattern, sightings: np.ndarray) -> np.ndarray:
    """Give each symbol to the state of its own number, or else the least loaded allowed one."""
    n_states, n_symbols = emission.shape
    emitters = emission.matrix(np.ones(len(emission.rows)), as_sparse=True).tocsc()
    emitting_state, loads = np.full(n_symbols, -1), np.zeros(n_states)
    # Symbols with little choice go first, and of those the common ones.
    for symbol in np.lexsort((-sightings, np.diff(emitters.indptr))):
        states = emitters.indices[emitters.indptr[symbol] : emitters.indptr[symbol + 1]]
        if states.size:
            own = n_states >= n_symbols and symbol in states
            emitting_state[symbol] = symbol if own else states[loads[states].argmin()]
            loads[emitting_state[symbol]] += sightings[symbol]
    return emitting_state


@dataclass(frozen=True, eq=False)
class Guess(Additive):
    """The counts along the guessed paths, with time in each state in place of the starts.

    `n_skipped` is the number of things left out: moves and symbols that the masks or curves forbid,
    and sequences with nothing to interpolate from.
    """

    statistics: Statistics
    n_skipped: int


def interpolate(records: PreparedSequences, like: Parameters, emitting_state: np.ndarray) -> Guess:
    """Guess the paths of one part. Symbol s is in state ``emitting_state[s - 1]``, unless -1."""
    statistics = Statistics.zeros(like)
    moves, sightings = statistics.transition, statistics.emission
    n_skipped = _interpolate(
        records.sequences,
        emitting_state,
        np.array(like.transition.activity.T, order="C"),
        _keys(like.transition.pattern),
        _keys(like.emission.pattern),
        statistics.starts,
        (moves.entry_counts, moves.event_counts, moves.null_counts),
        (sightings.entry_counts, sightings.event_counts, sightings.null_counts),
    )
    return Guess(statistics, n_skipped)


def _keys(pattern: Pattern) -> np.ndarray:
    return pattern.rows * pattern.shape[1] + pattern.columns


_Counts = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _add_nulls(null_counts: np.ndarray, state: int, start: int, length: int, weight: float) -> None:
    """Count `length` stays or silences from time `start` on, by phase."""
    period = len(null_counts)
    phase = start % period
    cycles, rest = divmod(length, period)
    for step in range(min(length, period)):
        null_counts[phase, state] += weight * (cycles + (step < rest))
        phase = phase + 1 if phase + 1 < period else 0


@inlined
def _find(keys: np.ndarray, key: int) -> int:
    entry = count_up_to(keys, key - 1)
    return entry if entry < len(keys) and keys[entry] == key else -1


@inlined
def _departure(activity: np.ndarray, state: int, before: int, after: int) -> int:
    """Find the first step strictly between two times at which a state is most active."""
    period = activity.shape[1]
    best, highest = before, 0.0
    for time in range(before + 1, before + min(after - before, period + 1)):
        if activity[state, time % period] > highest:
            best, highest = time, activity[state, time % period]
    return best


@kernel
def _interpolate(
    sequences: Sequences,
    emitting_state: np.ndarray,
    activity: np.ndarray,
    move_keys: np.ndarray,
    symbol_keys: np.ndarray,
    occupancy: np.ndarray,
    moves: _Counts,
    sightings: _Counts,
) -> int:
    """Add to the counts. `activity` has the shape (n_states, period), and keys (n_entries,)."""
    symbols, times, durations, known, offsets, weights, _ = sequences
    (moved, departures, stays), (emitted, sighted, silences) = moves, sightings
    n_states, period = activity.shape
    n_skipped = 0
    for sequence, weight in enumerate(weights):
        anchor, stop, old = offsets[sequence], offsets[sequence + 1], -1
        for row in range(anchor, stop + 1):
            if row == stop:
                new, time = old, times[row - 1] + (durations[row - 1] - 1 if durations.size else 0)
                n_skipped += old < 0
            else:
                new = emitting_state[symbols[row] - 1] if symbols[row] > SILENCE else -1
                time = times[row]
                if known.size and known[row] >= 0:
                    new = known[row]
            if new < 0:
                continue
            # The path is in the old state from `start` to `switch`, then in the new up to `time`.
            old, start = old if old >= 0 else new, times[anchor]
            switch = time if new == old else _departure(activity, old, start, time)
            _add_nulls(stays, old, start, switch - start, weight)
            occupancy[old] += weight * (switch - start + (new != old or row == stop))
            if new != old:
                _add_nulls(stays, new, switch + 1, time - switch - 1, weight)
                occupancy[new] += weight * (time - switch - 1)
                entry = _find(move_keys, old * n_states + new)
                if entry < 0 or activity[old, switch % period] == 0:
                    n_skipped += 1
                else:
                    moved[entry] += weight
                    departures[switch % period, old] += weight
            for inner in range(anchor, row):
                if symbols[inner] == SILENCE:
                    length = durations[inner] if durations.size else 1
                    early = min(max(switch - times[inner] + 1, 0), length)
                    _add_nulls(silences, old, times[inner], early, weight)
                    if early < length:
                        _add_nulls(silences, new, times[inner] + early, length - early, weight)
            if row < stop and symbols[row] > SILENCE:
                entry = _find(symbol_keys, new * len(emitting_state) + symbols[row] - 1)
                if entry < 0:
                    n_skipped += 1
                else:
                    emitted[entry] += weight
                    sighted[time % period, new] += weight
            anchor, old = row, new
    return n_skipped
