"""The adaptive comb resampling of arXiv:2604.07682, as a policy.

It keeps no state. Each call replays the rounds that the sequences' names record, so a live run and a
loop through files reach the same answer.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.records import Check, Iteration
from ccqns_lab.design.line_policy import shortfall
from ccqns_lab.design.policy import Budget
from ccqns_lab.estimators.comb import FINEST, Comb
from ccqns_lab.estimators.comb_survey import NEAR, Pass, Survey
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan

_FEWEST_SHOTS, _MOST_SHOT_FACTOR = 1_000, 10.0
_MOST_LEAKAGE_BIAS = 0.05
# A flag that outlasts this many resampled points in its interval is not a line.
_MOST_IN_INTERVAL = 5
# The decay I_{x,1} to aim for. Much more would sink a spin lock into the shot noise and the higher orders.
_DECAY = 1.5
_LONGEST = 2.0  # Of the base trains.
# The FWHM, in comb spacings, that a line is taken to have until it is measured.
_TRIAL_WIDTH = 0.18


class CombPolicy:
    """Resample a flagged interval at its midpoint, then more finely, until a fitted line explains it."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._passes = self._round(survey.comb, survey.fit)

    def result(self) -> Result:
        survey, iterations = self._survey, list[Iteration]()
        resamples = survey.comb.resamples
        for number in sorted({resample.sequence.purpose.round for resample in resamples}):
            comb, fit = survey.as_of(max(number - 1, 0))
            before = tuple(
                resample for resample in comb.resamples if resample.sequence.purpose.round < number
            )
            measured = [
                resample.position for resample in resamples if resample.sequence.purpose.round == number
            ]
            iterations += _iterations(self._round(replace(comb, resamples=before), fit), _action(measured))
        result = survey.described(self._passes[-1], *iterations, *_iterations(self._passes, ""))
        bias = result.estimates["comb_leakage_bias"].value
        leaks = (
            f"About {bias:.0%} of the comb's Re S⁺ leaks in from above its highest harmonic, which its error "
            "bars leave out. Use the continuous estimate, or designed sequences.",
        )
        shape = (self._line_shape,) if self._passes[-1].known else ()
        warnings = result.warnings + leaks * (bias > _MOST_LEAKAGE_BIAS)
        return replace(result, checks=result.checks + shape, warnings=warnings)

    def plan(self, found: Findings, budget: Budget) -> Plan:
        positions, factor = self._positions(budget.precision)
        if not positions:
            return Plan()
        # Resampling sequences that the user brought count against the budget too.
        brought = sum(resample.sequence.purpose.round == 0 for resample in self._survey.comb.resamples)
        positions = positions[: max(budget.left - brought, 0)]
        shots = round(max(self._survey.data.usual_shots, _FEWEST_SHOTS) * factor)
        try:
            requests = [
                Request(self._sequence(position, budget.limits), shots, role="resample")
                for position in positions
            ]
        except InputError as error:
            return Plan(
                (), True, (f"The comb could not be resampled. {error}",), "stop: the drive's limits bind"
            )
        return Plan(budget.granted(requests), True, action=_action(positions) if positions else None)

    def _round(self, comb: Comb, fit: Fit) -> list[Pass]:
        """The plain scores and, once the shape step is due, those with the lines near resampled points."""
        plain = self._survey.scored(comb, fit)
        if not comb.resamples or comb.imaginary.size == 0 or _lacks_weight(plain):
            return [plain]
        centers = [fit.noise.line(index)[0] / comb.fundamental for index in range(len(fit.noise.lines))]
        near = [index for index, center in enumerate(centers) if np.abs(comb.positions - center).min() < NEAR]
        return [plain, self._survey.scored(comb, fit, near)] if near else [plain]

    def _positions(self, precision: float) -> tuple[list[float], float]:
        """Where to measure next, in comb spacings, and with how many times the usual shots."""
        last = self._passes[-1]
        comb, noise, interval = last.comb, last.fit.noise, last.scores.interval
        centers = [noise.line(index)[0] / comb.fundamental for index in last.known]
        if interval:
            middle, count = sum(interval) / 2, _count_inside(comb, interval)
            if count == 0 or count >= _MOST_IN_INTERVAL:
                return [middle] * (count == 0), 1.0
            guesses = [middle] if _lacks_weight(last) else [*centers, *last.scores.suspects, middle]
            return _subdivision(
                comb, next(guess for guess in guesses if interval[0] <= guess <= interval[1])
            ), 1.0
        if not centers:
            return [], 1.0
        shortfalls = [shortfall(last.fit, last.fit.posterior[1], index, precision) for index in last.known]
        worst, center = max(zip(shortfalls, centers, strict=True))
        crowded = _count_inside(comb, (center - 0.5, center + 0.5)) >= _MOST_IN_INTERVAL
        if worst > 1 or (self._line_shape.verdict != "pass" and not crowded):
            return _subdivision(comb, center), float(np.clip(np.ceil(worst**2), 1, _MOST_SHOT_FACTOR))
        return [], 1.0

    @cached_property
    def _line_shape(self) -> Check:
        sequence, rows = self._survey.moved_most(self._passes[-1])
        residual, covariance = self._survey.fit.without(rows).predicts(rows)
        chi2 = float(residual @ np.linalg.solve(covariance, residual))
        verdict, p = judge(chi2, len(rows), np.inf)
        outcome = "predict" if verdict == "pass" else "do not predict"
        message = f"The fitted lines {outcome} {sequence.name!r}, which they move most, when it is held out."
        return Check("line_shape", verdict, message, {"chi2": chi2, "settings": len(rows), "p_value": p})

    def _sequence(self, position: float, limits: DriveLimits) -> PulseSequence:
        """A spin lock, in the shortest multiple of the base cycle that has a harmonic there."""
        last = self._passes[-1]
        comb, noise, bins = last.comb, last.fit.noise, self._survey.data.bins
        hidden = [index for index in range(len(noise.lines)) if index not in last.known]
        level = np.interp(
            position * comb.fundamental, bins.centres, noise.without_lines(hidden).on_bins(bins)[0]
        )
        # Weight A at a distance of half the spacing leaves |Δ| = 2A/π.
        nearby = np.abs(last.scores.residual[np.abs(comb.imaginary - position) < 1])
        level += np.pi / 2 * nearby.min() / _TRIAL_WIDTH if nearby.size else 0.0
        turns, multiple = Fraction(position).as_integer_ratio()
        cycle, duration = multiple * comb.cycle, min(_DECAY / level, _LONGEST * comb.duration)
        return PulseSequence(
            "resample", cycle, max(round(duration / cycle), 1), spin_lock_pulses(turns, cycle, limits)
        )


def _iterations(passes: Sequence[Pass], action: str) -> list[Iteration]:
    return [
        *(one_pass.scores.iteration("fit the line shape") for one_pass in passes[:-1]),
        passes[-1].scores.iteration(action),
    ]


def _lacks_weight(scored: Pass) -> bool:
    """Whether an interval's one resampled point has missed most of its line."""
    interval = scored.scores.interval
    if scored.known or interval is None:
        return False
    return _count_inside(scored.comb, interval) == 1 and scored.scores.lacks_weight(interval)


def _count_inside(comb: Comb, interval: tuple[float, float]) -> int:
    return sum(interval[0] < resample.position < interval[1] for resample in comb.resamples)


def _action(positions: Sequence[float]) -> str:
    return f"resample at {' and '.join(f'{position:g}' for position in sorted(positions))} ω_h"


def _subdivision(comb: Comb, center: float) -> list[float]:
    """Two points beside the sample nearest to `center`, each halfway to its next neighbour.

    After a midpoint these are the quarter points. Where the grid is already finest, the neighbours repeat.
    """
    nodes = np.union1d(np.append(0, comb.real), comb.positions)
    index = int(np.clip(np.abs(nodes - center).argmin(), 1, len(nodes) - 2))
    node, points = nodes[index], []
    for neighbour in nodes[[index - 1, index + 1]]:
        half = (node + neighbour) / 2
        points.append(
            half if (half * FINEST).is_integer() else neighbour if neighbour in comb.positions else node
        )
    return sorted(
        {float(point) for point in points if point not in comb.real}, key=lambda each: abs(each - center)
    )
