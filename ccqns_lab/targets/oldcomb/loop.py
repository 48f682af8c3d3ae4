"""The adaptive comb resampling of arXiv:2604.07682.

It keeps no state. Each call replays the rounds that the sequences' names record, so a live run and a
loop through files reach the same answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.requests import round_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.records import Check, Iteration, Line
from ccqns_lab.inference.comb import Comb
from ccqns_lab.inference.result import Result
from ccqns_lab.targets.oldcomb.readings import Readings, read_comb
from ccqns_lab.targets.oldcomb.resampling import midpoint, requests_at, subdivision, usual_shots
from ccqns_lab.targets.oldcomb.scores import Trigger
from ccqns_lab.targets.oldcomb.smooth import Smooth
from ccqns_lab.targets.oldcomb.survey import Pass, is_near, trigger_for

_MOST_SHOT_FACTOR = 10.0
_MOST_LEAKAGE_BIAS = 0.05
# A flag that outlasts this many resampled points in its interval is not a line.
_MOST_IN_INTERVAL = 5


@dataclass(frozen=True, eq=False)
class _Round:
    """What one round saw and where it would measure next, with this many times the usual shots."""

    last: Pass
    earlier: tuple[Iteration, ...] = ()
    positions: Sequence[float] = ()
    shot_factor: float = 1.0
    checks: tuple[Check, ...] = ()


def analyze_comb(
    sequences: Sequence[PulseSequence], measurements: Measurements, options: AnalysisOptions
) -> Result:
    """Invert the comb, score it, fit the lines that it has resampled, and ask for the next sequences.

    Raises:
        NoComb: If the measured sequences form no comb.
    """
    readings, trigger = read_comb(sequences, measurements, options.logarithm), trigger_for(measurements)
    comb, iterations = readings.comb, []
    for number in sorted({round_of(each.sequence.name) for each in comb.resamples}):
        before = [each for each in comb.resamples if round_of(each.sequence.name) < number]
        then = [*comb.base, *(each.sequence for each in before)]
        past = _decide(read_comb(then, measurements, options.logarithm), trigger, options)
        measured = [each.position for each in comb.resamples if round_of(each.sequence.name) == number]
        iterations += [*past.earlier, past.last.scores.iteration(_resample_action(measured))]

    now = _decide(readings, trigger, options)
    result, action = _with_requests(now, sequences, measurements, options)
    bias = result.estimates["leakage_bias"].value
    leaks = (
        f"About {bias:.0%} of the comb's Re S⁺ leaks in from above its highest harmonic, which its error "
        "bars leave out. Use the continuous estimate, or designed sequences.",
    )
    return replace(
        result,
        checks=result.checks + now.checks,
        iterations=(*iterations, *now.earlier, now.last.scores.iteration(action)),
        warnings=result.warnings + leaks * (bias > _MOST_LEAKAGE_BIAS),
    )


def _with_requests(
    now: _Round, sequences: Sequence[PulseSequence], measurements: Measurements, options: AnalysisOptions
) -> tuple[Result, str]:
    """The result with its status and requests, and the action that they amount to."""
    result, comb = now.last.result(options), now.last.readings.comb
    if not now.positions:
        if any(check.verdict == "fail" for check in result.checks):
            return replace(result, status="inconsistent"), "stop: no spectrum explains the data"
        return result, "stop: nothing is left to resolve"
    extras = {each.name for each in sequences if round_of(each.name) and each.name in measurements}
    spent = len(extras | {each.sequence.name for each in comb.resamples})
    positions = now.positions[: max(options.budget - spent, 0)]
    if not positions:
        return replace(result, status="budget_spent"), "stop: the budget is spent"
    taken = [*(each.name for each in sequences), *measurements.names]
    shots = round(usual_shots(comb, measurements) * now.shot_factor)
    try:
        requests = requests_at(positions, now.last, options.limits or limits_of(sequences), taken, shots)
    except InputError as error:
        warnings = (*result.warnings, f"The comb could not be resampled. {error}")
        return replace(result, status="budget_spent", warnings=warnings), "stop: the drive's limits bind"
    return replace(result, status="needs_more", requests=requests), _resample_action(positions)


def _decide(readings: Readings, trigger: Trigger, options: AnalysisOptions) -> _Round:
    comb = readings.comb
    plain = Pass.of(readings, Smooth.of(comb, readings.table), trigger)
    interval = plain.scores.interval
    if not comb.resamples or comb.imaginary.size == 0:
        return _Round(plain, positions=midpoint(interval) if interval else ())
    if interval and _count_inside(comb, interval) == 1 and plain.scores.lacks_weight(interval):
        return _Round(plain, positions=subdivision(comb, midpoint(interval)[0]))
    return _shape_step(plain, options)


def _shape_step(plain: Pass, options: AnalysisOptions) -> _Round:
    """Fit the lines near resampled points. They stand if no flag is left and the held-out sequence agrees."""
    from ccqns_lab.targets.oldcomb.shape import fit_shapes

    comb, trigger, shapes = plain.readings.comb, plain.scores.trigger, fit_shapes(plain)
    lines = [line for line in shapes.estimates() if any(is_near(comb, each, line) for each in comb.resamples)]
    if not lines:
        return _Round(plain, positions=_follow_flag(plain))
    shaped = Pass.of(plain.readings, plain.smooth, trigger, lines, shapes.fourth)
    name, score = shapes.held_out(trigger, plain.rms)
    agrees = score <= trigger.threshold
    outcome = "predict" if agrees else "do not predict"
    check = Check(
        "line_shape",
        "pass" if agrees else "warn",
        f"The fitted lines {outcome} the held-out test channel of {name!r}.",
        {"score": score, "threshold": trigger.threshold},
    )
    found = _Round(shaped, (plain.scores.iteration("fit the line shape"),), checks=(check,))
    if shaped.scores.interval:
        return replace(found, positions=_follow_flag(shaped))
    worst = max(lines, key=lambda line: _shortfall(line, options.precision))
    shortfall = _shortfall(worst, options.precision)
    center = _position(comb, worst)
    if shortfall > 1 or (
        not agrees and _count_inside(comb, (center - 0.5, center + 0.5)) < _MOST_IN_INTERVAL
    ):
        factor = float(np.clip(np.ceil(shortfall**2), 1, _MOST_SHOT_FACTOR))
        return replace(found, positions=subdivision(comb, center), shot_factor=factor)
    return found


def _follow_flag(scored: Pass) -> list[float]:
    """The midpoint of a newly flagged interval, or finer points in one that stays flagged."""
    comb, interval = scored.readings.comb, scored.scores.interval
    if interval is None or (count := _count_inside(comb, interval)) >= _MOST_IN_INTERVAL:
        return []
    if count == 0:
        return midpoint(interval)
    guesses = [
        *(_position(comb, line) for line in scored.lines),
        *scored.scores.suspects,
        *midpoint(interval),
    ]
    return subdivision(comb, next(each for each in guesses if interval[0] <= each <= interval[1]))


def _shortfall(line: Line, precision: float) -> float:
    """The line's standard errors over those asked for."""
    return max(line.weight.stderr / line.weight.value, line.fwhm.stderr / line.fwhm.value / 2) / precision


def _position(comb: Comb, line: Line) -> float:
    return line.center.value / comb.fundamental


def _count_inside(comb: Comb, interval: tuple[float, float]) -> int:
    return sum(interval[0] < each.position < interval[1] for each in comb.resamples)


def _resample_action(positions: Sequence[float]) -> str:
    return f"resample at {' and '.join(f'{each:g}' for each in sorted(positions))} ω_h"
