"""Where EM begins."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.interpolation import interpolate
from adhmm_sklearn.learning.m_step import pseudo_counts
from adhmm_sklearn.learning.priors import DataCounts, PartitionedData
from adhmm_sklearn.learning.rate_solver import best_totals
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern, symbol_owners
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.model.statistics import Counts

# Where a symbol's state is only a guess, this share of a random start is mixed in.
_DOUBT = 0.2
# Up to this many states, every way to give them the guessed groups of symbols is tried.
_FEW_STATES = 4


def random_start(like: Parameters, rng: np.random.Generator) -> Parameters:
    """Draw parameters from well inside their bounds."""

    def draw(channel: Channel, lowest: float, highest: float) -> Channel:
        at_peak = rng.uniform(lowest, highest, like.n_states)
        return channel.with_chances(at_peak, rng.exponential(size=len(channel.rates)))

    startprob = rng.dirichlet(np.ones(like.n_states))
    return Parameters(startprob, draw(like.transition, 0.02, 0.5), draw(like.emission, 0.1, 0.9))


def interpolated_start(
    corpus: PartitionedData,
    like: Parameters,
    data_counts: DataCounts,
    strength: float,
    rng: np.random.Generator,
) -> Parameters:
    """Fit the paths that interpolate between sightings, with pseudo-counts of some strength.

    This is the paper's start where symbols reveal states. Elsewhere each symbol is first given to
    one of its states, and the result is blurred so that EM can revise that choice.
    """
    pattern = like.emission.pattern
    homes = symbol_owners(pattern)
    if (homes[pattern.columns] >= 0).all():
        return _from_homes(corpus, like, homes, strength)

    full = len(pattern.rows) == like.n_states * like.n_symbols
    if full and 1 < like.n_states < np.count_nonzero(data_counts.sightings):
        homes = _cluster(corpus.total(_successions), data_counts.sightings, like.n_states, rng)
    else:
        homes = _deal(pattern, data_counts.sightings)
    noise = random_start(like, rng)
    starts = [
        _blur(_from_homes(corpus, like, each, strength), noise)
        for each in _renamings(corpus, like, homes)
    ]
    if len(starts) == 1:
        return starts[0]
    return max(starts, key=lambda start: corpus.total(PreparedSequences.log_likelihood, start))


def off_the_bounds(channel: Channel) -> Channel:
    """Move rates inwards if they rule out something allowed, as under a new mask or curve."""
    allowed = channel.rates[channel.live[channel.pattern.rows]]
    if allowed.all() and channel.idle(channel.peaks).all():
        return channel
    return replace(channel, rates=0.999 * channel.rates + 0.001 * _even(channel).rates)


def _even(channel: Channel) -> Channel:
    """Give every state equal rates, which add up to half of its bound."""
    return channel.with_chances(np.full(len(channel.live), 0.5), np.ones(len(channel.rates)))


def _renamings(corpus: PartitionedData, like: Parameters, homes: np.ndarray) -> list[np.ndarray]:
    """List the homes worth trying: if curves differ by state, it matters which group is where."""
    n, (_, moves, sightings) = like.n_states, like
    alike = all((each.activity == each.activity[:, :1]).all() for each in (moves, sightings))
    if alike or len(sightings.rates) < n * like.n_symbols:
        return [homes]
    if n <= _FEW_STATES:
        return [np.array(names)[homes] for names in itertools.permutations(range(n))]
    counts = corpus.total(interpolate, like, homes).statistics.emission
    activity = np.maximum(sightings.activity, 1e-6)
    exposure = np.maximum((counts.busy + counts.idle).T @ activity, 1e-300)
    fits = counts.busy.T @ np.log(activity) - counts.busy.sum(axis=0)[:, None] * np.log(exposure)
    return [homes, linear_sum_assignment(fits, maximize=True)[1][homes]]


def _from_homes(
    corpus: PartitionedData, like: Parameters, homes: np.ndarray, strength: float
) -> Parameters:
    guess = corpus.total(interpolate, like, homes)
    # EM never raises a rate of zero, and a flawed guess may have missed the very moves it needs.
    strength = max(strength, 1.0) if guess.n_flaws else strength
    starts = guess.statistics.starts + strength / like.n_states
    return Parameters(
        starts / starts.sum(),
        _fit(like.transition, guess.statistics.transition, strength),
        _fit(like.emission, guess.statistics.emission, strength),
    )


def _fit(channel: Channel, counts: Counts, strength: float) -> Channel:
    channel = _even(channel)
    counts = counts + pseudo_counts(channel, strength)
    return channel.with_totals(best_totals(channel, counts), counts.events)


def _blur(start: Parameters, noise: Parameters) -> Parameters:
    def mix(channel: Channel, other: Channel) -> Channel:
        totals = channel.totals + _DOUBT * (
            np.minimum(other.totals, 2 * channel.totals) - channel.totals
        )
        shares = [channel.pattern.shares(each.rates) for each in (channel, other)]
        chances = np.clip(totals * channel.peaks, 1e-3, 0.95)
        return channel.with_chances(chances, (1 - _DOUBT) * shares[0] + _DOUBT * shares[1])

    return Parameters(
        (1 - _DOUBT) * start.startprob + _DOUBT * noise.startprob,
        mix(start.transition, noise.transition),
        mix(start.emission, noise.emission),
    )


def _successions(records: PreparedSequences) -> sparse.csr_array:
    """Count the pairs of symbols in successive sightings, of shape (n_symbols, n_symbols)."""
    sequences, n_symbols = records.sequences, records.stream.n_symbols
    rows = np.flatnonzero(sequences.symbols > SILENCE)
    owners = sequences.offsets.searchsorted(rows, "right") - 1
    symbols, weights = sequences.symbols[rows] - 1, sequences.weights[owners[1:]]
    pairs = (weights * (owners[1:] == owners[:-1]), (symbols[:-1], symbols[1:]))
    return sparse.csr_array(pairs, shape=(n_symbols, n_symbols))


def _cluster(
    successions: sparse.csr_array, sightings: np.ndarray, n_states: int, rng: np.random.Generator
) -> np.ndarray:
    """Group the symbols that keep the same company."""
    company = normalize((successions + successions.T).sqrt())
    k_means = KMeans(n_states, n_init=3, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings():
        # Too few distinct symbols leave a state without any, which the blur makes up for.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return k_means.fit_predict(company, sample_weight=sightings).astype(np.int64)


def _deal(emission: Pattern, sightings: np.ndarray) -> np.ndarray:
    """Give each symbol to the least loaded state that may emit it, or to its namesake."""
    n_states, n_symbols = emission.shape
    emitters = emission.matrix(np.ones(len(emission.rows)), as_sparse=True).tocsc()
    homes, loads = np.full(n_symbols, -1), np.zeros(n_states)
    # Symbols with little choice go first, and of those the common ones.
    for symbol in np.lexsort((-sightings, np.diff(emitters.indptr))):
        states = emitters.indices[emitters.indptr[symbol] : emitters.indptr[symbol + 1]]
        if states.size:
            namesake = n_states >= n_symbols and symbol in states
            homes[symbol] = symbol if namesake else states[loads[states].argmin()]
            loads[homes[symbol]] += sightings[symbol]
    return homes
