"""Decoupling for an idle period: the number, timing and phases of its π pulses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import minimize

from ccqns_lab.control.bounds import on_grid, shortest_width
from ccqns_lab.control.families import standard_sequence
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.design.tailoring.advice import AMPLITUDE_ERROR, TAILORED, Advice, advise, tie_break
from ccqns_lab.design.tailoring.objective import Objective
from ccqns_lab.results.budget import DRAWS
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import Bands, Posterior
from ccqns_lab.results.result import Result

USUAL_PULSES = 256
"""The most pulses where no limit is set."""

_STEPS_PER_PULSE = 6
# Every even count is tried up to here, and timings from random starts. Above it counts grow by this factor.
_FEW_PULSES, _GROWTH = 64, 1.06
# These set the time that a design takes.
_TIMING_STARTS, _TIMINGS_KEPT, _POLISHED_PULSES, _ITERATIONS = 160, 4, 400, 80
# The objective may rank sequences wrongly that differ by less than this factor.
_CLOSE = 1.1
_AT_REST = np.array([[0.0, 1.0, 1.0]])
_XY8 = np.array([1, 0, 1, 0, 0, 1, 0, 1]) * np.pi / 2


@serial_algebra
@takes_numbers()
def tailor_idle(
    fit: Result | NoiseModel, duration: float, limits: DriveLimits, *, measured: Bands | None = None
) -> Advice:
    """Design π pulses that protect any state for a time, and set them beside CPMG, XY4, XY8 and Uhrig's.

    Their number, timing and phases minimise 1 − F = (3 − tr M)/6 of the Bloch map M, averaged over the fit's
    posterior and over a drive that is 1% too strong or too weak. Without noise each sequence is the identity.
    The best standard one is recommended unless the tailored one gains 10%, and gains in 97.5% of the draws.

    Args:
        fit: A result, or its model.
        duration: In seconds. It is rounded to the limits' grid.
        limits: The pulses are as short as these allow. `max_pulses` is 256 unless it is set.
        measured: The bands in rad/s, as pairs, in which the data gave the spectrum. A result has its own.

    Returns:
        The sequences, the recommended one first, with their predicted infidelities.

    Examples:
        No timing helps against white noise, so a standard sequence is recommended:

        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> times = np.linspace(1e-6, 100e-6, 30)
        >>> points = [DecayPoint(n, t, np.exp(-3e4 * t), 0.002) for t in times for n in (0, 1, 16)]
        >>> advice = tailor_idle(analyze_decay(points), 2e-6, DriveLimits(max_pulses=4))
        >>> advice.sequences[0].name == advice.standard, round(advice.candidates[0].infidelity.value, 2)
        (True, 0.02)
    """
    if not (math.isfinite(duration) and duration >= limits.grid) or caps.is_unlikely_time(duration):
        raise InputError(
            f"The idle time must lie between a sample of {limits.grid:g} s and 100 s, but is {duration:g} s."
        )
    caps.require_at_most("max_pulses", limits.max_pulses or 0, caps.UHRIG_PULSES)
    duration, width = on_grid(duration, limits), shortest_width(math.pi, limits)
    most = min(limits.max_pulses or USUAL_PULSES, int(duration / width + 1e-6)) // 2 * 2
    posterior = Posterior(fit, duration, DRAWS, measured)
    objective = Objective(posterior, duration, AMPLITUDE_ERROR, max(1024, 6 * most))
    search = _Search(objective, duration, width)
    standard = list(_standard_sequences(duration, most, limits))
    costs = np.array([search.costs(each) for each in standard])
    shown = _worth_judging(standard, costs)
    tailored = [search.sequence(each, limits) for each in search.run(most, standard, costs[:, 0])]
    doubts = []
    if most < 2:
        doubts.append(
            f"No decoupling fits: it takes two π pulses of {width * 1e9:g} ns, but the limits allow fewer."
        )
    advice = advise(fit, posterior, shown, tailored, robust=True, doubts=doubts)
    if not limits.max_pulses and most == USUAL_PULSES < _GROWTH**2 * len(advice.sequences[0].pulses):
        more = f"At most {USUAL_PULSES} pulses were tried, and more may help. Set max_pulses to try them."
        return replace(advice, warnings=(*advice.warnings, more))
    return advice


def _standard_sequences(duration: float, most: int, limits: DriveLimits) -> Iterator[PulseSequence]:
    """Those that make the identity, and fit."""
    yield PulseSequence("free", duration)
    many = most / _GROWTH ** np.arange(math.log(max(most / _FEW_PULSES, 1), _GROWTH))
    counts = np.append(np.arange(min(most, _FEW_PULSES) + 1), many).astype(int)
    for family, block, per_order in (("cpmg", 2, 1), ("xy4", 4, 4), ("xy8", 8, 8), ("uhrig", 2, 1)):
        for count in np.unique(counts // block * block)[1:].tolist():
            with suppress(InputError):
                yield standard_sequence(family, cycle=duration, order=count // per_order, limits=limits)


def _worth_judging(standard: list[PulseSequence], costs: Floats) -> list[PulseSequence]:
    """The best of CPMG, of XY and of Uhrig's, no pulses, and the two best overall by either cost."""
    kinds = np.array([each.name[:2] for each in standard])
    chosen = {int(np.where(kinds == kind, costs[:, 1], np.inf).argmin()) for kind in set(kinds)}
    for own in costs.T:
        chosen.update(index for index in own.argsort()[:2].tolist() if own[index] < _CLOSE * own.min())
    return [standard[index] for index in sorted(chosen)]


@dataclass(frozen=True, eq=False)
class _Train:
    """n phases, and the weights of the n + 1 gaps.

    The even and the odd gaps each share half of the free time, so that any static detuning is refocused.
    """

    weights: Floats
    phases: Floats
    cost: float = math.inf


class _Search:
    def __init__(self, objective: Objective, duration: float, width: float) -> None:
        self._objective, self._duration, self._width = objective, duration, width
        self._random = np.random.default_rng(0)
        calibrated = objective.members.copy()
        calibrated[:, 1] = 1
        self._calibrated = calibrated

    def costs(self, sequence: PulseSequence) -> Floats:
        """With the amplitude error, and without."""
        starts, phases = np.reshape([(pulse.start, pulse.phase) for pulse in sequence.pulses], (-1, 2)).T
        steps = self._steps(starts, phases, _STEPS_PER_PULSE)
        values = [self._objective(*steps, members=each).value for each in (None, self._calibrated)]
        return np.array(values) * tie_break(len(phases))

    def run(self, most: int, standard: list[PulseSequence], costs: Floats) -> list[_Train]:
        """Timings first, for ideal pulses. The best of them, and the best standard ones, then get phases."""
        if most < 2:
            return []
        known = [self._train_of(standard[index]) for index in costs.argsort() if standard[index].pulses][:2]
        timings: list[_Train] = []
        if min((len(each.phases) for each in known), default=0) <= 2 * _FEW_PULSES:
            timings = self._timings(min(most, _FEW_PULSES))
        starts = [
            replace(each, phases=phases)
            for each in (*timings, *known[:1])
            for phases in self._phase_patterns(len(each.phases))
        ]
        starts = sorted(
            (replace(each, cost=self._cost(each, _STEPS_PER_PULSE)[0]) for each in starts + known),
            key=lambda each: each.cost,
        )
        spent = np.cumsum([len(start.phases) for start in starts])
        polished = [
            self._minimised(start, _STEPS_PER_PULSE)
            for start in starts[: 1 + spent.searchsorted(_POLISHED_PULSES)]
        ]
        best = min(polished, key=lambda each: each.cost)
        if len(best.phases) <= _FEW_PULSES:
            best = self._minimised(best, _STEPS_PER_PULSE, 4 * _ITERATIONS)
        return [best]

    def sequence(self, train: _Train, limits: DriveLimits) -> PulseSequence:
        """On the grid, where the even and the odd gaps still match to a sample."""
        samples = self._gaps(train.weights) / limits.grid
        halves = round(samples.sum()) // 2, (round(samples.sum()) + 1) // 2
        for parity, half in enumerate(halves):
            running = np.cumsum(samples[parity::2])
            samples[parity::2] = np.diff(np.round(running * half / max(running[-1], 1e-9)), prepend=0)
        starts = np.cumsum(samples[:-1]) * limits.grid + self._width * np.arange(len(train.phases))
        pulses = (
            Pulse(start, math.pi, self._width, phase)
            for start, phase in zip(starts, train.phases % math.tau, strict=True)
        )
        return PulseSequence(TAILORED, self._duration, pulses=tuple(pulses))

    def _timings(self, most: int) -> list[_Train]:
        """From even and from random gaps, and then from changes to the best so far."""
        found = [self._minimised(_Train(_even(count), np.zeros(count)), 1) for count in range(2, most + 1, 2)]
        starts = _TIMING_STARTS * 16 // max(most, 16) if most > 2 else 4
        for index in range(starts):
            if index < starts / 2:
                count = most - 2 * int(most / 4 * self._random.random() ** 2)
                weights = _even(count) * self._random.lognormal(0, self._random.uniform(0.1, 0.8), count + 1)
            else:
                parent = _distinct(found)[index % min(_TIMINGS_KEPT, len(_distinct(found)))]
                weights = (parent.weights + 0.05) * self._random.lognormal(0, 0.4, len(parent.weights))
            found.append(self._minimised(_Train(weights, np.zeros(len(weights) - 1)), 1))
        return _distinct(found)[:_TIMINGS_KEPT]

    def _phase_patterns(self, count: int) -> Iterator[Floats]:
        """Of XY4, XY8, XY16, alternating signs and a universally robust train. Each makes the identity."""
        for block in (_XY8[:4], _XY8, np.append(_XY8, _XY8 + np.pi), np.array([0, 1, 1, 0]) * np.pi):
            pattern = np.resize(block, count)
            if count % 4:
                pattern[-1] = pattern[-2] + np.pi
            yield pattern
        step, index = (4 * np.pi / count if count % 4 == 0 else np.pi * (1 - 2 / count)), np.arange(count)
        if count > 4:
            yield _closed(index * (index - 1) / 2 * step + index * step * (count % 4 > 0))

    def _minimised(self, train: _Train, steps: int, iterations: int = _ITERATIONS) -> _Train:
        """With one step a pulse is ideal, and the phases do not matter."""
        count = len(train.phases)

        def moved(values: Floats) -> _Train:
            turns = _balanced(values[count + 1 :]) if steps > 1 else 0
            return _Train(values[: count + 1], train.phases + turns)

        def cost(values: Floats) -> tuple[float, Floats]:
            value, by_weights, by_phases = self._cost(moved(values), steps)
            return value, np.append(by_weights, _balanced(by_phases))[: len(values)]

        free = count * (steps > 1)
        # Symmetric phases are a saddle point, from which no gradient leads.
        start = np.append(train.weights / train.weights.mean(), self._random.normal(0, 0.01, free))
        bounds = [(1e-6, np.inf)] * (count + 1) + [(-np.inf, np.inf)] * free
        options = {"maxfun": iterations, "ftol": 1e-5 if iterations == _ITERATIONS else 1e-7, "maxcor": 20}
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return replace(moved(found.x), cost=found.fun)

    def _cost(self, train: _Train, steps: int) -> tuple[float, Floats, Floats]:
        """The logarithm of the objective, and its gradient by the weights and by the phases."""
        count, gaps = len(train.phases), self._gaps(train.weights)
        starts = gaps[:-1].cumsum() + self._width * np.arange(count)
        edges, areas = self._steps(starts, train.phases, steps)
        value, by_edges, by_areas = self._objective(edges, areas, members=None if steps > 1 else _AT_REST)
        by_gaps = np.zeros(count + 1)
        by_gaps[:-1] = by_edges[1:-1].reshape(count, -1).sum(axis=1)[::-1].cumsum()[::-1]
        for parity in (0, 1):
            own, weights = by_gaps[parity::2], train.weights[parity::2]
            own[:] = (own - own @ weights / weights.sum()) * gaps[parity::2].sum() / weights.sum()
        by_phases = by_areas[:, 0] * areas[:, 1] - by_areas[:, 1] * areas[:, 0]
        by_phases = by_phases[1:].reshape(count, -1).sum(axis=1)
        return math.log(value * tie_break(count)), by_gaps / value, by_phases / value

    def _gaps(self, weights: Floats) -> Floats:
        gaps = weights * (max(self._duration - (len(weights) - 1) * self._width, 0) / 2)
        gaps[::2] /= weights[::2].sum()
        gaps[1::2] /= weights[1::2].sum()
        return gaps

    def _steps(self, starts: Floats, phases: Floats, steps: int) -> tuple[Floats, Floats]:
        """The edges and areas of a gap, and then of each pulse's steps and the gap after it."""
        times, turns = _pulse_steps(steps)
        edges, areas = np.zeros(len(starts) * (steps + 1) + 2), np.zeros((len(starts) * (steps + 1) + 1, 2))
        edges[1:-1], edges[-1] = (starts[:, None] + self._width * times).ravel(), self._duration
        areas[1:, 0], areas[1:, 1] = ((each(phases)[:, None] * turns).ravel() for each in (np.sin, np.cos))
        return edges, areas

    def _train_of(self, sequence: PulseSequence) -> _Train:
        starts, phases = np.transpose([(pulse.start, pulse.phase) for pulse in sequence.pulses])
        gaps = np.diff(starts, prepend=-self._width, append=self._duration) - self._width
        return _Train(np.maximum(gaps / self._duration, 1e-9), phases)


@cache
def _pulse_steps(steps: int) -> tuple[Floats, Floats]:
    """The edges as shares of a π pulse's width, and the area that follows each."""
    times = np.linspace(0, 1, steps + 1)
    return times, np.diff(np.pi * times - np.sin(math.tau * times) / 2, append=np.pi)


def _even(count: int) -> Floats:
    return np.concatenate([[0.5], np.ones(count - 1), [0.5]])


def _balanced(turns: Floats) -> Floats:
    """Without the alternating part: π pulses leave a turn about z by twice their phases' alternating sum."""
    signs = 1 - 2 * (np.arange(len(turns)) % 2)
    return turns - signs * (turns @ signs) / len(turns)


def _closed(phases: Floats) -> Floats:
    """With the last phase moved, if that is needed to make the identity."""
    return np.append(
        phases[:-1], phases[-1] + math.remainder(phases[::2].sum() - phases[1::2].sum(), math.pi)
    )


def _distinct(trains: list[_Train]) -> list[_Train]:
    """The best first. Of those that cost alike, such as mirror images, one is kept."""
    ranked = sorted(trains, key=lambda train: train.cost)
    steps = np.diff([each.cost for each in ranked], prepend=-np.inf)
    return [each for each, step in zip(ranked, steps, strict=True) if step > 1e-3]
