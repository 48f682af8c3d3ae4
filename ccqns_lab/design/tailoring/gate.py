"""A π or π/2 pulse that is shaped for the fitted noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.spatial.transform import Rotation

from ccqns_lab.control.bounds import broken_limit, narrowest_samples, shortest_width
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import require_one_of
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.design.tailoring.advice import TAILORED, Advice, advise
from ccqns_lab.design.tailoring.kernels import static
from ccqns_lab.design.tailoring.objective import Objective
from ccqns_lab.results.budget import DRAWS
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import Bands, Posterior
from ccqns_lab.results.result import Result

ANGLES = {"x": math.pi, "sx": math.pi / 2}

_X = math.pi / 2
# The longest design could turn by this much, a little more than BB1 does.
_MOST_AREA, _MOST_PULSES = 7 * math.pi, 16
# These set the time that a design takes.
_STARTS, _KEPT, _FIRST_ITERATIONS, _ITERATIONS, _STEPS_PER_RADIAN = 5, 6, 50, 400, 5
# A member without noise, whose error counts threefold. What it leaves is removed at the end.
_ON_TARGET = np.array([[0.0, 1.0, 3.0]])
_MISSED = 1e-6


@serial_algebra
def tailor_gate(
    fit: Result | NoiseModel, gate: Literal["x", "sx"], limits: DriveLimits, *, measured: Bands | None = None
) -> Advice:
    """Design a turn by π or π/2 about x, and set it beside the plain pulse, BB1 and CORPSE.

    The drive is a row of cosine pulses that overlap by half. Their number, areas and phases minimise
    1 − F = (3 − tr RᵀM)/6 of the Bloch map M, averaged over the fit's posterior. Without noise each sequence
    makes the rotation R. The best standard one is recommended unless the tailored one gains 10%, and gains
    in 97.5% of the draws.

    Args:
        fit: A result, or its model.
        gate: `x` or `sx`.
        limits: Without `max_rabi` the drive peaks no higher than the narrowest π pulse. With `one_pulse` the
            design is a row of quarter turns.
        measured: The bands in rad/s, as pairs, in which the data gave the spectrum. A result has its own.

    Returns:
        The sequences, the recommended one first, with their predicted infidelities.

    Examples:
        Under slow noise with a T2* of 2 µs, a shaped pulse beats the plain one:

        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> short, long = np.linspace(1e-7, 5e-6, 30), np.linspace(1e-5, 2e-3, 20)
        >>> ramsey = [DecayPoint(0, t, np.exp(-((t / 2e-6) ** 2)), 0.005) for t in short]
        >>> echoes = [DecayPoint(n, t, np.exp(-1e3 * t), 0.005) for t in long for n in (1, 64)]
        >>> limits = DriveLimits(min_width=200e-9, max_pulses=6)
        >>> tailor_gate(analyze_decay(ramsey + echoes), "x", limits).sequences[0].name
        'tailored'
    """
    require_one_of("gate", gate, ANGLES)
    angle = ANGLES[gate]
    limits = replace(limits, max_rabi=limits.max_rabi or math.tau / shortest_width(math.pi, limits))
    rows = list(_rows(angle, limits))
    standard = [gate for gate in standard_gates(angle, limits) if not broken_limit(gate, limits)]
    longest = max([row.duration for row in rows] + [each.duration for each in standard])
    posterior = Posterior(fit, longest, DRAWS, measured)
    search = _Search(Objective(posterior, longest, 0.0, 256), angle)
    return advise(fit, posterior, standard, search.run(rows), robust=False)


def standard_gates(angle: float, limits: DriveLimits) -> Iterator[PulseSequence]:
    """The plain pulse, BB1 against an amplitude error, and CORPSE against a detuning."""
    tilt, bend = math.acos(-angle / (4 * math.pi)), math.asin(math.sin(angle / 2) / 2)
    turns = {
        "plain": [(angle, 0.0)],
        "bb1": [(math.pi, tilt), (math.tau, 3 * tilt), (math.pi, tilt), (angle, 0.0)],
        "corpse": [
            (math.tau + angle / 2 - bend, 0.0),
            (math.tau - 2 * bend, math.pi),
            (angle / 2 - bend, 0.0),
        ],
    }
    for name, own in turns.items():
        # Quarter and half turns cannot make CORPSE's angles.
        if name == "corpse" and limits.one_pulse:
            continue
        pulses, start = [], 0.0
        for area, phase in own:
            count = math.ceil(area / math.pi - 1e-9)
            for _ in range(count):
                pulses.append(Pulse(start, area / count, shortest_width(area / count, limits), _X + phase))
                start = pulses[-1].end
        yield PulseSequence(name, start, pulses=tuple(pulses))


@dataclass(frozen=True, eq=False)
class _Row:
    """Evenly spaced pulses. Each has a phase, and an area of `largest` times a share from `least` to 1."""

    count: int
    spacing: float
    width: float
    largest: float
    least: float

    @property
    def duration(self) -> float:
        return (self.count - 1) * self.spacing + self.width

    def sequence(self, values: Floats) -> PulseSequence:
        """`values` are the shares, and then the phases."""
        pulses = (
            Pulse(
                index * self.spacing,
                abs(share) * self.largest,
                self.width,
                (phase + math.pi * (share < 0)) % math.tau,
            )
            for index, (share, phase) in enumerate(values.reshape(2, -1).T)
        )
        return PulseSequence(TAILORED, self.duration, pulses=tuple(pulses))

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The edges of even steps, and each pulse's largest area in each, shape (steps, pulses)."""
        each = max(math.ceil(_STEPS_PER_RADIAN * self.largest), 4)
        edges = np.linspace(0, self.duration, round(self.duration / self.spacing) * each + 1)
        turns = math.tau * np.clip((edges[:, None] - self.spacing * np.arange(self.count)) / self.width, 0, 1)
        return edges, np.diff(turns - np.sin(turns), axis=0) * self.largest / math.tau


def _rows(angle: float, limits: DriveLimits) -> Iterator[_Row]:
    """Pulses that overlap by half peak no higher than the highest of them, and can hold that peak."""
    most = min(limits.max_pulses or _MOST_PULSES, _MOST_PULSES)
    if limits.one_pulse:
        width = shortest_width(math.pi / 2, limits)
        yield from (_Row(count, width, width, math.pi / 2, 1) for count in range(2, most + 1))
        return
    rabi = limits.max_rabi or math.inf
    narrowest = math.ceil(narrowest_samples(limits) / 2)
    # Short designs gain from narrow pulses, and long ones need wider pulses to keep their number down.
    for area, counts in ((angle / 4, range(2, 9)), (math.pi / 2, range(1, most + 1))):
        spacing = max(narrowest, math.floor(area / rabi / limits.grid + 1e-6)) * limits.grid
        largest = min(rabi * spacing, math.pi)
        if area < math.pi / 2 and largest > 0.9 * math.pi / 2:
            continue
        for count in counts:
            if count <= most and angle * (1 - 1e-9) <= count * largest <= _MOST_AREA:
                yield _Row(count, spacing, 2 * spacing, largest, -1)


class _Search:
    def __init__(self, objective: Objective, angle: float) -> None:
        self._objective, self._angle, self._random = objective, angle, np.random.default_rng(0)
        self._target = Rotation.from_rotvec([angle, 0, 0])

    def run(self, rows: list[_Row]) -> list[PulseSequence]:
        """A short descent from every start, then long ones. Gives the two best that reach the target."""
        found = [
            self._minimised(row, start, _FIRST_ITERATIONS) for row in rows for start in self._starts(row)
        ]
        found.sort(key=lambda each: each[0])
        # Long rows start worse and descend slower, so each row's best goes on.
        leaders = {id(row): (row, values) for _, row, values in reversed(found)}
        found = [self._minimised(*leader, _ITERATIONS) for leader in leaders.values()]
        found.sort(key=lambda each: each[0])
        exact = (self._on_target(row, values) for _, row, values in found[:_KEPT])
        return [each for each in exact if each][:2]

    def _starts(self, row: _Row) -> Iterator[Floats]:
        """A slow plain turn, one that swings back first and last as CORPSE does, and random ones."""
        size, places = self._angle / row.largest, np.abs(np.arange(row.count) - (row.count - 1) / 2)
        back = places.argsort().argsort() >= (row.count + size) / 2
        plain = np.full(row.count, max(size / row.count, row.least))
        yield np.append(plain, _X + self._random.normal(0, 0.05, row.count))
        for index in range(_STARTS - 1):
            phases = (
                np.pi * back * (index == 0)
                + self._random.normal(0, 0.9 if index else 0.1, row.count).cumsum()
            )
            yield np.append(np.ones(row.count), _X + phases)

    def _minimised(self, row: _Row, start: Floats, iterations: int) -> tuple[float, _Row, Floats]:
        (edges, basis), target = row.steps, self._target.as_quat()

        def cost(values: Floats) -> tuple[float, Floats]:
            shares, phases = values.reshape(2, -1)
            axes = np.column_stack([np.sin(phases), np.cos(phases)])
            areas = basis @ (shares[:, None] * axes)
            value, _, by_areas = self._objective(edges, areas, target)
            miss, by_miss = static(areas, np.diff(edges), _ON_TARGET, target)
            value, by_pulses = value + miss, basis.T @ (by_areas + by_miss[:, :2])
            by_phases = shares * (by_pulses[:, 0] * axes[:, 1] - by_pulses[:, 1] * axes[:, 0])
            return math.log(value), np.append((by_pulses * axes).sum(axis=1), by_phases) / value

        bounds = [(row.least, 1)] * row.count + [(-np.inf, np.inf)] * row.count
        options = {"maxfun": iterations, "ftol": 1e-7, "maxcor": 30}
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.fun, row, found.x

    def _on_target(self, row: _Row, values: Floats) -> PulseSequence | None:
        """The nearest sequence that makes the rotation exactly, if there is one."""
        free = np.append(np.full(row.count, row.least < 1), np.ones(row.count, dtype=bool))

        def moved(changes: Floats) -> PulseSequence:
            new = values.copy()
            new[free] += changes
            new[: row.count] = np.clip(new[: row.count], -1, 1)
            return row.sequence(new)

        def misses(changes: Floats) -> Floats:
            turn = self._target.inv() * Rotation.from_matrix(ideal_rotation(moved(changes)))
            return np.append(turn.as_rotvec(), 1e-4 * changes)

        found = least_squares(misses, np.zeros(free.sum()), method="lm", max_nfev=8 * (1 + free.sum()))
        return moved(found.x) if np.abs(found.fun[:3]).max() < _MISSED else None
