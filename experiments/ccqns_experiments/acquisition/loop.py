"""The adaptive loop: measure a round, analyse all that is known, and measure what the analysis asks for."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter, as_played
from ccqns_experiments.acquisition.schedule import Batch, interleave, require_measurable
from ccqns_lab.control.requests import Request, is_holdout
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.measurements import Count, Measurements, Setting
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_lab.inference.comb import find_comb
from ccqns_lab.inference.result import Result
from ccqns_lab.targets.analyze import analyze


class Observer:
    """Is told how a run proceeds. Rounds count from 0."""

    def measured(self, round_number: int, done: int, total: int) -> None:
        """`done` of the round's `total` batches are stored."""

    def analysed(self, round_number: int, result: Result) -> None:
        """The round has been analysed."""


@lru_cache(maxsize=8)
def analyze_rows(
    sequences: tuple[PulseSequence, ...], rows: tuple[Count, ...], options: AnalysisOptions
) -> Result:
    """`analyze`, remembered: the loop, the Analysis class and its user all ask for the last result."""
    return analyze(list(sequences), Measurements(rows), options)


def with_holdouts(requests: Sequence[Request], limits: DriveLimits | None) -> list[Request]:
    """The requests, and hold-out sequences with as many shots, unless they bring their own."""
    sequences = [request.sequence for request in requests]
    if not sequences or any(is_holdout(sequence.name) for sequence in sequences):
        return list(requests)
    shots = max(request.shots for request in requests)
    held = holdout_sequences(sequences, limits or limits_of(sequences))
    return [*requests, *(Request(sequence, shots, role="holdout") for sequence in held)]


def opening_round(
    requests: Sequence[Request], meter: Meter, options: AnalysisOptions, passes: int
) -> list[Request]:
    """The first requests as they will be played. Refuses, before any shot, what is sure to fail later."""
    played = _playable(requests, meter, passes)
    if options.method == "comb":
        find_comb([request.sequence for request in played], ("x1", "xy"))
    return played


def _playable(requests: Sequence[Request], meter: Meter, passes: int) -> list[Request]:
    """The requests as the backend will play them. Raises InputError if it cannot."""
    require_measurable(requests, passes)
    return [replace(request, sequence=as_played(meter.backend, request.sequence)) for request in requests]


def run_loop(
    journal: Journal, meter: Meter, options: AnalysisOptions, *, passes: int, observer: Observer | None = None
) -> Result:
    """Carry the journal, which holds at least its first round, on to the final result.

    The plan is walked from its start, and only the shots that the journal lacks are measured. So a run
    that was broken off anywhere goes on with nothing lost and nothing counted twice.
    """
    observer = observer or Observer()
    credit: Counter[tuple[str, Setting]] = Counter()
    for row in journal.rows:
        credit[row.sequence, Setting(row.prepare, row.measure)] += row.shots
    number = 0
    while True:
        batches = interleave(journal.rounds[number], options.target, passes)
        for done, batch in enumerate(batches):
            observer.measured(number, done, len(batches))
            for part in _still_owed(batch, credit):
                meter.measure(part, journal)
        observer.measured(number, len(batches), len(batches))
        if number + 1 == len(journal.rounds):
            result = analyze_rows(tuple(journal.sequences), tuple(journal.rows), options)
            observer.analysed(number, result)
            if not result.requests or number >= options.budget:
                return result
            journal.add_round(_playable(result.requests, meter, passes))
        number += 1


def _still_owed(batch: Batch, credit: Counter[tuple[str, Setting]]) -> list[Batch]:
    """What is left of the batch once the shots stored earlier count towards it. They are used up here."""
    owed = defaultdict(list)
    for setting in batch.settings:
        covered = min(batch.shots, credit[batch.name, setting])
        credit[batch.name, setting] -= covered
        owed[batch.shots - covered].append(setting)
    return [replace(batch, settings=tuple(each), shots=shots) for shots, each in owed.items() if shots]
