"""The adaptive loop for an experiment, on any backend."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData, ParallelExperiment

from ccqns_experiments.acquisition.capabilities import (
    is_from,
    may_charge,
    why_uncalibrated,
    within,
)
from ccqns_experiments.acquisition.consent import ask_to_spend
from ccqns_experiments.acquisition.cost import Allowance
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.loop import (
    Outcome,
    QubitRun,
    announce,
    opening_round,
    run_loop,
    with_holdouts,
)
from ccqns_experiments.acquisition.meter import Meter, train_label
from ccqns_experiments.acquisition.observer import Forecast, Observer
from ccqns_experiments.acquisition.tallies import as_counts
from ccqns_experiments.framework.experiments import AutoExperiment, SpectroscopyExperiment
from ccqns_experiments.storage.folder import qubit_folder, run_to_continue, writing_to
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.core.errors import DoubtfulResult, InputError, require_whole
from ccqns_lab.core.options import AnalysisOptions, tighter_limits
from ccqns_lab.core.scalars import plain_number
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.io.circuits import sequence_from_json, sequence_to_json

_SHOTS = 10_000
_REMEDY = "Set a cap with `max_seconds`, or pass `yes=True`."


class _Printer(Observer):
    """Tells of cost and of waiting, on standard error."""

    def announced(self, forecast: Forecast) -> None:
        print(forecast, file=sys.stderr, flush=True)

    def planned(self, round_number: int, forecast: Forecast) -> None:
        if round_number:
            print(f"Round {round_number + 1}. {forecast}", file=sys.stderr, flush=True)

    def waiting(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


class _Part(NamedTuple):
    """One qubit's or pair's experiment, ready to be measured."""

    experiment: SpectroscopyExperiment
    meter: Meter
    options: AnalysisOptions
    shots: int
    holdout: bool

    @property
    def passes(self) -> int:
        return self.experiment.experiment_options.passes

    def first_round(self) -> list[Request]:
        if isinstance(self.experiment, AutoExperiment):
            return list(first_requests(self.options))
        requests = [Request(train, self.shots) for train in self.experiment.experiment_options.sequences]
        return with_holdouts(requests, self.options.limits) if self.holdout else requests


def run_adaptive(
    experiment: SpectroscopyExperiment | ParallelExperiment,
    backend: BackendV2 | None = None,
    *,
    shots: int | None = None,
    sampler: BaseSamplerV2 | None = None,
    holdout: bool = True,
    out: str | Path | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
    dry_run: bool = False,
    yes: bool = False,
) -> ExperimentData:
    """Measure the experiment, then the sequences that its analysis asks for, up to the analysis's budget.

    Unlike `experiment.run`, this waits for the end, and raises what goes wrong. Jobs are split to fit the
    backend's limits, the experiment option `max_circuits` and the run option `shots`. Except on our own
    simulator, the qubit time is printed to standard error before the first shot, as is each job's status.

    Args:
        experiment: Gives the qubit, the first sequences, and the options of the run and of the analysis.
            The qubits of a `ParallelExperiment` share their circuits, and each adapts on its own.
        backend: Defaults to the sampler's, or to the experiment's. One without the `pulse_train` instruction
            gets its own gates and delays, through a sampler.
        shots: For each setting of the first round, over all passes. Defaults to passes × the run option
            `shots`, or to 10,000. The analysis chooses those of later rounds.
        sampler: Measure through this, in place of `backend.run` or of the backend's usual sampler.
        holdout: Whether to measure sequences that test the fit's predictions too.
        out: A folder for the files of `ccqns run`, written as the run goes.
        resume: Go on with the run that `out` holds.
        max_seconds: A cap on the qubit's time, with the waits between shots, over all sessions of the run.
            `auto` plans within it. Other experiments get fewer shots, or are refused if `shots` is given.
        dry_run: Print the qubit time and measure nothing. The data then hold only the metadata
            `qubit_seconds`.
        yes: Do not ask before more than 10 minutes on a backend that may charge. Nor does a run with a cap.

    Returns:
        The counts of all rounds, analysed. `experiment.analysis.result` takes them and gives the `Result`.
        For a `ParallelExperiment`, each qubit's are one of `child_data()`.

    Examples:
        A simulated qubit with white noise of 10⁴ /s decays as exp(−2·10⁴·T), so T2 is 50 µs:

        >>> from ccqns_experiments import PsdExperiment
        >>> from ccqns_lab import standard_sequence
        >>> from ccqns_sim import Device, SimulatedBackend
        >>> backend = SimulatedBackend(Device(noise=[{"kind": "white", "level_per_s": 1e4}]), seed=1)
        >>> echoes = [standard_sequence("echo", cycle=t * 1e-6, name=f"echo_{t}") for t in (25, 50)]
        >>> experiment = PsdExperiment([0], echoes)
        >>> experiment.analysis.set_options(plot=False)
        >>> data = run_adaptive(experiment, backend, shots=10_000, holdout=False)
        >>> round(experiment.analysis.result(data).model.t2().value * 1e6, -1)
        50.0
    """
    of_sampler = getattr(sampler, "backend", None)  # IBM's is a method.
    backend = backend or (of_sampler() if callable(of_sampler) else of_sampler) or experiment.backend
    if backend is None:
        raise InputError("A backend must be given, here or to the experiment, but there is none.")
    if resume and out is None:
        raise InputError("To resume, `out` must name the run's folder, but it is None.")
    components, is_parallel = _components(experiment, backend), isinstance(experiment, ParallelExperiment)
    limits = None
    for component in components:
        limits = tighter_limits(limits, component.analysis.choices().limits)
    playing = within(backend, limits)
    parts = [
        _part(own, playing, shots, sampler, holdout=holdout, stored=out is not None) for own in components
    ]
    ask = partial(ask_to_spend, backend=backend.name, remedy=_REMEDY)
    allowance = Allowance(
        plain_number(max_seconds), ask if may_charge(backend) and not yes else None, may_scale=shots is None
    )
    observer = _Printer() if dry_run or not is_from(backend, "ccqns_sim") else Observer()
    if out is None:
        ended = _in_memory(parts, allowance, observer, dry_run=dry_run)
    else:
        ended = _in_folders(
            parts, allowance, observer, Path(out), is_parallel=is_parallel, resume=resume, dry_run=dry_run
        )
    if isinstance(ended, Forecast):
        data = ExperimentData()
        data.metadata["qubit_seconds"] = ended.coming.playing
        return data
    children = [_analysed(part, *own) for part, own in zip(parts, ended, strict=True)]
    if not is_parallel:
        return children[0]
    data = ExperimentData()
    for child in children:
        data.add_child_data(child)
    return data


def _components(experiment: object, backend: BackendV2) -> list[SpectroscopyExperiment]:
    """Copies. Those of a `ParallelExperiment` get its run options, and uncalibrated qubits are skipped."""
    if isinstance(experiment, SpectroscopyExperiment):
        return [experiment.copy()]
    if not isinstance(experiment, ParallelExperiment):
        raise InputError(
            "The experiment must be one of noise spectroscopy, or a ParallelExperiment of such, but is a "
            f"{type(experiment).__name__}. Run the parts of a batch one after another."
        )
    kept = []
    for component in experiment.component_experiment():
        if not isinstance(component, SpectroscopyExperiment) or component.target == "cross":
            raise InputError(
                "Each part of a ParallelExperiment must be noise spectroscopy of one qubit, but one is a "
                f"{type(component).__name__}."
            )
        (qubit,) = component.physical_qubits
        if qubit < backend.num_qubits and (reason := why_uncalibrated(backend, qubit)):
            warnings.warn(f"Qubit {qubit} is skipped: {reason}.", DoubtfulResult, stacklevel=3)
            continue
        kept.append(component.copy())
        kept[-1].set_run_options(**vars(experiment.run_options))
        if circuits := experiment.experiment_options.max_circuits:
            kept[-1].set_experiment_options(max_circuits=circuits)
    if not kept:
        raise InputError("Some qubit of the ParallelExperiment must be calibrated, but none is.")
    return kept


def _part(
    experiment: SpectroscopyExperiment,
    backend: BackendV2,
    shots: int | None,
    sampler: BaseSamplerV2 | None,
    *,
    holdout: bool,
    stored: bool,
) -> _Part:
    experiment.backend = backend
    passes, run_options = experiment.experiment_options.passes, dict(vars(experiment.run_options))
    if shots is not None and isinstance(experiment, AutoExperiment):
        raise InputError(
            "`shots` must not be given for `auto`, whose budget is the analysis option `total_shots`."
        )
    if shots is None:
        shots = passes * (run_options.get("shots") or 0) or _SHOTS
    # A stored run needs a seed, or a simulator would draw its first shots again on resuming.
    seed = run_options.get("seed_simulator", 0 if stored else None)
    meter = Meter(
        backend,
        seed,
        experiment.physical_qubits[0],
        sampler,
        run_options,
        vars(experiment.transpile_options),
        experiment.experiment_options.max_circuits,
        *experiment.physical_qubits[1:],
    )
    options = experiment.analysis.choices()
    options = replace(
        options, limits=tighter_limits(meter.limits, options.limits), record=options.record * meter.keeps_time
    )
    return _Part(experiment, meter, options, require_whole("shots", shots, 1), holdout)


def _in_memory(
    parts: Sequence[_Part], allowance: Allowance, observer: Observer, *, dry_run: bool
) -> Sequence[tuple[Journal, Outcome]] | Forecast:
    runs = [QubitRun(Journal(), part.meter, part.options, part.passes, observer) for part in parts]
    for run, part in zip(runs, parts, strict=True):
        run.journal.add_round(opening_round(part.first_round(), part.meter, part.options, part.passes))
    forecast = announce(runs, allowance, new=[True] * len(runs))
    if dry_run:
        return forecast
    allowance.require_consent(forecast.coming.total)
    return [(run.journal, outcome) for run, outcome in zip(runs, run_loop(runs, allowance), strict=True)]


def _in_folders(
    parts: Sequence[_Part],
    allowance: Allowance,
    observer: Observer,
    out: Path,
    *,
    is_parallel: bool,
    resume: bool,
    dry_run: bool,
) -> Sequence[tuple[Journal, Outcome]] | Forecast:
    # These bring in QCoDeS, which a run in memory does without.
    from ccqns_experiments.storage.results import store_result
    from ccqns_experiments.storage.run import Recording, foresee, record_runs

    folders = [qubit_folder(out, part.meter.qubit) for part in parts] if is_parallel else [out]
    with ExitStack() as locks:
        for folder in () if dry_run else dict.fromkeys((out, *folders)):
            locks.enter_context(writing_to(folder))
        recordings = []
        for folder, part in zip(folders, parts, strict=True):
            choices = {"shots": part.shots, "seed": part.meter.seed, "holdout": part.holdout}
            state = RunState(
                setup=_setup(part.experiment) | choices,
                analysis=OptionsTable.of(part.options),
                max_seconds=allowance.cap,
            ).continuing(run_to_continue(folder, resume=resume))
            plug_ins = {"components": part.options.components, "policies": part.options.policies}
            recordings.append(Recording(folder, state, part.first_round, part.meter, observer, plug_ins))
        allowance.cap = recordings[0].state.max_seconds
        if dry_run:
            return foresee(recordings, allowance)[1]
        recorded = record_runs(recordings, allowance)
        for folder, (journal, outcome) in zip(folders, recorded, strict=True):
            store_result(folder, outcome.result, journal.sequences, journal.settings)
    return recorded


def _setup(experiment: SpectroscopyExperiment) -> dict[str, object]:
    texts = "".join(map(sequence_to_json, experiment.experiment_options.sequences))
    return {
        "experiment": experiment.experiment_type,
        "backend": experiment.backend.name,
        "qubit": int(experiment.physical_qubits[0]),
        **dict(zip(["partner"], map(int, experiment.physical_qubits[1:]), strict=False)),
        "passes": experiment.experiment_options.passes,
        "sequence_list_digest": sha256(texts.encode()).hexdigest(),
    }


def _analysed(part: _Part, journal: Journal, outcome: Outcome) -> ExperimentData:
    experiment, meter = part.experiment, part.meter
    experiment.set_experiment_options(sequences=journal.sequences)
    data = ExperimentData(experiment=experiment)
    data.metadata["limits"] = meter.limits and asdict(meter.limits)
    data.metadata["qubit_time"] = {
        "seconds": outcome.seconds,
        "shortfall": outcome.shortfall,
        "total_shots": outcome.options.total_shots if outcome.options != part.options else None,
    }
    if outcome.options.record:
        data.metadata["record"] = outcome.options.record
    if journal.blocks:
        data.metadata["timed_shots"] = {
            key: value.tolist() for key, value in vars(ShotRecord.joined(journal.blocks)).items()
        }
    labels = {each.name: train_label(each) for each in map(sequence_from_json, data.metadata["sequences"])}
    data.add_data(
        [
            {
                "counts": as_counts(row),
                "shots": row.shots,
                "meas_level": 2,
                "metadata": {"sequence": row.sequence, "prepare": row.prepare, "measure": row.measure}
                | labels.get(row.sequence, {})
                | {"time_s": row.time_s},
            }
            for row in journal.corrected_rows
        ]
    )
    data = experiment.analysis.run(data).block_for_results()
    if errors := data.errors():
        raise RuntimeError(f"The analysis failed: {errors.strip()}")
    return data
