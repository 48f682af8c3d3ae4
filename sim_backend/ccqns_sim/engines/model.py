"""One device under one timeline, made ready for an engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.errors import InputError, suggest
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.engines.liouville import Liouville
from ccqns_sim.engines.magnus import magnus_weights, slow_probes
from ccqns_sim.engines.stepper import Stepper
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import Traces, TraceSampler
from ccqns_sim.timeline import Timeline

if TYPE_CHECKING:
    from ccqns_sim.engines.dynamics import Dynamics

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
class SampledModel:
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


def _general_solver(device: Device, timeline: Timeline, engine: str, plan: Plan) -> Liouville | Dynamics:
    if engine == "fast":
        return Liouville(device, timeline, plan)
    from ccqns_sim.engines.dynamics import Dynamics

    return Dynamics(device, timeline, plan)
