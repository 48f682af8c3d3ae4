"""The monitor as a qiskit-experiments experiment."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from uncertainties import ufloat

from ccqns_experiments.acquisition.capabilities import drive_limits, may_charge
from ccqns_experiments.acquisition.consent import ask_to_spend
from ccqns_experiments.acquisition.cost import Allowance
from ccqns_experiments.acquisition.meter import Meter, batch_circuits
from ccqns_experiments.acquisition.schedule import Batch
from ccqns_experiments.framework.monitoring import Monitor, Watchlist
from ccqns_experiments.storage.folder import writing_to
from ccqns_experiments.storage.logbook import require_own_folder
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.scalars import plain_number
from ccqns_lab.core.series import Event
from ccqns_lab.results.series import SeriesResult

_REMEDY = "Set a cap with `max_seconds`, or pass `yes=True`."


class MonitorExperiment(BaseExperiment):
    """Follow T1, the frequency and bands of the spectrum, each at the wait that the last points call for.

    T1 = −t/ln W comes from the population W that is left after one wait t, and the detuning from the phase
    of a Ramsey signal. A band is the white Re S̃⁽⁺⁾ that gives CPMG's decay there, less that from T1.

    Args:
        physical_qubits: The one qubit to follow.
        hours: How long to run, over all sessions. A simulator counts its own clock.
        backend: Any backend, with pulse trains or with gates.
        **options: `t1` and `frequency`, which are followed unless false. `bands_hz`. `shots` for each
            setting. `interval_s` from one point's start to the next. `max_duration` of a wait, in seconds.

    Examples:
        >>> from ccqns_sim import Device, SimulatedBackend
        >>> backend = SimulatedBackend(Device(t1_us=50), seed=1)
        >>> result = MonitorExperiment([0], hours=0.002, frequency=False).follow(backend, out="night")
        >>> round(result.estimates["t1_s"].value * 1e6, -1), result.events
        (50.0, [])
    """

    def __init__(
        self, physical_qubits: Sequence[int], hours: float, backend: BackendV2 | None = None, **options: Any
    ) -> None:
        if len(physical_qubits) != 1:
            raise InputError(f"physical_qubits must name one qubit, but names {len(physical_qubits)}.")
        super().__init__([require_whole("A qubit", physical_qubits[0], 0)], backend=backend)
        self.set_experiment_options(hours=hours, **options)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(hours=None, **vars(Watchlist()))
        return options

    def circuits(self) -> list[QuantumCircuit]:
        """Those of the first point. Later ones depend on its counts."""
        tracker = self._watchlist().tracker(drive_limits(self.backend))
        batches = (Batch(*probe, tracker.shots, tracker.shots) for probe in tracker.plan(0.0))
        return [circuit for batch in batches for circuit in batch_circuits(batch)]

    def follow(
        self,
        backend: BackendV2 | None = None,
        *,
        out: str | Path,
        resume: bool = False,
        on_event: Callable[[Event], object] | None = None,
        max_seconds: float | None = None,
        sampler: BaseSamplerV2 | None = None,
        yes: bool = False,
    ) -> SeriesResult:
        """Measure until the end, and write the files of `ccqns monitor` to `out` as it goes.

        `on_event` is given each jump, with its `at`, `quantity`, `before` and `after`. The logger
        `ccqns.monitor` gets it too. The other arguments are those of `run_adaptive`.
        """
        if (backend := backend or self.backend) is None:
            raise InputError("A backend must be given, here or to the experiment, but there is none.")
        options = {key: value for key, value in vars(self.run_options).items() if value is not None}
        watchlist, (qubit,) = self._watchlist(), self.physical_qubits
        # The shots are classified, which is the default.
        options.pop("meas_level", None)
        meter = Meter(backend, options.pop("seed_simulator", None), qubit, sampler, options)
        ask = partial(ask_to_spend, backend=backend.name, remedy=_REMEDY)
        allowance = Allowance(plain_number(max_seconds), ask if may_charge(backend) and not yes else None)
        with writing_to(folder := Path(out)):
            require_own_folder(folder, resume=resume)
            monitor = Monitor(meter, watchlist, allowance, folder, {"name": backend.name, "qubit": qubit})
            return monitor.run(self.experiment_options.hours, on_event)

    def run(self, backend: BackendV2 | None = None, **arguments: Any) -> ExperimentData:
        """`follow`, with the estimates as analysis results. Without `out`, no files are kept."""
        with TemporaryDirectory() as folder:
            result = self.follow(backend, **{"out": folder, **arguments})
        data = ExperimentData(experiment=self)
        for key, own in result.estimates.items():
            value = ufloat(own.value, own.stderr) if own.stderr else own.value
            data.add_analysis_results(name=key, value=value, unit=own.unit)
        return data

    def _watchlist(self) -> Watchlist:
        return Watchlist(**{own.name: self.experiment_options.get(own.name) for own in fields(Watchlist)})
