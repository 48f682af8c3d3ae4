"""One round of noise spectroscopy as a qiskit-experiments experiment."""

import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseExperiment, ExperimentConfig, ExperimentData

from ccqns_experiments.acquisition.capabilities import (
    as_played,
    drive_limits,
    is_simulated,
    rep_delay_of,
    require_pulse_trains,
    require_two_qubits,
    shots_limit,
)
from ccqns_experiments.acquisition.cost import Cost, ShotTiming
from ccqns_experiments.acquisition.meter import batch_circuits
from ccqns_experiments.acquisition.observer import Forecast
from ccqns_experiments.acquisition.schedule import interleave
from ccqns_experiments.framework.analyses import (
    AutoAnalysis,
    AxesAnalysis,
    BispectrumAnalysis,
    CrossAnalysis,
    PsdAnalysis,
    QuantumAnalysis,
    SpectroscopyAnalysis,
)
from ccqns_lab.control.pairs import on_both
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.options import Target
from ccqns_lab.core.scalars import plain_number
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.io.arguments import as_sequences
from ccqns_lab.io.circuits import sequence_from_json, sequence_to_json
from ccqns_lab.io.frames import is_table

# What Qiskit's simulators take when a run names no shots.
_USUAL_SHOTS = 1024


class SpectroscopyExperiment(BaseExperiment):
    """Prepare, play a pulse train, change the basis and measure, for each setting that the target needs.

    Circuits with no train, named `reference`, calibrate preparation and readout.

    Args:
        physical_qubits: The one qubit to probe.
        sequences: The trains to play.
        backend: Any backend with the `pulse_train` instruction.
    """

    analysis_class: ClassVar[type[SpectroscopyAnalysis]]

    def __init__(
        self,
        physical_qubits: Sequence[int],
        sequences: Sequence[PulseSequence],
        backend: BackendV2 | None = None,
    ) -> None:
        if self.target == "cross":
            if len(set(physical_qubits)) != 2 or len(physical_qubits) != 2:
                raise InputError(f"physical_qubits must name two qubits, but is {list(physical_qubits)}.")
        elif len(physical_qubits) != 1:
            raise InputError(
                f"physical_qubits must name one qubit, but names {len(physical_qubits)}. "
                "Use a ParallelExperiment for several."
            )
        qubits = [require_whole("A qubit", qubit, 0) for qubit in physical_qubits]
        super().__init__(qubits, analysis=self.analysis_class(), backend=backend, backend_run=True)
        self.set_experiment_options(sequences=sequences)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            sequences (list[PulseSequence]): The trains to play.
            passes (int): How often each circuit is listed. Every second pass retraces the one before,
                so that a steady drift weighs the same on all. A setting gets passes × shots.
        """
        options = super()._default_experiment_options()
        options.update_options(sequences=[], passes=2)
        return options

    @classmethod
    def _default_transpile_options(cls) -> Options:
        # Starting worker processes takes longer than transpiling these short circuits.
        return Options(optimization_level=0, num_processes=1)

    @property
    def target(self) -> Target:
        return self.analysis_class.target

    def set_experiment_options(self, **fields: Any) -> None:
        if "sequences" in fields:
            given = fields["sequences"]
            if not is_table(given):
                given = [sequence_from_json(each) if isinstance(each, str) else each for each in given]
            listed = as_sequences(given, pairs=self.target == "cross")
            fields["sequences"] = list(map(on_both, listed)) if self.target == "cross" else listed
        for name in ("passes", "max_circuits"):
            if fields.get(name) is not None:
                fields[name] = require_whole(name, fields[name], 1)
        super().set_experiment_options(**fields)

    def set_run_options(self, **fields: Any) -> None:
        if fields.get("shots") is not None:
            fields["shots"] = require_whole("shots", fields["shots"], 1)
        super().set_run_options(**{name: plain_number(value) for name, value in fields.items()})

    def circuits(self) -> list[QuantumCircuit]:
        passes = self.experiment_options.passes
        shots = passes * (self.run_options.get("shots") or _USUAL_SHOTS)
        batches = interleave([Request(each, shots) for each in self._played()], self.target, passes)
        return [circuit for batch in batches for circuit in batch_circuits(batch)]

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """As `BaseExperiment.run`, but through `backend.run` unless a sampler is given.

        More shots than the backend takes in a job are spread evenly over more passes, and rounded up.
        """
        if backend_run is None and sampler is not None:
            backend_run = False
        if (shots := run_options.get("shots", self.run_options.get("shots"))) is not None:
            shots = run_options["shots"] = require_whole("shots", shots, 1)
            most = shots_limit(backend or self.backend) or shots
            if (parts := math.ceil(shots / most)) > 1:
                split, run_options["shots"] = self.copy(), math.ceil(shots / parts)
                split.set_experiment_options(passes=parts * self.experiment_options.passes)
                return split.run(backend, sampler, analysis, timeout, backend_run, **run_options)
        self._announce(backend or self.backend, shots or _USUAL_SHOTS)
        return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)

    def config(self) -> ExperimentConfig:
        """The configuration, with each sequence as JSON text."""
        config = super().config()
        texts = [sequence_to_json(sequence) for sequence in self.experiment_options.sequences]
        return replace(
            config,
            args=(list(self.physical_qubits), []),
            experiment_options=config.experiment_options | {"sequences": texts},
        )

    def _announce(self, backend: BackendV2 | None, shots: int) -> None:
        if backend is None or is_simulated(backend) or not self.experiment_options.sequences:
            return
        timing = ShotTiming(rep_delay_of(backend, None), getattr(backend, "edge_seconds", 0.0))
        requests = [
            Request(train, shots * self.experiment_options.passes)
            for train in self.experiment_options.sequences
        ]
        batches = interleave(requests, self.target, 1)
        seconds = sum(batch.shots * len(batch.settings) * timing.of_shot(batch.sequence) for batch in batches)
        forecast = Forecast(0, Cost(seconds), Cost(), Cost(), None, is_lower_bound=not timing.rep_delay)
        print(forecast, file=sys.stderr, flush=True)

    def _finalize(self) -> None:
        if self.backend is not None:
            require_pulse_trains(self.backend)
            if self.target == "cross":
                require_two_qubits(self.backend)

    def _metadata(self) -> dict[str, Any]:
        texts, limits = [sequence_to_json(each) for each in self._played()], drive_limits(self.backend)
        return super()._metadata() | {"sequences": texts, "limits": limits and asdict(limits)}

    def _played(self) -> list[PulseSequence]:
        return [as_played(self.backend, sequence) for sequence in self.experiment_options.sequences]


class PsdExperiment(SpectroscopyExperiment):
    """Measures S̃⁽⁺⁾: the power spectrum and its dispersive part.

    Args:
        physical_qubits: The one qubit to probe.
        sequences: The trains to play.
        backend: Any backend with the `pulse_train` instruction.

    Examples:
        `s1` is sensitive to a detuning, so each of two passes measures all 6 preparations × 3 axes:

        >>> from ccqns_lab import paper_sequences
        >>> experiment = PsdExperiment([0], paper_sequences()[:1])
        >>> sum(circuit.metadata["sequence"] == "s1" for circuit in experiment.circuits())
        36
    """

    analysis_class = PsdAnalysis


class AutoExperiment(SpectroscopyExperiment):
    """From an unknown qubit to its spectrum, as `ccqns run auto`.

    It needs `run_adaptive`, as `run` measures only the first round.
    The budget, the limits and the length of the record are the analysis options `total_shots`, `limits` and
    `record`. Limits that the backend states hold too.

    Args:
        physical_qubits: The one qubit to probe.
        backend: Any backend with the `pulse_train` instruction.

    Examples:
        White noise of 10⁴ /s gives an echo the decay exp(−2·10⁴·T), so T2 is 50 µs:

        >>> from ccqns_experiments import run_adaptive
        >>> from ccqns_sim import Device, SimulatedBackend
        >>> backend = SimulatedBackend(Device(noise=[{"kind": "white", "level_per_s": 1e4}]), seed=1)
        >>> experiment = AutoExperiment([0])
        >>> experiment.analysis.set_options(total_shots=40_000, record=0, plot=False)
        >>> result = experiment.analysis.result(run_adaptive(experiment, backend))
        >>> round(result.estimates["t2_echo_s"].value * 1e6, -1)
        50.0
    """

    analysis_class = AutoAnalysis

    def __init__(self, physical_qubits: Sequence[int], backend: BackendV2 | None = None) -> None:
        super().__init__(physical_qubits, [], backend)

    def config(self) -> ExperimentConfig:
        return replace(super().config(), args=(list(self.physical_qubits),))

    def _played(self) -> list[PulseSequence]:
        first = first_requests(self.analysis.choices(self.backend))
        return super()._played() or [as_played(self.backend, each.sequence) for each in first]


class CrossExperiment(SpectroscopyExperiment):
    """Measures two qubits' spectra and their cross-spectrum S₀₁, from one-qubit pulses and joint counts.

    Args:
        physical_qubits: The pair's qubit 0 and its qubit 1.
        sequences: Each a `PairSequence`, or a train of one qubit, which then plays on both.
        backend: Any backend with the `pulse_train` instruction. `run_adaptive` takes gate-level ones too.

    Examples:
        Each of two passes measures four product states in nine bases:

        >>> from ccqns_lab import standard_sequence
        >>> experiment = CrossExperiment([0, 1], [standard_sequence("echo", cycle=5e-6)])
        >>> sum(circuit.metadata["sequence"] == "echo" for circuit in experiment.circuits())
        72
    """

    analysis_class = CrossAnalysis


class QuantumExperiment(SpectroscopyExperiment):
    """Measures the commutator spectrum S̃⁽⁻⁾ beside S̃⁽⁺⁾."""

    analysis_class = QuantumAnalysis


class BispectrumExperiment(SpectroscopyExperiment):
    """Measures the bispectra S̃_zzz and S̃_xzz beside S̃⁽⁺⁾."""

    analysis_class = BispectrumAnalysis


class AxesExperiment(SpectroscopyExperiment):
    """Tells the noise on x, y and z and in the drive apart. It takes `design_sequences("axes", …)`."""

    analysis_class = AxesAnalysis
