"""The adaptive loop: measure a round, analyse all that is known, and measure what the analysis asks for."""

from collections import Counter, defaultdict
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ccqns_experiments.acquisition.clock import seconds_of_rows
from ccqns_experiments.acquisition.cost import Allowance, Cost, in_seconds
from ccqns_experiments.acquisition.jobs import Order, fetch_queued, measure_together
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.observer import Forecast, Observer
from ccqns_experiments.acquisition.planner import Planner
from ccqns_experiments.acquisition.schedule import Batch, require_measurable
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.requests import Request, shots_of_round
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements, Setting
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_lab.design.pairs import pair_holdouts
from ccqns_lab.design.timed_shots import TimedBlock, pair_blocks, timed_blocks
from ccqns_lab.estimators.comb import find_comb
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan, conclude
from ccqns_lab.spectra.formula import checked_components
from ccqns_lab.targets.analyze import analyze
from ccqns_lab.targets.cross import require_pair_options

Credit = Counter[tuple[str, Setting]]
"""The stored shots of each setting that have not yet been counted towards a round."""

# A round that the cap has cut by less than this share is as good as whole.
_NEARLY_ALL = 0.9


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


class Outcome(NamedTuple):
    """How one qubit's part ended.

    Attributes:
        options: Those of the last analysis. A cap may have set the budget of `auto` in them.
        seconds: The qubit time of the whole run, with the waits between shots.
        shortfall: What the cap kept from being measured, as a warning.
    """

    analysed: Result
    options: AnalysisOptions
    seconds: float = 0.0
    shortfall: str | None = None

    @property
    def result(self) -> Result:
        return with_cost(self.analysed, self.seconds, self.shortfall)


def with_cost(result: Result, seconds: float, shortfall: str | None) -> Result:
    """The result with its qubit time. After a `shortfall` it is unfinished, and asks for nothing."""
    if shortfall:
        plan = Plan(unfinished=True, warnings=(shortfall,), action="stop: the qubit time is spent")
        result = conclude(result, plan, {})
        result = replace(result, warnings=tuple(dict.fromkeys(result.warnings)))
    return replace(result, estimates={**result.estimates, "qubit_seconds": Estimate(seconds, 0.0, "s")})


def announce(runs: Sequence[QubitRun], allowance: Allowance, *, new: Sequence[bool]) -> Forecast:
    """Fit the first round of each `new` run to the cap, and tell what all will cost. Nothing is measured."""
    planners = _planners(runs, allowance)
    for planner, is_new in zip(planners, new, strict=True):
        if is_new:
            planner.fit_first_round()
    forecasts = [planner.forecast(_owed_in_all(planner)) for planner in planners]
    # Trains share their circuits, but each qubit takes its timed shots alone.
    slowest = max(range(len(runs)), key=lambda place: forecasts[place].coming.total)
    others = sum(planner.record_left for planner in planners) - planners[slowest].record_left
    forecast = _within(forecasts[slowest], allowance)
    forecast = replace(forecast, later=Cost.sum((forecast.later, Cost(others))))
    runs[0].observer.announced(forecast)
    return forecast


def run_loop(runs: Sequence[QubitRun], allowance: Allowance | None = None) -> list[Outcome]:
    """Carry each qubit on to its final result. They adapt each on its own, and are measured together."""
    allowance = allowance or Allowance()
    fetch_queued([Order(run.meter, (), run.journal, run.observer) for run in runs])
    planners = _planners(runs, allowance)
    if any(any(_owed_in_all(planner)) for planner in planners):
        timing = runs[0].meter.timing
        if _is_set_up(planners[0], runs[0].observer) and runs[0].meter.timing != timing:
            unbegun = [not (run.journal.rows or run.journal.last_job) for run in runs]
            announce(runs, allowance, new=unbegun)
    going = {place: _steps(planners[place], run.observer) for place, run in enumerate(runs)}
    outcomes: dict[int, Outcome] = {}
    while going:
        orders = []
        for place, steps in list(going.items()):
            try:
                orders.append(
                    Order(runs[place].meter, next(steps), runs[place].journal, runs[place].observer)
                )
            except StopIteration as end:
                outcomes[place] = end.value
                del going[place]
        if orders and _is_set_up(planners[0], runs[0].observer):
            measure_together(orders, allowance)
    return [outcomes[place]._replace(seconds=allowance.spent.playing) for place in range(len(runs))]


def _planners(runs: Sequence[QubitRun], allowance: Allowance) -> list[Planner]:
    """They also tell the allowance what has been spent, and what to keep for timed shots."""
    planners = [Planner(run.journal, run.meter, run.options, run.passes, allowance) for run in runs]
    for planner in planners:
        planner.peers = planners
    allowance.spent = max((_spent(run.journal, run.meter) for run in runs), key=lambda cost: cost.total)
    allowance.reserved = sum(planner.record_left for planner in planners)
    return planners


def _spent(journal: Journal, meter: Meter) -> Cost:
    """A folder of an earlier release holds no account, so its shots are counted."""
    if journal.spent is not None:
        return journal.spent
    timed = sum(float(block.times[-1] - block.times[0]) for block in journal.blocks)
    return Cost(seconds_of_rows(journal, meter.timing) + timed)


def _is_set_up(planner: Planner, observer: Observer) -> bool:
    """Let the backend take the shots that it needs for itself. False if the cap leaves no time for them."""
    allowance, journals = planner.allowance, [peer.journal for peer in planner.peers]
    if not (seconds := planner.setup_seconds):
        return True
    if seconds > allowance.left:
        allowance.is_exhausted = True
        return False
    backend = planner.meter.backend
    allowance.charge(Cost(seconds), journals)
    try:
        if report := backend.set_up(seconds, planner.qubits, planner.uncapped.target):
            observer.waiting(report)
    finally:
        allowance.charge(Cost(getattr(backend, "setup_took", seconds) - seconds), journals)
    return True


def _steps(planner: Planner, observer: Observer) -> Generator[list[Batch], None, Outcome]:
    """Yields what must be in the journal before it goes on.

    The plan is walked from its start, and only the shots that the journal lacks are measured. So a run
    that was broken off anywhere goes on with nothing lost and nothing counted twice.
    """
    journal, allowance = planner.journal, planner.allowance
    credit, number = _credit(journal), 0
    while True:
        jobs, is_last = _owed(planner, number, credit), number + 1 == len(journal.rounds)
        if is_last or any(jobs):
            forecast = _within(planner.forecast(jobs), allowance)
            if forecast.shots and not allowance.is_exhausted:
                observer.planned(number, forecast)
                allowance.require_consent(forecast.coming.total)
        for done, job in enumerate(jobs):
            observer.measured(number, done, len(jobs))
            if job and not allowance.is_exhausted:
                yield job
        observer.measured(number, len(jobs), len(jobs))
        if is_last:
            outcome, requests = _analysed(planner, number)
            observer.analysed(number, outcome.result)
            if not requests:
                return _with_record(outcome, planner, observer)
            journal.add_round(requests)
        number += 1


def _within(forecast: Forecast, allowance: Allowance) -> Forecast:
    """A run that is resumed under a lower cap may owe more than it will be let to measure."""
    if forecast.now.total <= allowance.left_for_trains:
        return forecast
    share = allowance.left_for_trains / forecast.now.total
    now = Cost(share * forecast.now.playing, share * forecast.now.loading)
    return replace(forecast, shots=int(share * forecast.shots), now=now, later=Cost(allowance.reserved))


def _analysed(planner: Planner, number: int) -> tuple[Outcome, list[Request]]:
    """The analysis of all rows, and the next round as it will be played."""
    journal, allowance, options = planner.journal, planner.allowance, planner.options()
    cap = f"The cap of {in_seconds(allowance.cap or 0)} on qubit time"
    if not journal.rows:
        raise InputError(
            f"{cap} must leave time for the first round, but is spent. Resume with a higher one."
        )

    def analysis(chosen: AnalysisOptions) -> Result:
        return analyze_rows(tuple(journal.sequences), tuple(journal.corrected_rows), chosen, None)

    result = analysis(options)
    # `auto` ends by its budget of shots.
    if result.requests and (planner.is_auto or number < options.budget):
        requests = planner.affordable(_playable(result.requests, planner.meter, planner.passes), options)
        if requests:
            return Outcome(result, options), requests
        if planner.is_auto:
            # While it asks for more, `auto` leaves out its slow checks.
            result = analysis(options := planner.with_shots_left(0))
    elif not (_was_cut(planner) or (options != planner.uncapped and analysis(planner.uncapped).requests)):
        return Outcome(result, options), []
    return Outcome(
        result, options, shortfall=f"{cap} ended the run early. To go on, resume with a higher one."
    ), []


def _was_cut(planner: Planner) -> bool:
    """Whether the cap has cost the last round much of its shots."""
    if not planner.allowance.is_exhausted:
        return False
    lacking = sum(batch.shots * len(batch.settings) for job in _owed_in_all(planner) for batch in job)
    return lacking > (1 - _NEARLY_ALL) * shots_of_round(planner.journal.rounds[-1], planner.uncapped.target)


def _with_record(outcome: Outcome, planner: Planner, observer: Observer) -> Outcome:
    """The outcome once the timed shots that `auto` or a pair still owes are taken, if it wants any."""
    journal, meter, allowance, options = planner.journal, planner.meter, planner.allowance, outcome.options
    of_pair = options.target == "cross"
    if not (options.record and meter.keeps_time and (of_pair or planner.is_auto)):
        return outcome

    def planned() -> list[TimedBlock]:
        if of_pair:
            limits = options.limits or limits_of(journal.sequences)
            return pair_blocks(outcome.analysed, limits, options.record, meter.timed_rep_delay)
        return timed_blocks(planner.policy(options), outcome.analysed, meter.timed_rep_delay)

    # Setting the backend up may change how fast it is known to be.
    blocks = planned() if planned()[len(journal.blocks) :] and _is_set_up(planner, observer) else []
    allowance.reserved = max(allowance.reserved - planner.record_left, 0.0)
    for done, block in list(enumerate(blocks))[len(journal.blocks) :]:
        wait = journal.blocks[0].waits[0] if journal.blocks else block.wait
        period = max(block.period, meter.timed_rep_delay + meter.timing.edges + wait)
        shots = int(min(block.shots, allowance.left_for_trains / period)) // meter.phases * meter.phases
        if shots < block.shots / 2:
            break
        observer.recorded(done, blocks)
        allowance.charge(Cost(shots * period), [journal])
        meter.measure_timed(wait, shots, block.period, journal)
    if not journal.blocks:
        return outcome
    if blocks:
        observer.recorded(len(blocks), blocks)
    record = ShotRecord.joined(journal.blocks)
    analysed = analyze_rows(tuple(journal.sequences), tuple(journal.rows), options, record)
    return outcome._replace(analysed=analysed)


def _credit(journal: Journal) -> Credit:
    credit = Credit()
    for row in journal.corrected_rows:
        credit[row.sequence, Setting(row.prepare, row.measure)] += row.shots
    return credit


def _owed(planner: Planner, number: int, credit: Credit) -> list[list[Batch]]:
    """What is left of each job of a round."""
    jobs = planner.meter.visits(planner.journal.rounds[number], planner.uncapped.target, planner.passes)
    return [_still_owed(job, credit) for job in jobs]


def _owed_in_all(planner: Planner) -> list[list[Batch]]:
    credit = _credit(planner.journal)
    return [job for number in range(len(planner.journal.rounds)) for job in _owed(planner, number, credit)]


def _still_owed(job: Sequence[Batch], credit: Credit) -> list[Batch]:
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
