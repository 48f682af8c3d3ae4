"""When the rows of `auto` were measured, for the parameters that drift."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import REFERENCE, Count, Measurements, SettingGrid

# A run is cut into about so many spans, and no round into more than the second number.
_SPANS, _MOST_IN_ROUND = 28, 10
_CORRELATION_TIMES = (0.5, 0.12, 0.03)


@dataclass(frozen=True, eq=False)
class Batches:
    """Spans of time, each within one round. Time counts shots, as a share of the run.

    Attributes:
        rounds: Of each span.
        middles: Its time.
        lengths: Its share of the run.
        shares: For each sequence, the share of its shots in each span, shape (sequences, spans).
        references: The `reference` rows, by their span.
    """

    rounds: np.ndarray
    middles: Floats
    lengths: Floats
    shares: Floats
    references: dict[int, SettingGrid]

    @classmethod
    def of(cls, sequences: Sequence[PulseSequence], measurements: Measurements) -> Batches:
        """By the rows' `time_s` if all have one, and otherwise by their order."""
        places = {sequence.name: index for index, sequence in enumerate(sequences)} | {REFERENCE: -1}
        rows = [row for row in measurements.rows if row.sequence in places]
        stamps = [getattr(row, "time_s", None) for row in rows]
        times = np.arange(len(rows), dtype=float) if None in stamps else np.array(stamps, dtype=float)
        owners = np.array([places[row.sequence] for row in rows])
        shots = np.array([row.shots if isinstance(row, Count) else 1 for row in rows], dtype=float)
        instant = np.unique(times, return_inverse=True)[1]
        taken = np.bincount(instant, shots) / shots.sum()
        clock, of_train = (np.cumsum(taken) - taken / 2)[instant], owners >= 0
        rounds = np.array([sequence.purpose.round for sequence in sequences])[owners]

        spans, span_rounds = np.zeros(len(rows), int), list[int]()
        for number in np.unique(rounds[of_train]):
            own = of_train & (rounds == number)
            count = int(np.clip(round(_SPANS * shots[own].sum() / shots.sum()), 1, _MOST_IN_ROUND))
            inside = (clock[own] - clock[own].min()) / (np.ptp(clock[own]) + 1e-9) * count
            used, spans[own] = np.unique(inside.astype(int), return_inverse=True)
            spans[own] += len(span_rounds)
            span_rounds += [int(number)] * len(used)
        # Without times, `reference` rows are taken to follow their trains.
        trains = np.flatnonzero(of_train)[np.argsort(times[of_train], kind="stable")]
        borders = times[trains][1:] if None in stamps else (times[trains][1:] + times[trains][:-1]) / 2
        references = defaultdict(list)
        for index in np.flatnonzero(~of_train):
            references[int(spans[trains[borders.searchsorted(times[index])]])].append(rows[index])
        counted = np.zeros((len(sequences), len(span_rounds)))
        np.add.at(counted, (owners[of_train], spans[of_train]), shots[of_train])
        lengths = counted.sum(axis=0) + 1e-9
        return cls(
            np.array(span_rounds),
            np.bincount(spans[of_train], (shots * clock)[of_train]) / lengths,
            lengths / lengths.sum(),
            counted / (counted.sum(axis=1, keepdims=True) + 1e-9),
            {span: Measurements(own).grid(REFERENCE) for span, own in sorted(references.items())},
        )

    def correlations(self) -> list[Floats]:
        """Of a drift that steps from round to round, and of three that go on within a round."""
        apart = np.abs(self.middles[:, None] - self.middles)
        kinds = (self.rounds[:, None] == self.rounds, *(np.exp(-apart / time) for time in _CORRELATION_TIMES))
        return [kind + 1e-4 * np.eye(len(apart)) for kind in kinds]
