"""Bloch maps averaged over the noise, with as many traces as the shots call for."""

import hashlib
import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ccqns_lab.control.requests import required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import require_whole
from ccqns_lab.core.measurements import ALL_SETTINGS
from ccqns_lab.core.parallel import ordered_map
from ccqns_lab.core.scalars import takes_numbers
from ccqns_sim.device import Device
from ccqns_sim.engines.estimate import GROUND, STATES, MapEstimate, Tally, shot_noise
from ccqns_sim.engines.model import cheapest_model, choose_engine, solved_map
from ccqns_sim.noise.gaussian import White
from ccqns_sim.noise.markov import NonGaussian
from ccqns_sim.noise.plan import solved_plan
from ccqns_sim.noise.running import gaussian_sources, only_dephases, ramsey_exponent
from ccqns_sim.noise.traces import MAX_REPLICATE
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

_SHARE_OF_SHOT_NOISE = 1 / 3
_LEAST_CONTRAST = 0.01
_LOST_PHASE = 20.0
_SHOTS_FOR_EXPECTATIONS = 10**6
_MOST_STEPPED_TRACES = 1 << 23
_MOST_NON_GAUSSIAN_TRACES = 1 << 20
_MOST_BATH_TRACES = 1 << 12
_DYNAMICS_TRACES = 1 << 10
_LEAST_DYNAMICS_ERROR = 0.0125
_FIRST_REPLICATES = 16
# Where the error is itself a result, it must rest on many replicates.
_REPORTED_REPLICATES = 128
_TRACES_PER_TASK = 1 << 15


class Job(NamedTuple):
    """A map to find.

    Attributes:
        shots: How many shots a setting will be drawn from it, or 0 for expectation values.
        qubit: Gives equal devices different noise.
        ground_only: Whether only ⟨σz⟩ from |0⟩ will be read, and not all 18 settings.
        line: Gives each hyperfine line its own noise.
    """

    device: Device
    timeline: Timeline
    shots: int
    qubit: int = 0
    ground_only: bool = False
    line: int = 0


class _Task(NamedTuple):
    """Replicates of `size` traces each. A size of 0 stands for noise that is solved without sampling."""

    job: Job
    engine: str
    entropy: int
    replicates: range
    size: int


class Ensemble:
    """Averages maps. Each depends on the seed and its own job alone, not on other jobs or on the workers."""

    @takes_numbers("traces", "seed")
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

    def drifted(self, device: Device, shots: float, qubit: int = 0) -> Device:
        """The device after so many shots. Its path depends on the seed and the qubit alone."""
        return device.drifted(shots, self.entropy("drift", qubit)) if device.drift else device

    def estimate(self, jobs: Sequence[Job]) -> list[MapEstimate]:
        parts = [
            [
                job._replace(device=device, shots=-(-job.shots // len(lines)), line=line)
                for line, device in enumerate(lines)
            ]
            for job, lines in ((job, job.device.hyperfine_lines()) for job in jobs)
        ]
        found = iter(self._estimate([job for own in parts for job in own]))
        # Leakage takes the same share of every state, so it commutes with all else.
        return [
            MapEstimate.mixed(list(islice(found, len(own))), PlayedDrive(job.device, job.timeline).unleaked)
            for job, own in zip(jobs, parts, strict=True)
        ]

    def _estimate(self, jobs: Sequence[Job]) -> list[MapEstimate]:
        firsts = [self._first_task(_simplified(job)) for job in jobs]
        tallies = [Tally(task.size) for task in firsts]
        self._run(firsts, tallies)
        self._run([self._top_up(task, tally) for task, tally in zip(firsts, tallies, strict=True)], tallies)
        return [tally.estimate() for tally in tallies]

    def _first_task(self, job: Job) -> _Task:
        engine = choose_engine(job.device, self.engine)
        if solved_plan(job.device, job.timeline):
            return _Task(job, engine, 0, range(1), 0)
        fixed = self.traces or (_DYNAMICS_TRACES if engine == "dynamics" else None)
        count = _REPORTED_REPLICATES if fixed or not job.shots else _FIRST_REPLICATES
        # Quasi-random points gain more the more a replicate holds, so traces grow more slowly than shots.
        planned = fixed or min(10 * _telling_shots(job) ** 0.7, _most_traces(job) / 4)
        size = min(1 << int(math.log2(max(planned / count, 1))), MAX_REPLICATE)
        count = max(math.ceil(fixed / size), 2) if fixed else count
        return _Task(job, engine, self.entropy(job.timeline, job.qubit) + job.line, range(count), size)

    def _top_up(self, first: _Task, tally: Tally) -> _Task:
        """The further replicates that bring the error down to its share of the shot noise."""
        job = first.job
        if not first.size or self.traces:
            return first._replace(replicates=range(0))
        settings = (GROUND, np.eye(4)[3:]) if job.ground_only else (STATES, np.eye(4)[1:])
        values, errors = tally.estimate().read(*settings)
        if not job.ground_only and isinstance(control := job.timeline.control, PulseSequence):
            errors = errors * read_settings(control).reshape(errors.shape)
        allowed = _SHARE_OF_SHOT_NOISE * shot_noise(values, _telling_shots(job))
        if first.engine == "dynamics":
            allowed = np.maximum(allowed, _LEAST_DYNAMICS_ERROR)
        wanted = math.ceil(tally.count * ((errors / allowed) ** 2).max())
        return first._replace(replicates=range(tally.count, min(wanted, _most_traces(job) // first.size)))

    def _run(self, tasks: list[_Task], tallies: list[Tally]) -> None:
        pieces = [
            (piece, tally) for task, tally in zip(tasks, tallies, strict=True) for piece in _split(task)
        ]
        answers = ordered_map(_replicates, [piece for piece, _ in pieces], client=self.client)
        for maps, (_, tally) in zip(answers, pieces, strict=True):
            tally.add(maps)


def read_settings(sequence: PulseSequence) -> np.ndarray:
    """Which of the 18 settings a train is simulated for: all, unless it is one of `auto`."""
    wanted = required_settings("psd", sequence) if sequence.purpose.kind else ALL_SETTINGS
    return np.array([setting in wanted for setting in ALL_SETTINGS])


def _simplified(job: Job) -> Job:
    """A wait that leaves no phase at all needs no traces, however long it is. White noise does the same."""
    control, duration = job.timeline.control, job.timeline.duration
    if (
        not isinstance(control, PulseSequence)
        or control.pulses
        or job.timeline.kicks
        or not only_dephases(job.device)
    ):
        return job
    if ramsey_exponent(gaussian_sources(job.device), duration) < _LOST_PHASE:
        return job
    white = (White(level_per_s=_LOST_PHASE / (2 * duration)),)
    return job._replace(device=job.device.model_copy(update={"noise": white, "detuning_hz": 0.0}))


def _telling_shots(job: Job) -> int:
    """Shots of full contrast that say as much. Above a contrast of ½ all count in full."""
    contrast = 1 - job.device.read_1_given_0 - job.device.read_0_given_1
    return math.ceil(job.shots * min(2 * max(contrast, _LEAST_CONTRAST), 1) ** 2) or _SHOTS_FOR_EXPECTATIONS


def _most_traces(job: Job) -> int:
    """Where to stop and warn, so that a map takes seconds and not hours."""
    if job.device.bath_qubit:
        return _MOST_BATH_TRACES
    if any(isinstance(source, NonGaussian) for source in job.device.noise):
        return _MOST_NON_GAUSSIAN_TRACES
    return _MOST_STEPPED_TRACES


def _split(task: _Task) -> list[_Task]:
    stride = _TRACES_PER_TASK // max(task.size, 1)
    starts = range(0, len(task.replicates), stride)
    return [task._replace(replicates=task.replicates[start : start + stride]) for start in starts]


def _replicates(task: _Task) -> Floats:
    device, timeline = task.job.device, task.job.timeline
    if not task.size and (plan := solved_plan(device, timeline)):
        return solved_map(device, timeline, task.engine, plan)[None]
    return cheapest_model(device, timeline, task.engine).replicates(task.entropy, task.replicates, task.size)
