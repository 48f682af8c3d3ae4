"""One device under one timeline, made ready for an engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Protocol

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.errors import InputError, suggest
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.engines.liouville import Liouville
from ccqns_sim.engines.magnus import magnus_weights, slow_probes
from ccqns_sim.engines.stepper import Stepper
from ccqns_sim.noise.plan import Plan, plan_noise
from ccqns_sim.noise.traces import Traces, TraceSampler
from ccqns_sim.timeline import Timeline

_ENGINES = ("auto", "fast", "dynamics")


class TraceSolver(Protocol):
    width: int
    """How many traces it likes to take at once."""

    def maps(self, traces: Traces) -> Floats: ...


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
class Solved:
    """Noise that needed no sampling."""

    mean_map: Floats


@dataclass(frozen=True)
class Sampled:
    """Noise whose traces are drawn and integrated one by one."""

    sampler: TraceSampler
    solver: TraceSolver

    def replicates(self, entropy: int, indices: range, size: int) -> Floats:
        """Independent averages of the map over `size` traces, shape (len(indices), 4, 4)."""
        batches = self._batches(entropy, indices, size)
        maps = []
        for first in batches:
            more = list(islice(batches, max(self.solver.width // first.shape[-1] - 1, 0)))
            maps.append(self.solver.maps(np.concatenate([first, *more], axis=-1) if more else first))
        return np.concatenate(maps).reshape(len(indices), size, 4, 4).mean(axis=1)

    def _batches(self, entropy: int, indices: range, size: int) -> Iterator[Traces]:
        for index in indices:
            yield from self.sampler.replicate(np.random.Generator(np.random.SFC64([index, entropy])), size)


@lru_cache(maxsize=4)
def prepare(device: Device, timeline: Timeline, engine: str) -> Solved | Sampled:
    return build(device, timeline, engine, plan_noise(device, timeline))


def build(device: Device, timeline: Timeline, engine: str, plan: Plan) -> Solved | Sampled:
    solver: TraceSolver | None = None
    if engine == "dynamics":
        from ccqns_sim.engines.dynamics import Dynamics

        solver = Dynamics(device, timeline, plan)
    elif device.bath_qubit or not plan.sampled:
        solver = Liouville(device, timeline, plan)
    if not plan.sampled:
        return Solved(solver.mean_map())
    frame = toggling_frame(device, timeline, plan.cells)
    weights = magnus_weights(frame, plan)
    sampler = TraceSampler(plan, timeline, slow_probes(weights, frame.net, timeline))
    return Sampled(sampler, solver or Stepper(device, timeline, plan, frame, weights))
