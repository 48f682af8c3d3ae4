"""The maps of a pair, averaged over as many noise traces as the shots call for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.parallel import ordered_map
from ccqns_sim.engines.ensemble import Ensemble
from ccqns_sim.engines.estimate import GROUND, STATES
from ccqns_sim.engines.model import choose_engine
from ccqns_sim.noise.traces import MAX_REPLICATE
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.noise import PairNoise
from ccqns_sim.pair.stepper import PairStepper
from ccqns_sim.timeline import Kick, Timeline, Waveform

if TYPE_CHECKING:
    from ccqns_sim.pair.dynamics import PairDynamics

_REPLICATES, _MOST_TRACES, _DYNAMICS_TRACES = 16, 1 << 19, 1 << 10
# The root mean square error of the means that a setting can read, as a share of 1/√shots.
_SHARE_OF_SHOT_NOISE = 0.2
_SETTINGS = np.kron(STATES, STATES).T


class PairJob(NamedTuple):
    """A map to find. With `ground_only` it need hold only for qubits that are prepared in |0⟩."""

    timelines: tuple[Timeline, Timeline]
    shots: int
    ground_only: bool = False


def unrolled(timeline: Timeline, duration: float) -> Timeline:
    """As one cycle of this length, which is its own but for rounding."""
    if isinstance(control := timeline.control, Waveform):
        return timeline
    count = len(control.pulses) * control.repetitions
    caps.require_at_most("The number of pulses in a simulated train of a pair", count, caps.PULSES_PER_CYCLE)
    starts = (control.cycle * np.arange(control.repetitions)).tolist()
    pulses = tuple(replace(pulse, start=start + pulse.start) for start in starts for pulse in control.pulses)
    # The kicks of a repeated cycle are those of φ_R, which cancel between two cycles.
    kicks = (Kick(duration if time >= control.cycle else time, turn) for time, turn in timeline.kicks)
    return Timeline(PulseSequence("train", duration, 1, pulses), tuple(kicks))


def pair_maps(ensemble: Ensemble, pair: PairDevice, jobs: Sequence[PairJob]) -> list[Floats]:
    """For each job, independent estimates of its map, shape (replicates, 16, 16)."""
    engine = choose_engine(pair.qubit0, ensemble.engine)
    tasks = [(pair, job, engine, ensemble.traces, ensemble.entropy(job.timelines)) for job in jobs]
    return list(ordered_map(_replicates, tasks, client=ensemble.client))


def _replicates(task: tuple[PairDevice, PairJob, str, int | None, int]) -> Floats:
    pair, job, engine, traces, entropy = task
    noise = PairNoise(pair, [unrolled(timeline, job.timelines[0].duration) for timeline in job.timelines])
    solver: PairStepper | PairDynamics
    if engine == "dynamics":
        from ccqns_sim.pair import dynamics

        solver, traces = dynamics.PairDynamics(noise, pair.zz), traces or _DYNAMICS_TRACES
    else:
        solver = PairStepper(noise, pair.zz)
    states = np.eye(16)
    if job.ground_only:
        lengths = [1 - 2 * qubit.preparation_error for qubit in pair.qubits]
        states = np.kron(*(GROUND * [1, 1, 1, length] for length in lengths)).T
    planned = traces or 3 * job.shots**0.75
    size = min(1 << int(math.log2(max(planned / _REPLICATES, 1))), MAX_REPLICATE)

    def replicate(index: int) -> Floats:
        rng = np.random.Generator(np.random.SFC64([index, entropy]))
        evolved = np.mean([solver.evolved(each, states) for each in noise.replicate(rng, size)], axis=0)
        return evolved * np.eye(16)[0] if job.ground_only else evolved

    maps = [replicate(index) for index in range(max(math.ceil(traces / size), 2) if traces else _REPLICATES)]
    if not traces:
        read = np.array(maps)[:, [3, 12, 15], 0] if job.ground_only else np.array(maps)[:, 1:] @ _SETTINGS
        wanted = read.var(axis=0, ddof=1).mean() * job.shots / _SHARE_OF_SHOT_NOISE**2
        maps += map(replicate, range(len(maps), min(math.ceil(wanted), _MOST_TRACES // size)))
    return np.array(maps)
