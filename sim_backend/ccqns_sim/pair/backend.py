"""A simulated pair as a Qiskit backend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobV1

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.backend import FinishedJob, LocalSampler, circuit_result
from ccqns_sim.backend import SimulatedBackend, total_shots
from ccqns_sim.circuits import Reading, TrainHistory, read_circuit
from ccqns_sim.gates import GateHistory, readings_together
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.ensemble import PairJob, pair_maps
from ccqns_sim.pair.running import timed_chances
from ccqns_sim.pair.tomography import coarseness
from ccqns_sim.readout import warn_if_coarse
from ccqns_sim.timeline import Timeline

_LEAST_SHOTS = 10_000


class _Readings(NamedTuple):
    """Both qubits' readings. One that is not measured has the classical bit −1."""

    first: Reading
    second: Reading

    @property
    def timelines(self) -> tuple[Timeline, Timeline] | None:
        """A qubit that plays nothing waits for the other."""
        if not (played := [each.timeline for each in self if each.timeline]):
            return None
        if abs(played[0].duration / played[-1].duration - 1) > 1e-9:
            raise InputError(
                "The qubits of a simulated pair must play for one time, but play for "
                f"{played[0].duration * 1e9:g} and {played[-1].duration * 1e9:g} ns. Add a delay."
            )
        waiting = Timeline(PulseSequence("delay", played[0].duration))
        return self.first.timeline or waiting, self.second.timeline or waiting

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """The two states that are prepared, and the two that read as 0."""
        return np.vstack([each.state for each in self]), np.vstack([each.zero for each in self])

    @property
    def words(self) -> list[int]:
        """The classical bits after each of the four outcomes."""
        first, second = (1 << each.clbit if each.clbit >= 0 else 0 for each in self)
        return [0, second, first, first | second]


class SimulatedPair(SimulatedBackend):
    """Two qubits with shared noise, ZZ and readout crosstalk. They run one-qubit gates, trains and delays.

    Both qubits' trains start together, and must last equally long. With `[gates]` on `qubit0`, it offers only
    sx, x, rz, delay and measure, through `sampler()`.

    Args:
        pair: The qubits and what they share.
        engine: `fast`, `dynamics`, or `auto`, which is `fast`.
        traces: Noise traces for each map. By default `fast` takes as many as the shots call for.
        seed: With the run option `seed_simulator` too, counts do not depend on what was run before.
        client: A Dask client. By default the work runs on threads.

    Examples:
        With qubit 1 in |0⟩, a ZZ of 100 kHz detunes qubit 0 by 50 kHz, which is half a turn in 10 µs:

        >>> circuit = QuantumCircuit(2, 2)
        >>> _ = circuit.h(0), circuit.delay(10, 0, unit="us"), circuit.h(0), circuit.measure([0, 1], [0, 1])
        >>> SimulatedPair(PairDevice(zz_hz=100e3), seed=1).run(circuit, shots=100).result().get_counts()
        {'01': 100}
    """

    def __init__(
        self,
        pair: PairDevice,
        *,
        engine: str = "auto",
        traces: int | None = None,
        seed: int | None = None,
        client: Any = None,
    ) -> None:
        if not isinstance(pair, PairDevice):
            raise InputError(
                f"A simulated pair must be given a PairDevice, but is given a {type(pair).__name__}."
            )
        super().__init__(pair.qubits, engine=engine, traces=traces, seed=seed, client=client)
        self._pair, self._pair_maps = pair, dict[PairJob, Floats]()

    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Simulate the circuits and return a finished job. With `[gates]` this raises, as IBM's does."""
        if self._gates:
            return super().run(run_input, **options)
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        chosen, readings = self._chosen(options, meas_levels=(2,)), list(map(self._read_pair, circuits))
        shots, results = chosen["shots"], []
        if chosen["memory"]:
            caps.require_at_most("shots", shots, caps.LISTED_SHOTS)
        rng = self._generator(chosen["seed_simulator"], list(map(list, readings)))
        for circuit, chances in zip(
            circuits, self._joint(circuits, readings, [shots] * len(circuits)), strict=True
        ):
            counts = zip(
                map(hex, chances), rng.multinomial(shots, list(chances.values())).tolist(), strict=True
            )
            data: dict[str, Any] = {"counts": {word: count for word, count in counts if count}}
            if chosen["memory"]:
                listed = np.repeat(
                    np.array(list(data["counts"]), dtype=object), list(data["counts"].values())
                )
                data["memory"] = rng.spawn(1)[0].permutation(listed).tolist()
            results.append(circuit_result(circuit, shots, data))
        return FinishedJob(self, results)

    def sampler(self, *, seed: int | None = None, shots_before: int | None = None) -> BaseSamplerV2:
        """A `SamplerV2` of this backend. As with IBM's, all pubs of a job must have the same shots."""
        return _JointSampler(self, self._generator(seed, []))

    def run_timed(
        self, circuits: Sequence[QuantumCircuit], shots: int, *, period: float, start: float
    ) -> tuple[Floats, np.ndarray]:
        """Ramsey circuits of one wait on both qubits, in turn. The bits have shape (shots in all, 2)."""
        readings = list(map(self._read_pair, circuits))
        timelines = {each.timeline for both in readings for each in both}
        timeline = timelines.pop()
        if timelines or not (
            self.keeps_time and timeline and not timeline.kicks and len(timeline.knots(1)) == 2
        ):
            raise InputError("Timed shots must be of one free evolution under noise on z alone, but are not.")
        period = max(period, timeline.duration + self.default_rep_delay)
        times = start + period * np.arange(shots * len(readings))
        edges = np.tile(np.swapaxes([reading.edges for reading in readings], 0, 1), (1, shots, 1, 1))
        rng = np.random.default_rng(self._ensemble.entropy("timed", start))
        chances = timed_chances(self._pair, self._ensemble, rng, edges, times, timeline.duration, period)
        outcomes = (chances.cumsum(axis=1)[:, :3] < rng.random((len(times), 1))).sum(axis=1)
        return times, np.column_stack(np.divmod(outcomes, 2))

    def _read_pair(self, circuit: QuantumCircuit) -> _Readings:
        if "reset" in circuit.count_ops():
            raise InputError("A circuit for a simulated pair must have no reset, but has one.")
        histories = [
            GateHistory(device, self._gates) if self._gates else TrainHistory() for device in self._devices
        ]
        read = read_circuit(circuit, [lambda: histories[0], lambda: histories[1]])
        clbits = {0: -1, 1: -1} | {each.qubit: each.clbit for each in read}
        if self._gates:
            return _Readings(*readings_together(cast(list[GateHistory], histories), list(clbits.values())))
        return _Readings(*(histories[qubit].reading(qubit, clbit) for qubit, clbit in clbits.items()))

    def _joint(
        self, circuits: Sequence[QuantumCircuit], readings: Sequence[_Readings], shots: Sequence[int]
    ) -> list[dict[int, float]]:
        """For each circuit, the probability of each word of classical bits."""
        pooled = [
            max(count, total_shots(circuit.metadata, 0))
            for circuit, count in zip(circuits, shots, strict=True)
        ]
        jobs = [
            PairJob(timelines, max(total, _LEAST_SHOTS)) if (timelines := reading.timelines) else None
            for reading, total in zip(readings, pooled, strict=True)
        ]
        missing = [job for job in dict.fromkeys(jobs) if job and job not in self._pair_maps]
        self._pair_maps.update(zip(missing, pair_maps(self._ensemble, self._pair, missing), strict=True))
        found, ratios = [], dict[str, float]()
        for circuit, own, job, total in zip(circuits, readings, jobs, pooled, strict=True):
            chances = self._pair.chances(self._pair_maps[job] if job else np.eye(16)[None], *own.edges)
            name = str((circuit.metadata or {}).get("sequence", circuit.name))
            ratios[name] = max(ratios.get(name, 0.0), coarseness(chances, total))
            found.append(
                {word: float(chances.mean(axis=0) @ np.equal(own.words, word)) for word in own.words}
            )
        warn_if_coarse(ratios)
        return [{word: min(chance, 1.0) for word, chance in each.items()} for each in found]


class _JointSampler(LocalSampler):
    """Its chances are those of whole words of bits."""

    def _chances(self, circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> list[dict[int, float]]:
        return self.backend._joint(circuits, list(map(self.backend._read_pair, circuits)), shots)

    def _drawn(
        self, pub: SamplerPub, places: np.ndarray, chances: list[dict[int, float]]
    ) -> SamplerPubResult:
        own = (chances[place] for place in places.flat)
        words = np.reshape(
            [self._rng.choice(list(c), pub.shots, p=list(c.values())) for c in own], (*pub.shape, -1, 1)
        )
        data = {
            register.name: BitArray.from_bool_array(
                (words >> np.array([pub.circuit.find_bit(bit).index for bit in register]) & 1).astype(bool),
                order="little",
            )
            for register in pub.circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
        return SamplerPubResult(DataBin(**data, shape=pub.shape), metadata)
