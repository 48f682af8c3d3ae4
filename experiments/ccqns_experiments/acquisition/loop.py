"""The adaptive loop: measure a round, analyse all that is known, and measure what the analysis asks for."""

from collections import Counter, defaultdict
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter, Order, fetch_queued, measure_together
from ccqns_experiments.acquisition.schedule import Batch, require_measurable
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.requests import Request, shots_of_round
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.measurements import Count, Measurements, Setting
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.design.auto_policy import AutoPolicy
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_lab.design.pairs import pair_holdouts
from ccqns_lab.design.timed_shots import TimedBlock, pair_blocks, timed_blocks
from ccqns_lab.estimators.comb import find_comb
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.formula import checked_components
from ccqns_lab.targets.analyze import analyze
from ccqns_lab.targets.cross import require_pair_options


class Observer:
    """Is told how a run proceeds. Rounds count from 0."""

    def planned(self, round_number: int, requests: Sequence[Request], earlier: int) -> None:
        """The round is about to be measured, or to be completed. Those before took `earlier` shots."""

    def recorded(self, done: int, blocks: Sequence[TimedBlock]) -> None:
        """`done` of these blocks of timed shots are stored."""

    def measured(self, round_number: int, done: int, total: int) -> None:
        """`done` of the round's `total` jobs are stored."""

    def analysed(self, round_number: int, result: Result) -> None:
        """The round has been analysed."""


@lru_cache(maxsize=8)
def analyze_rows(
    sequences: tuple[PulseSequence, ...],
    rows: tuple[Count, ...],
    options: AnalysisOptions,
    record: ShotRecord | None,
) -> Result:
    """`analyze`, remembered: the loop, the Analysis class and its user all ask for the last result."""
    return analyze(list(sequences), Measurements(rows), options, records=[record] if record else ())


def with_holdouts(requests: Sequence[Request], limits: DriveLimits | None) -> list[Request]:
    """The requests, and hold-out sequences with as many shots, unless they have some or are `auto`'s."""
    sequences = [request.sequence for request in requests]
    if not sequences or any(sequence.purpose.is_holdout or sequence.purpose.kind for sequence in sequences):
        return list(requests)
    shots = max(request.shots for request in requests)
    make = pair_holdouts if isinstance(sequences[0], PairSequence) else holdout_sequences
    held = make(sequences, limits or limits_of(sequences))
    return [*requests, *(Request(sequence, shots, role="holdout") for sequence in held)]


def opening_round(
    requests: Sequence[Request], meter: Meter, options: AnalysisOptions, passes: int
) -> list[Request]:
    """The first requests as they will be played. Refuses, before any shot, what is sure to fail later."""
    played = _playable(requests, meter, passes)
    checked_components(options.components)
    if options.target == "cross":
        require_pair_options(options)
    elif options.method == "comb":
        find_comb([request.sequence for request in played], ("x1", "xy"))
    return played


def _playable(requests: Sequence[Request], meter: Meter, passes: int) -> list[Request]:
    """The requests as the backend will play them. Raises InputError if it cannot."""
    require_measurable(requests, passes)
    return meter.playable(requests)


class QubitRun(NamedTuple):
    """One qubit's part in a run. Its journal holds at least the first round."""

    journal: Journal
    meter: Meter
    options: AnalysisOptions
    passes: int
    observer: Observer = Observer()


def run_loop(runs: Sequence[QubitRun]) -> list[Result]:
    """Carry each qubit on to its final result. They adapt each on its own, and are measured together."""
    fetch_queued([Order(run.meter, (), run.journal) for run in runs])
    going, results = {place: _steps(*run) for place, run in enumerate(runs)}, {}
    while going:
        orders = []
        for place, steps in list(going.items()):
            try:
                orders.append(Order(runs[place].meter, next(steps), runs[place].journal))
            except StopIteration as end:
                results[place] = end.value
                del going[place]
        if orders:
            measure_together(orders)
    return [results[place] for place in range(len(runs))]


def _steps(
    journal: Journal, meter: Meter, options: AnalysisOptions, passes: int, observer: Observer
) -> Generator[list[Batch], None, Result]:
    """Yields what must be in the journal before it goes on.

    The plan is walked from its start, and only the shots that the journal lacks are measured. So a run
    that was broken off anywhere goes on with nothing lost and nothing counted twice.
    """
    credit: Counter[tuple[str, Setting]] = Counter()
    for row in journal.corrected_rows:
        credit[row.sequence, Setting(row.prepare, row.measure)] += row.shots
    number = 0
    while True:
        jobs = meter.visits(journal.rounds[number], options.target, passes)
        if number + 1 == len(journal.rounds):
            earlier = sum(shots_of_round(each, options.target) for each in journal.rounds[:number])
            observer.planned(number, journal.rounds[number], earlier)
        for done, job in enumerate(jobs):
            observer.measured(number, done, len(jobs))
            if owed := _still_owed(job, credit):
                yield owed
        observer.measured(number, len(jobs), len(jobs))
        if number + 1 == len(journal.rounds):
            result = analyze_rows(tuple(journal.sequences), tuple(journal.corrected_rows), options, None)
            observer.analysed(number, result)
            if not result.requests:
                return _with_record(result, journal, meter, options, observer)
            # `auto` ends by its budget of shots.
            if number >= options.budget and not journal.sequences[0].purpose.kind:
                return result
            journal.add_round(_playable(result.requests, meter, passes))
        number += 1


def _with_record(
    result: Result, journal: Journal, meter: Meter, options: AnalysisOptions, observer: Observer
) -> Result:
    """The result once the timed shots that `auto` or a pair still owes are taken, if it wants any."""
    of_pair = options.target == "cross"
    if not (options.record and meter.keeps_time and (of_pair or journal.sequences[0].purpose.kind)):
        return result
    limits = options.limits or limits_of(journal.sequences)
    if of_pair:
        blocks = pair_blocks(result, limits, options.record, meter.rep_delay)
    else:
        policy = AutoPolicy(journal.sequences, Measurements(journal.rows), options, limits)
        blocks = timed_blocks(policy, result, meter.rep_delay)
    for done, block in list(enumerate(blocks))[len(journal.blocks) :]:
        observer.recorded(done, blocks)
        meter.measure_timed(
            journal.blocks[0].waits[0] if journal.blocks else block.wait, block.shots, block.period, journal
        )
    if not journal.blocks:
        return result
    observer.recorded(len(blocks), blocks)
    return analyze_rows(
        tuple(journal.sequences), tuple(journal.rows), options, ShotRecord.joined(journal.blocks)
    )


def _still_owed(job: Sequence[Batch], credit: Counter[tuple[str, Setting]]) -> list[Batch]:
    """What is left of a job once the shots stored earlier count towards it. They are used up here."""
    owed: dict[int, list[Batch]] = defaultdict(list)
    for batch in job:
        settings = defaultdict(list)
        for setting in batch.settings:
            covered = min(batch.shots, credit[batch.name, setting])
            credit[batch.name, setting] -= covered
            settings[batch.shots - covered].append(setting)
        for shots, each in settings.items():
            owed[shots].append(replace(batch, settings=tuple(each), shots=shots))
    return [batch for shots, batches in owed.items() if shots for batch in batches]
