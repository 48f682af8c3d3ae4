"""Simulated qubits as a Qiskit backend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from copy import copy
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import JobV1, Options

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.io.backend import FinishedJob, LocalSampler, TrainBackend, circuit_result
from ccqns_sim.circuits import DT, Reading, TrainHistory, read_circuit
from ccqns_sim.device import Device
from ccqns_sim.engines.ensemble import Ensemble, Job
from ccqns_sim.engines.estimate import MapEstimate, shot_noise
from ccqns_sim.engines.model import choose_engine
from ccqns_sim.gates import INSTRUCTIONS as GATE_INSTRUCTIONS
from ccqns_sim.gates import GateHistory
from ccqns_sim.noise.running import only_dephases, precession
from ccqns_sim.readout import after_precession, outcomes, warn_if_coarse

_INSTRUCTIONS = "id x y z h s sdg sx sxdg rx ry rz r u delay reset measure"
_CLASSIFIED = 2
# A map that is good for this many shots costs little more than its set-up, and serves many small runs.
_LEAST_SHOTS = 10_000
_MOST_DRIFTED_MAPS = 2000
_MANY_CYCLES, _LEAST_SHOTS_IF_LONG = 64, 300


class SimulatedBackend(TrainBackend):
    """Independent noisy qubits that run pulse trains, one-qubit gates and delays.

    Circuits that differ only in their opening and closing gates are sampled from one cached Bloch map.
    That map is made accurate enough for the run's shots, or for `circuit.metadata["total_shots"]` where
    several runs will be pooled. Each result's `data()["monte_carlo_stderr"]` gives the remaining error of
    ⟨Z⟩ for each measurement, and a `DoubtfulResult` warning says when it exceeds the shot noise.

    A device with `[drift]` keeps time by the shots that the backend has taken. The run option `shots_before`
    sets that count, so that a new backend can go on where another stopped.

    A device with `[gates]` offers only sx, x, rz, delay and measure, through `sampler()`.

    Args:
        device: One device, or one for each qubit.
        engine: `fast`, `dynamics`, or `auto` for the fastest that can run each device.
        traces: Noise traces for each map. By default, as many as the shots call for.
        seed: With the run option `seed_simulator` too, counts do not depend on what was run before;
            under drift that takes `shots_before` as well. Without `seed_simulator` each run draws new shots.
        client: A Dask client. By default the work runs on threads.

    Examples:
        After one T1, a share 1/e = 0.368 of the shots still reads 1:

        >>> circuit = QuantumCircuit(1, 1)
        >>> _ = circuit.x(0), circuit.delay(40, 0, unit="us"), circuit.measure(0, 0)
        >>> backend = SimulatedBackend(Device(t1_us=40), seed=1)
        >>> round(backend.run(circuit, shots=10**8).result().get_counts()["1"] / 10**8, 3)
        0.368
    """

    def __init__(
        self,
        device: Device | Sequence[Device],
        *,
        engine: str = "auto",
        traces: int | None = None,
        seed: int | None = None,
        client: Any = None,
    ) -> None:
        super().__init__(name="ccqns_simulator", backend_version=version("ccqns-lab"))
        self._devices = [device] if isinstance(device, Device) else list(device)
        if not self._devices or not all(isinstance(device, Device) for device in self._devices):
            raise InputError(f"A backend must be given a Device or a list of them, but is given {device!r}.")
        for each in self._devices:
            choose_engine(each, engine)
        self._ensemble = Ensemble(engine=engine, traces=traces, seed=seed, client=client)
        self._gates, qubits = self._devices[0].gates, len(self._devices)
        if any(device.gates != self._gates for device in self._devices):
            raise InputError("All devices of a backend must have the same [gates], or none, but they differ.")
        if self._gates:
            durations = dict.fromkeys(("sx", "x"), self._gates.ticks * self._gates.dt)
            self._offer(
                GATE_INSTRUCTIONS, qubits=qubits, dt=self._gates.dt, durations=durations, trains=False
            )
        else:
            self._offer(_INSTRUCTIONS.split(), qubits=qubits, dt=DT)
        self._maps: dict[Job, MapEstimate] = {}
        self._last_drifted: dict[int, tuple[tuple[float, int], Device]] = {}
        self._unseeded_runs = 0
        self._shots_taken = 0

    @classmethod
    def _default_options(cls) -> Options:
        return Options(
            shots=1024,
            memory=False,
            seed_simulator=None,
            meas_level=_CLASSIFIED,
            meas_return=None,
            shots_before=None,
        )

    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Simulate the circuits and return a finished job. With `[gates]` this raises, as IBM's does."""
        if self._gates:
            raise InputError(
                "A device with [gates] must be run through a sampler, such as `backend.sampler()`, "
                "but `backend.run` was called."
            )
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        settings = self._chosen(options, meas_levels=(_CLASSIFIED,))
        shots = settings["shots"]
        if settings["memory"]:
            caps.require_at_most("shots", shots, caps.LISTED_SHOTS)
        before = self._shots_taken if settings["shots_before"] is None else settings["shots_before"]
        require_whole("shots_before", before, 0)
        readings = list(map(self._read, circuits))
        clocks = [before + middle * shots for middle in _visit_middles(readings)]
        found = self._outcomes(circuits, readings, [shots] * len(circuits), clocks)
        rng = self._generator(settings["seed_simulator"], readings)
        results = []
        for circuit, group, (values, errors) in zip(circuits, readings, found, strict=True):
            data = _sample(rng, group, (1 - values) / 2, shots, memory=settings["memory"])
            results.append(circuit_result(circuit, shots, data | {"monte_carlo_stderr": errors.tolist()}))
        self._shots_taken = before + shots * len(circuits)
        return FinishedJob(self, results)

    def sampler(self, *, seed: int | None = None, shots_before: int | None = None) -> BaseSamplerV2:
        """A `SamplerV2` of this backend. As with IBM's, all pubs of a job must have the same shots.

        Args:
            seed: As the run option `seed_simulator`.
            shots_before: As the run option. Drift is constant during a job, as circuits take turns.

        Examples:
            An x gate of 32 ns is 8 dt long, and leaves a perfect qubit in |1⟩:

            >>> backend = SimulatedBackend(Device(gates={"duration_ns": 32, "dt_ns": 4}))
            >>> circuit = QuantumCircuit(1, 1)
            >>> _ = circuit.x(0), circuit.measure(0, 0)
            >>> backend.sampler().run([circuit], shots=100).result()[0].data.c.get_counts()
            {'1': 100}
            >>> round(backend.target["x"][0,].duration / backend.dt)
            8
        """
        return _Sampler(self, self._generator(seed, []), shots_before)

    @property
    def limits(self) -> DriveLimits | None:
        """What designed and adaptive sequences must obey, if the first device says."""
        return table.limits() if (table := self._devices[0].limits) else None

    @property
    def default_rep_delay(self) -> float:
        return max(device.rep_delay_us for device in self._devices) / 1e6

    @property
    def shot_period(self) -> float | None:
        """The seconds by which each shot advances the clock of a device that drifts."""
        return next((device.drift.shot_period_us / 1e6 for device in self._devices if device.drift), None)

    @property
    def keeps_time(self) -> bool:
        return not self._gates and all(map(only_dephases, self._devices))

    def run_timed(
        self, circuits: Sequence[QuantumCircuit], shots: int, *, period: float, start: float
    ) -> tuple[Floats, np.ndarray]:
        """Ramsey circuits of one wait, in turn, while the slow noise runs on.

        Args:
            circuits: On one qubit.
            shots: For each circuit.
            period: From one shot to the next, in seconds. It is at least the wait and the
                `default_rep_delay`.
            start: The time on the simulated qubit's clock.

        Returns:
            Each shot's time in seconds and its bit, in the order taken.
        """
        readings = [each for circuit in circuits for each in self._read(circuit)]
        timeline, qubit = readings[0].timeline, readings[0].qubit
        alike = all((reading.timeline, reading.qubit) == (timeline, qubit) for reading in readings)
        if not (
            self.keeps_time and alike and timeline and not timeline.kicks and len(timeline.knots(1)) == 2
        ):
            raise InputError("Timed shots must be of one free evolution under noise on z alone, but are not.")
        device, wait = self._devices[qubit], timeline.duration
        period = max(period, wait + self.default_rep_delay)
        times = start + period * np.arange(shots * len(readings))
        angles, coherence = precession(device, self._ensemble.entropy("drift", qubit), times, wait, period)
        means = np.empty(len(times))
        for index, reading in enumerate(readings):
            own = slice(index, None, len(readings))
            means[own] = after_precession(device, reading.state, reading.zero, angles[own], coherence, wait)
        random = np.random.default_rng(self._ensemble.entropy("timed", qubit, start))
        return times, random.random(len(times)) < (1 - means) / 2

    def _with_reversed_detuning(self) -> SimulatedBackend:
        """For going on with a run of format 1, in which `detuning_hz` added +π·detuning_hz·σz."""
        other = copy(self)
        other._devices = [
            device.model_copy(update={"detuning_hz": -device.detuning_hz}) for device in self._devices
        ]
        return other

    def _read(self, circuit: QuantumCircuit) -> list[Reading]:
        fresh = [
            partial(GateHistory, device, device.gates) if device.gates else TrainHistory
            for device in self._devices
        ]
        return read_circuit(circuit, fresh)

    def _outcomes(
        self,
        circuits: Sequence[QuantumCircuit],
        readings: list[list[Reading]],
        shots: Sequence[int],
        clocks: Sequence[float],
    ) -> list[tuple[Floats, Floats]]:
        """For each circuit, the mean outcomes and their Monte Carlo errors. `clocks` count shots."""
        pooled = [
            [max(count, total_shots(circuit.metadata, each.qubit)) for each in group]
            for circuit, group, count in zip(circuits, readings, shots, strict=True)
        ]
        devices = [
            [self._drifted(reading.qubit, clock) for reading in group]
            for group, clock in zip(readings, clocks, strict=True)
        ]
        jobs = [list(map(self._job, *own)) for own in zip(readings, pooled, devices, strict=True)]
        maps = self._estimates([job for group in jobs for job in group if job])
        found = []
        ratios: dict[str, float] = {}
        for circuit, group, own_jobs, totals, now in zip(
            circuits, readings, jobs, pooled, devices, strict=True
        ):
            estimates = [maps[job] if job else MapEstimate.exact(np.eye(4)) for job in own_jobs]
            values, errors = np.reshape(list(map(_outcome, now, group, estimates)), (-1, 2)).T
            name = str((circuit.metadata or {}).get("sequence", circuit.name))
            noise = np.array([shot_noise(*each) for each in zip(values, totals, strict=True)])
            ratios[name] = (errors / noise).max(initial=ratios.get(name, 0.0))
            found.append((values, errors))
        warn_if_coarse(ratios)
        return found

    def _job(self, reading: Reading, shots: int, device: Device) -> Job | None:
        if reading.timeline is None:
            return None
        least = _LEAST_SHOTS if reading.timeline.repetitions <= _MANY_CYCLES else _LEAST_SHOTS_IF_LONG
        return Job(device, reading.timeline, max(shots, least), reading.qubit)

    def _estimates(self, jobs: list[Job]) -> dict[Job, MapEstimate]:
        distinct = dict.fromkeys(jobs)
        missing = [job for job in distinct if job not in self._maps]
        new = dict(zip(missing, self._ensemble.estimate(missing), strict=True))
        # A qubit that drifts all the time never needs a map again.
        drifts = [device.drift for device in self._devices]
        self._maps.update(
            {job: own for job, own in new.items() if not (drift := drifts[job.qubit]) or drift.hold_s}
        )
        found = {job: new.get(job) or self._maps[job] for job in distinct}
        # One that drifts in steps never comes back to its oldest.
        for job in list(self._maps)[:-_MOST_DRIFTED_MAPS] if any(drifts) else ():
            del self._maps[job]
        return found

    def _drifted(self, qubit: int, shots_before: float) -> Device:
        # The settings of one visit share their time.
        if self._last_drifted.get(qubit, (None,))[0] != (key := (shots_before, id(self._devices))):
            self._last_drifted[qubit] = key, self._ensemble.drifted(self._devices[qubit], shots_before, qubit)
        return self._last_drifted[qubit][1]

    def _generator(self, seed: int | None, readings: list[list[Reading]]) -> np.random.Generator:
        if seed is None:
            self._unseeded_runs += 1
            return np.random.default_rng(self._ensemble.entropy("run", self._unseeded_runs))
        # Different circuits must not share their shot noise just because they share a seed.
        every = [each for group in readings for each in group]
        timelines = list(dict.fromkeys(each.timeline for each in every))
        settings = [
            (each.qubit, (np.append(each.state, each.zero).round(9) + 0.0).tolist()) for each in every
        ]
        return np.random.default_rng(self._ensemble.entropy(int(seed), timelines, settings))


class _Sampler(LocalSampler):
    def __init__(self, backend: SimulatedBackend, rng: np.random.Generator, shots_before: int | None) -> None:
        super().__init__(backend, rng)
        self._shots_before = shots_before

    def _chances(self, circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> list[dict[int, float]]:
        backend, readings = self.backend, list(map(self.backend._read, circuits))
        before = backend._shots_taken if self._shots_before is None else self._shots_before
        found = backend._outcomes(circuits, readings, shots, [before + sum(shots) / 2] * len(circuits))
        backend._shots_taken, self._shots_before = before + sum(shots), None
        return [
            {each.clbit: (1 - value) / 2 for each, value in zip(group, values, strict=True)}
            for group, (values, _) in zip(readings, found, strict=True)
        ]


def _outcome(device: Device, reading: Reading, estimate: MapEstimate) -> tuple[float, float]:
    value, error = outcomes(device, estimate, reading.state, reading.zero)
    return value.item(), error.item()


def _visit_middles(readings: list[list[Reading]]) -> list[float]:
    """For each circuit, the middle of its visit, in circuits from the start of the run.

    A visit is a row of circuits that play the same train in different settings. Drift is constant during
    it, so that they can share a map.
    """
    visits: list[set[bytes]] = []
    playing = None
    for group in readings:
        trains = [(each.qubit, each.timeline) for each in group]
        setting = b"".join(each.state.tobytes() + each.zero.tobytes() for each in group)
        if trains != playing or setting in visits[-1]:
            visits.append(set())
        visits[-1].add(setting)
        playing = trains
    sizes = np.array([len(visit) for visit in visits], dtype=int)
    return np.repeat(sizes.cumsum() - sizes / 2, sizes).tolist()


def total_shots(metadata: dict[str, Any] | None, qubit: int) -> int:
    """The shots that will be pooled, also from the parts of a parallel or batch experiment."""
    metadata = metadata or {}
    own = metadata.get("total_shots_by_qubit", {}).get(str(qubit), metadata.get("total_shots", 0))
    return max([int(own), *(total_shots(each, qubit) for each in metadata.get("composite_metadata", ()))])


def _sample(
    rng: np.random.Generator, readings: list[Reading], ones: np.ndarray, shots: int, *, memory: bool
) -> dict[str, Any]:
    """Counts by splitting the shots bit by bit, which costs nothing for each shot."""
    counts = Counter({0: shots})
    for reading, probability in zip(readings, ones, strict=True):
        flipped = dict(zip(counts, rng.binomial(list(counts.values()), probability).tolist(), strict=True))
        counts = counts - Counter(flipped) + Counter({k | 1 << reading.clbit: n for k, n in flipped.items()})
    data: dict[str, Any] = {"counts": {hex(bits): count for bits, count in counts.items()}}
    if memory:
        listed = np.repeat(np.array(list(data["counts"]), dtype=object), list(counts.values()))
        data["memory"] = rng.spawn(1)[0].permutation(listed).tolist()
    return data
