"""Starting values for EM: random, or fitted to the paper's interpolated paths."""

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

# Where a symbol's state is only a guess, this share of a random start is mixed in.
_DOUBT = 0.2
# Up to this many states, every way to give them the guessed groups of symbols is tried.
_FEW_STATES = 4
# The range of a random start's probability of an event at peak activity.
_RANDOM_CHANCES = {"transition": (0.02, 0.5), "emission": (0.1, 0.9)}


def random_start(like: Parameters, rng: np.random.Generator) -> Parameters:
    """Draw parameters from well inside their bounds."""

    def draw(name: str, channel: Channel) -> Channel:
        at_peak = rng.uniform(*_RANDOM_CHANCES[name], like.n_states)
        return channel.with_chances(at_peak, rng.exponential(size=len(channel.rates)))

    return like._replace(startprob=rng.dirichlet(np.ones(like.n_states))).map_channels(draw)


def interpolated_start(
    corpus: PartitionedData,
    like: Parameters,
    data_counts: DataCounts,
    strength: float,
    rng: np.random.Generator,
) -> Parameters:
    """Fit the paths that interpolate between sightings, with pseudo-counts of some strength.

    This is the paper's start where symbols reveal states. Elsewhere each symbol is first given to
    one of its states, and noise is mixed into the result so that EM can revise that choice.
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
    """List ways to match groups of symbols to states, which matters if curves differ by state."""
    n, sightings = like.n_states, like.emission
    alike = all((each.activity == each.activity[:, :1]).all() for each in like.channels.values())
    if alike or len(sightings.rates) < n * like.n_symbols:
        return [homes]
    if n <= _FEW_STATES:
        return [np.array(names)[homes] for names in itertools.permutations(range(n))]
    # Match groups to states by the Poisson log-likelihood of their sightings under each curve.
    counts = corpus.total(interpolate, like, homes).statistics.emission
    activity = np.maximum(sightings.activity, 1e-6)
    exposure = np.maximum((counts.busy + counts.idle).T @ activity, 1e-300)
    fits = counts.busy.T @ np.log(activity) - counts.busy.sum(axis=0)[:, None] * np.log(exposure)
    return [homes, linear_sum_assignment(fits, maximize=True)[1][homes]]


def _from_homes(
    corpus: PartitionedData, like: Parameters, homes: np.ndarray, strength: float
) -> Parameters:
    guess = corpus.total(interpolate, like, homes)
    # EM never raises a rate of zero, and the skipped events may be the very ones it needs.
    strength = max(strength, 1.0) if guess.n_flaws else strength
    starts = guess.statistics.starts + strength / like.n_states

    def fit(name: str, channel: Channel) -> Channel:
        channel = _even(channel)
        counts = guess.statistics.channels[name] + pseudo_counts(channel, strength)
        return channel.with_totals(best_totals(channel, counts), counts.events)

    return like._replace(startprob=starts / starts.sum()).map_channels(fit)


def _blur(start: Parameters, noise: Parameters) -> Parameters:
    def mix(name: str, channel: Channel) -> Channel:
        other = noise.channels[name]
        capped = np.minimum(other.totals, 2 * channel.totals)
        totals = channel.totals + _DOUBT * (capped - channel.totals)
        shares = [channel.pattern.shares(each.rates) for each in (channel, other)]
        chances = np.clip(totals * channel.peaks, 1e-3, 0.95)
        return channel.with_chances(chances, (1 - _DOUBT) * shares[0] + _DOUBT * shares[1])

    startprob = (1 - _DOUBT) * start.startprob + _DOUBT * noise.startprob
    return start._replace(startprob=startprob).map_channels(mix)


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
    """Group the symbols by k-means on their bigram counts."""
    company = normalize((successions + successions.T).sqrt())
    k_means = KMeans(n_states, n_init=3, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings():
        # Too few distinct symbols leave a state without any, which the noise makes up for.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return k_means.fit_predict(company, sample_weight=sightings).astype(np.int64)


def _deal(emission: Pattern, sightings: np.ndarray) -> np.ndarray:
    """Give each symbol to the state of its own number, or else the least loaded allowed one."""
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
