"""The E-step of Baum-Welch: the likelihood, and the sums of gamma and xi, eqs. (7) to (9)."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.special import xlogy

from adhmm_sklearn.inference.kernels.forward_backward import NEGLIGIBLE, Tally
from adhmm_sklearn.inference.kernels.simd import aligned
from adhmm_sklearn.inference.kernels.stream import Stream, gap_table, locate
from adhmm_sklearn.inference.kernels.sweep import Sweep, in_threads, segments_of
from adhmm_sklearn.inference.kernels.tables import IF_SEEN, IF_SILENT, MOVE, N_PARTS, STAY, Model
from adhmm_sklearn.model.covariates import sum_rows
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.sequences import ImpossibleError, Sequences
from adhmm_sklearn.model.statistics import Counts, Statistics

# Counts are summed in at most this many groups, however many threads there are, so that the
# order of the additions, and with it the rounding, is always the same.
_MAX_GROUPS = 32

_Result = TypeVar("_Result")


class PartitionedData(Protocol):
    """Sequences in one part or in many. A fit reaches them only through sums."""

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Sum ``function(records, *args)`` over the parts."""


class PreparedSequences:
    """Sequences prepared for passes with one period, pattern of emissions, closures and covariates.

    `like` is any parameters with those. `use_gaps` says whether to use the gap
    table where a symbol reveals a state; by default it is used if it saves work.
    """

    def __init__(
        self, sequences: Sequences, like: Parameters, use_gaps: bool | None = None
    ) -> None:
        self.sequences = sequences = sequences.select(sequences.weights > 0)
        self.stream = Stream.plain(sequences, like)
        self.stream.ends = self.stream.ends._replace(weights=sequences.weights)
        self._negligible = NEGLIGIBLE * sequences.weights.max(initial=0)
        self.sightings: Counts | None = None  # those that the gap table took out of the stream
        table = None if use_gaps is False else gap_table(self.stream, like)
        if table and (use_gaps or _cost(table.stream) < _cost(self.stream)):
            self.stream, self.sightings = table
        if self.stream.n_steps <= max(4 * len(sequences.symbols), 2**16):
            self.stream.kept = {}

    @classmethod
    def for_one_pass(cls, sequences: Sequences, parameters: Parameters) -> "PreparedSequences":
        """Prepare for a single pass: no cache, and a gap table only if rows cover many steps."""
        compact = sequences.spans.sum() > 8 * len(sequences.symbols)
        records = cls(sequences, parameters, None if compact else False)
        records.stream.kept = None
        return records

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Act as `PartitionedData` with a single part."""
        return function(self, *args)

    def log_likelihood(self, parameters: Parameters, n_threads: int = 1) -> float:
        """Compute the log-likelihood, with each sequence counted by its weight."""
        model, stream = Model(parameters, self.stream.cells), self.stream
        segments = segments_of(model, stream)
        log_ends = in_threads(lambda s: Sweep.exact(model, stream, s).log_ends, segments, n_threads)
        gaps = float((np.concatenate([[], *log_ends]) * stream.ends.weights).sum())
        return gaps + self._log_prob_of_sightings(model.parameters.emission)

    def expect(self, parameters: Parameters, n_threads: int = 1) -> Statistics:
        """Compute the expected counts. Impossible records raise `ImpossibleError`."""
        cells, period = self.stream.cells, parameters.period
        model = Model(parameters, cells)
        log_likelihood, events, tally = self._tally(model, 1, n_threads)
        n, parts = model.n_states, tally.phases.reshape(-1, N_PARTS, model.width)
        phases = self._denoised(parts[:, :, :n].copy())
        sightings = Counts(
            self._denoised(events), phases[:, IF_SEEN], phases[:, IF_SILENT], 0.0, cells
        )
        if self.sightings is not None:
            sightings += self.sightings
        arrivals: np.ndarray | float = 0.0
        if parameters.transition.destinations:
            reached, stays = tally.reached[:, :n], phases[:, STAY]
            if cells:  # a stay may end at another level than it began
                reached, stays = (sum_rows(each, cells.phases, period) for each in (reached, stays))
            reached = np.concatenate([reached[1:], reached[:1]])  # a phase on
            arrivals = self._denoised(reached - stays)
        moves = Counts(
            self._moves(model, tally)[0], phases[:, MOVE], phases[:, STAY], arrivals, cells
        )
        return Statistics(
            self._denoised(tally.starts[0, :n]),
            moves if parameters.transition.effects else moves.by_phase(period),
            sightings if parameters.emission.effects else sightings.by_phase(period),
            log_likelihood,
        )

    def flows(self, parameters: Parameters, n_threads: int = 1) -> np.ndarray:
        """Compute the expected moves by phase and entry, of shape (period, n_entries)."""
        model = Model(parameters, self.stream.cells)
        return self._moves(model, self._tally(model, parameters.period, n_threads)[2])

    def _tally(self, model: Model, n_rows: int, n_threads: int) -> tuple[float, np.ndarray, Tally]:
        """Sum the likelihood, sightings by entry, and a tally with `n_rows` rows of moves."""
        stream = self.stream
        constant = self._log_prob_of_sightings(model.parameters.emission)
        if constant == -np.inf:
            raise ImpossibleError
        segments = segments_of(model, stream)
        # Each group allocates a tally with a row for each phase, so it needs several periods.
        n_periods = stream.n_steps // max(stream.n_cells, 1)
        n_groups = max(min(_MAX_GROUPS, len(segments), n_periods // 4), 1)
        groups = [segments[i::n_groups] for i in range(n_groups)]
        parts = in_threads(lambda group: _count(model, stream, group, n_rows), groups, n_threads)
        log_likelihood, events, *tally = reduce(
            lambda total, part: [a + b for a, b in zip(total, part, strict=True)], parts
        )
        return log_likelihood + constant, events, Tally(*tally)

    def _moves(self, model: Model, tally: Tally) -> np.ndarray:
        moves = tally.moves[:, model.layout.incoming.positions]
        return self._denoised(moves * model.parameters.transition.rates)

    def _denoised(self, counts: np.ndarray) -> np.ndarray:
        counts[counts < self._negligible] = 0
        return counts

    def _log_prob_of_sightings(self, emission: Channel) -> float:
        """Give the log probability of the sightings that are not in the stream."""
        if self.sightings is None:
            return 0.0
        by_entry = xlogy(self.sightings.entry_counts, emission.rates)
        return float(by_entry.sum() + xlogy(self.sightings.event_counts, emission.activity).sum())


def _cost(stream: Stream) -> int:
    return stream.n_steps + len(stream.ends.steps)


def _count(model: Model, stream: Stream, segments: list[range], n_rows: int) -> list[Any]:
    tables = model.tables
    tally = Tally(
        np.zeros((1, model.width)),
        aligned(*tables.phases.shape),
        aligned(n_rows, tables.incoming.values.size),
        aligned(*tables.arrival.shape),
    )
    log_likelihood, events = 0.0, np.zeros(len(model.parameters.emission.rates))
    for segment in segments:
        sweep = Sweep.exact(model, stream, segment, with_backward=True).checked()
        inside, _ = locate(stream.ends.steps, segment)
        log_likelihood += float((sweep.log_ends * stream.ends.weights[inside]).sum())
        next_beta = sweep.final_beta()
        for trellis in sweep.in_reverse():
            sightings = aligned(*trellis.columns.shape)
            sweep.recursion.backward(trellis, next_beta, tally, sightings)
            model.collect_sightings(sightings, trellis.block.alphabet, events)
        del sweep, trellis  # so that two trellises are never held at once
    return [log_likelihood, events, *tally]
