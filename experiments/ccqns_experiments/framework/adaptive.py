"""The adaptive loop for an experiment, on any backend."""

from collections.abc import Callable
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from ccqns_experiments.acquisition.capabilities import tighter_limits
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.loop import QubitRun, opening_round, run_loop, with_holdouts
from ccqns_experiments.acquisition.meter import Meter, as_counts, train_label
from ccqns_experiments.framework.experiments import AutoExperiment, SpectroscopyExperiment
from ccqns_experiments.storage.folder import run_to_continue, writing_to
from ccqns_experiments.storage.settings import FolderSettings, OptionsTable, RunState
from ccqns_lab.control.requests import Request
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.io.circuits import sequence_from_json, sequence_to_json

_SHOTS = 10_000


def run_adaptive(
    experiment: SpectroscopyExperiment,
    backend: BackendV2 | None = None,
    *,
    shots: int | None = None,
    sampler: BaseSamplerV2 | None = None,
    holdout: bool = True,
    out: str | Path | None = None,
    resume: bool = False,
) -> ExperimentData:
    """Measure the experiment, then the sequences that its analysis asks for, up to the analysis's budget.

    Unlike `experiment.run`, this waits for the end, and raises what goes wrong. Jobs are split to fit the
    backend's limits, the experiment option `max_circuits` and the run option `shots`.

    Args:
        experiment: Gives the qubit, the first sequences, and the options of the run and of the analysis.
        backend: Defaults to the sampler's, or to the experiment's. One without the `pulse_train` instruction
            gets its own gates and delays, through a sampler.
        shots: For each setting of the first round, over all passes. Defaults to passes × the run option
            `shots`, or to 10,000. The analysis chooses those of later rounds.
        sampler: Measure through this, in place of `backend.run` or of the backend's usual sampler.
        holdout: Whether to measure sequences that test the fit's predictions too.
        out: A folder for the files of `ccqns run`, written as the run goes.
        resume: Go on with the run that `out` holds.

    Returns:
        The counts of all rounds, analysed. `experiment.analysis.result` takes them and gives the `Result`.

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
    experiment = experiment.copy()
    experiment.backend = backend
    passes, run_options = experiment.experiment_options.passes, dict(vars(experiment.run_options))
    if shots is not None and isinstance(experiment, AutoExperiment):
        raise InputError(
            "`shots` must not be given for `auto`, whose budget is the analysis option `total_shots`."
        )
    if shots is None:
        shots = passes * (run_options.get("shots") or 0) or _SHOTS
    shots = require_whole("shots", shots, 1)
    # A stored run needs a seed, or a simulator would draw its first shots again on resuming.
    seed = run_options.get("seed_simulator", None if out is None else 0)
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

    def first_round() -> list[Request]:
        if isinstance(experiment, AutoExperiment):
            return list(first_requests(options))
        requests = [Request(sequence, shots) for sequence in experiment.experiment_options.sequences]
        return with_holdouts(requests, options.limits) if holdout else requests

    if out is None:
        journal = Journal()
        journal.add_round(opening_round(first_round(), meter, options, passes))
        run_loop([QubitRun(journal, meter, options, passes)])
    else:
        setup = _setup(experiment) | {"shots": shots, "seed": seed, "holdout": holdout}
        state = RunState(setup=setup, analysis=OptionsTable.of(options))
        journal = _record(Path(out), state, first_round, meter, options, resume=resume)
    return _analysed(experiment, journal, meter, options.record)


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


def _record(
    folder: Path,
    state: RunState,
    first_round: Callable[[], list[Request]],
    meter: Meter,
    options: AnalysisOptions,
    *,
    resume: bool,
) -> Journal:
    # These bring in QCoDeS, which a run in memory does without.
    from ccqns_experiments.storage.results import store_result
    from ccqns_experiments.storage.run import record_run

    with writing_to(folder):
        state = state.continuing(run_to_continue(folder, resume=resume))
        plug_ins = {"components": options.components, "policies": options.policies}
        journal, result = record_run(folder, state, first_round, meter, **plug_ins)
        store_result(folder, result, journal.sequences, FolderSettings(analysis=state.analysis, run=state))
    return journal


def _analysed(
    experiment: SpectroscopyExperiment, journal: Journal, meter: Meter, record: float
) -> ExperimentData:
    experiment.set_experiment_options(sequences=journal.sequences)
    data = ExperimentData(experiment=experiment)
    data.metadata["limits"] = meter.limits and asdict(meter.limits)
    if record:
        data.metadata["record"] = record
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
                | labels.get(row.sequence, {}),
            }
            for row in journal.corrected_rows
        ]
    )
    data = experiment.analysis.run(data).block_for_results()
    if errors := data.errors():
        raise RuntimeError(f"The analysis failed: {errors.strip()}")
    return data
