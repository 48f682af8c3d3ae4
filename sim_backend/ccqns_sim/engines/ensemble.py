"""Bloch maps averaged over the noise, with as many traces as the shots call for."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ccqns_lab import caps
from ccqns_lab.arrays import Floats
from ccqns_lab.errors import InputError
from ccqns_lab.measurements import PREPARED_VECTORS
from ccqns_lab.parallel import ordered_map
from ccqns_sim.device import Device
from ccqns_sim.engines.model import Solved, choose_engine, prepare
from ccqns_sim.noise.traces import MAX_REPLICATE
from ccqns_sim.timeline import Timeline

SHARE_OF_SHOT_NOISE = 1 / 3
"""The Monte Carlo error aimed for, as a fraction of the shot noise of the worst setting."""

STATES = np.column_stack([np.ones(6), PREPARED_VECTORS])
"""(1, x, y, z) of the six preparations."""

_SHOTS_FOR_EXPECTATIONS = 10**6
_MOST_STEPPED_TRACES = 1 << 23
_MOST_BATH_TRACES = 1 << 12
_DYNAMICS_TRACES = 1 << 10
_FIRST_REPLICATES = 16
# Where the error is itself a result, it must rest on many replicates.
_REPORTED_REPLICATES = 128
_TRACES_PER_TASK = 1 << 15


@dataclass(frozen=True)
class MapEstimate:
    """A map on (1, x, y, z), the covariance of its 16 entries, and the traces behind it (0 if solved)."""

    mean: Floats
    covariance: Floats
    traces: int

    @staticmethod
    def exact(mean: Floats) -> MapEstimate:
        return MapEstimate(mean, np.zeros((16, 16)), 0)

    def read(self, states: Floats, observables: Floats) -> tuple[Floats, Floats]:
        """observable·map·state and its standard error, each of shape (states, observables)."""
        weights = np.einsum("oi,sj->soij", observables, states).reshape(len(states), len(observables), 16)
        variance = np.einsum("soa,ab,sob->so", weights, self.covariance, weights)
        return weights @ self.mean.ravel(), np.sqrt(np.maximum(variance, 0.0))


class Job(NamedTuple):
    """A map to find.

    Attributes:
        shots: How many shots a setting will be drawn from it, or 0 for expectation values.
        qubit: Gives equal devices different noise.
        ground_only: Whether only ⟨σz⟩ from |0⟩ will be read, and not all 18 settings.
    """

    device: Device
    timeline: Timeline
    shots: int
    qubit: int = 0
    ground_only: bool = False


class _Task(NamedTuple):
    job: Job
    engine: str
    entropy: int
    replicates: range
    size: int


@dataclass
class _Tally:
    """Running sums over replicates, taken about the first so that small variances keep their digits."""

    size: int
    count: int = 0
    origin: Floats = field(default_factory=lambda: np.zeros(16))
    total: Floats = field(default_factory=lambda: np.zeros(16))
    products: Floats = field(default_factory=lambda: np.zeros((16, 16)))

    def add(self, maps: Floats) -> None:
        if not self.count:
            self.origin = maps[0].ravel()
        offsets = maps.reshape(-1, 16) - self.origin
        self.count += len(maps)
        self.total += offsets.sum(axis=0)
        self.products += offsets.T @ offsets

    def estimate(self) -> MapEstimate:
        shift = self.total / self.count
        mean = (self.origin + shift).reshape(4, 4)
        if self.count == 1:
            return MapEstimate.exact(mean)
        covariance = (self.products / self.count - np.outer(shift, shift)) / (self.count - 1)
        return MapEstimate(mean, covariance, self.count * self.size)


class Ensemble:
    """Averages maps. Each depends on the seed and its own job alone, not on other jobs or on the workers."""

    def __init__(self, *, engine: str, traces: int | None, seed: int | None, client: Any = None) -> None:
        if traces is not None:
            require_whole("traces", traces, 1)
            caps.require_at_most("traces", traces, caps.TRACES)
        if seed is not None:
            require_whole("The seed", seed, 0)
        self.engine, self.traces, self.client = engine, traces, client
        self.seed = int(np.random.default_rng().integers(1 << 63) if seed is None else seed)

    def entropy(self, *content: object) -> int:
        """A seed that depends on this ensemble's and on the content's text."""
        return int.from_bytes(hashlib.sha256(repr((self.seed, content)).encode()).digest()[:16])

    def estimate(self, jobs: Sequence[Job]) -> list[MapEstimate]:
        firsts = [self._first_task(job) for job in jobs]
        tallies = [_Tally(task.size) for task in firsts]
        self._run(firsts, tallies)
        self._run([self._top_up(task, tally) for task, tally in zip(firsts, tallies, strict=True)], tallies)
        return [tally.estimate() for tally in tallies]

    def _first_task(self, job: Job) -> _Task:
        engine = choose_engine(job.device, self.engine)
        fixed = self.traces or (_DYNAMICS_TRACES if engine == "dynamics" else None)
        count = _REPORTED_REPLICATES if fixed or not job.shots else _FIRST_REPLICATES
        # Quasi-random points gain more the more a replicate holds, so traces grow more slowly than shots.
        planned = fixed or min(10 * (job.shots or _SHOTS_FOR_EXPECTATIONS) ** 0.7, _most_traces(job) / 4)
        size = min(1 << int(math.log2(max(planned / count, 1))), MAX_REPLICATE)
        count = max(math.ceil(fixed / size), 2) if fixed else count
        return _Task(job, engine, self.entropy(job.timeline, job.qubit), range(count), size)

    def _top_up(self, first: _Task, tally: _Tally) -> _Task:
        wanted = 0
        if tally.count > 1 and not self.traces and first.engine == "fast":
            settings = (STATES[4:5], np.eye(4)[3:]) if first.job.ground_only else (STATES, np.eye(4)[1:])
            values, errors = tally.estimate().read(*settings)
            allowed = SHARE_OF_SHOT_NOISE * shot_noise(values, first.job.shots or _SHOTS_FOR_EXPECTATIONS)
            wanted = math.ceil(tally.count * ((errors / allowed) ** 2).max())
        return first._replace(
            replicates=range(tally.count, min(wanted, _most_traces(first.job) // first.size))
        )

    def _run(self, tasks: list[_Task], tallies: list[_Tally]) -> None:
        pieces = [
            (piece, tally) for task, tally in zip(tasks, tallies, strict=True) for piece in _split(task)
        ]
        answers = ordered_map(_replicates, [piece for piece, _ in pieces], client=self.client)
        for maps, (_, tally) in zip(answers, pieces, strict=True):
            if len(maps):
                tally.add(maps)


def shot_noise(values: Floats, shots: int) -> Floats:
    """The standard error of expectation values. It stays above zero where all shots would agree."""
    return np.sqrt((np.maximum(1 - values**2, 0.0) + 4 / shots) / shots)


def require_whole(what: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{what} must be a whole number from {least}, but is {value!r}.")


def _most_traces(job: Job) -> int:
    return _MOST_BATH_TRACES if job.device.bath_qubit else _MOST_STEPPED_TRACES


def _split(task: _Task) -> list[_Task]:
    stride = _TRACES_PER_TASK // task.size
    starts = range(0, len(task.replicates), stride)
    return [task._replace(replicates=task.replicates[start : start + stride]) for start in starts]


def _replicates(task: _Task) -> Floats:
    model = prepare(task.job.device, task.job.timeline, task.engine)
    if isinstance(model, Solved):
        return model.mean_map[None][: int(task.replicates.start == 0)]
    return model.replicates(task.entropy, task.replicates, task.size)
