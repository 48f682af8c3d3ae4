"""One device under one timeline, made ready for an engine."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError, suggest
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.engines.liouville import Liouville
from ccqns_sim.engines.magnus import magnus_weights, slow_probes
from ccqns_sim.engines.stepper import Stepper
from ccqns_sim.noise.plan import Plan, sampled_plan
from ccqns_sim.noise.traces import TraceSampler
from ccqns_sim.timeline import Timeline

if TYPE_CHECKING:
    from ccqns_sim.engines.dynamics import Dynamics

_ENGINES = ("auto", "fast", "dynamics")
_TRACES_AT_ONCE = 1024
_LONG_TRAIN = 1500
_TRIAL_ERROR = 0.02


def choose_engine(device: Device, engine: str) -> str:
    """`fast` or `dynamics`, whichever was asked for and can run this device."""
    if engine not in _ENGINES:
        raise InputError(
            f"The engine must be auto, fast or dynamics, but is {engine!r}.{suggest(engine, _ENGINES)}"
        )
    needs_dynamics = device.bath is not None or device.transmon is not None
    if needs_dynamics and engine == "fast":
        raise InputError("With [bath] or [transmon] the engine must be dynamics or auto, but is fast.")
    return "dynamics" if needs_dynamics or engine == "dynamics" else "fast"


@dataclass(frozen=True)
class SampledModel:
    """Noise whose traces are drawn and integrated one by one."""

    sampler: TraceSampler
    solver: Stepper | Liouville | Dynamics

    def replicates(self, entropy: int, indices: range, size: int) -> Floats:
        """Independent averages of the map over `size` traces, shape (len(indices), 4, 4)."""
        # Averaging as it goes keeps the traces' maps in the cache.
        stride = max(_TRACES_AT_ONCE // size, 1)
        groups = (indices[first : first + stride] for first in range(0, len(indices), stride))
        return np.concatenate([self._averages(entropy, group, size) for group in groups])

    def _averages(self, entropy: int, indices: range, size: int) -> Floats:
        generators = (np.random.Generator(np.random.SFC64([index, entropy])) for index in indices)
        batches = chain.from_iterable(self.sampler.replicate(rng, size) for rng in generators)
        return self.solver.maps(batches).reshape(len(indices), size, 4, 4).mean(axis=1)


def solved_map(device: Device, timeline: Timeline, engine: str, plan: Plan) -> Floats:
    """The map on (1, x, y, z), for a plan that samples nothing."""
    return _general_solver(device, timeline, engine, plan).mean_map()


def sampled_model(device: Device, timeline: Timeline, engine: str, plan: Plan) -> SampledModel:
    frame = toggling_frame(device, timeline, plan.cells)
    weights = magnus_weights(frame, plan)
    sampler = TraceSampler(plan, timeline, slow_probes(weights, frame.net, timeline))
    if engine == "fast" and not device.bath_qubit:
        return SampledModel(sampler, Stepper(device, timeline, plan, frame, weights))
    return SampledModel(sampler, _general_solver(device, timeline, engine, plan))


@lru_cache(maxsize=4)
def cheapest_model(device: Device, timeline: Timeline, engine: str) -> SampledModel:
    """A long train needs finer cells than a short one, but less so if a trial shows that it has decayed."""
    coarse, survival = sampled_plan(device, timeline, survival=_TRIAL_ERROR), 1.0
    if coarse.cells * timeline.repetitions > _LONG_TRAIN and engine == "fast" and not device.bath_qubit:
        trial = sampled_model(device, timeline, engine, coarse).replicates(0, range(4), 256).mean(axis=0)
        survival = min(float(np.linalg.norm(trial[1:, 1:], 2)) + _TRIAL_ERROR, 1.0)
    return sampled_model(device, timeline, engine, sampled_plan(device, timeline, survival=survival))


def _general_solver(device: Device, timeline: Timeline, engine: str, plan: Plan) -> Liouville | Dynamics:
    if engine == "fast":
        return Liouville(device, timeline, plan)
    from ccqns_sim.engines.dynamics import Dynamics

    return Dynamics(device, timeline, plan)
