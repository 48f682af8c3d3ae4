"""Jobs fit their limits, and their data stand on their own."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ccqns_drivers import StationBackend, virtual_station_file
from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.acquisition import loop
from ccqns_experiments.framework import analyses
from ccqns_lab import InputError, PulseSequence, Result, standard_sequence
from ccqns_lab.control.requests import Request
from ccqns_sim import Device, SimulatedBackend

ECHO = standard_sequence("echo", cycle=1e-6)


@pytest.fixture(autouse=True)
def analysed(monkeypatch):
    """The arguments of each analysis, which asks once for many more shots."""
    calls = []

    def analyze(sequences, rows, options, record):
        calls.append((rows, options))
        more = (Request(PulseSequence("next1_1", 1e-6), 2500),) * (len(sequences) == 1)
        return Result(target="psd", status="needs_more" if more else "converged", requests=more)

    for module in (loop, analyses):
        monkeypatch.setattr(module, "analyze_rows", analyze)
    monkeypatch.setattr(analyses, "spectra_dataset", lambda _: {})
    return calls


def experiment_of(train):
    experiment = PsdExperiment([np.uint8(0)], [train])
    experiment.analysis.set_options(plot=False)
    return experiment


class Watched(SimulatedBackend):
    def __init__(self, **limits):
        super().__init__(Device(), seed=1)
        vars(self).update(limits, jobs=[])

    def run(self, circuits, **options):
        self.jobs.append((len(circuits), options["shots"]))
        return super().run(circuits, **options)


def shots_by_sequence(rows):
    shots = Counter()
    for row in rows:
        shots[row.sequence, row.prepare, row.measure] += row.shots
    return {(name, total) for (name, *_), total in shots.items() if name != "reference"}


@pytest.mark.parametrize(
    "limits", [{"max_shots": 500}, {"configuration": lambda: SimpleNamespace(max_shots=500)}, {}]
)
def test_the_loop_splits_jobs_and_takes_every_shot(analysed, limits):
    experiment, backend = experiment_of(ECHO), Watched(**limits)
    experiment.set_experiment_options(max_circuits=5)
    if not limits:
        experiment.set_run_options(shots=5e2)
    run_adaptive(experiment, backend, shots=1e3, holdout=False)
    assert np.max(backend.jobs, axis=0).tolist() == [5, 500]
    assert shots_by_sequence(analysed[-1][0]) == {("echo", 1000), ("next1_1", 2500)}


def test_one_round_splits_its_shots_too(analysed):
    experiment, backend = experiment_of(ECHO), Watched(max_shots=400)
    experiment.run(backend, shots=9e2).block_for_results()
    assert {shots for _, shots in backend.jobs} == {300}
    assert shots_by_sequence(analysed[-1][0]) == {("echo", 2 * 900)}


def test_data_analyse_after_the_station_has_closed(analysed):
    experiment = experiment_of(ECHO)
    with StationBackend.from_file(virtual_station_file()) as backend:
        data, limits = experiment.run(backend, shots=10, analysis=None).block_for_results(), backend.limits
    assert experiment.analysis.result(data).status == "needs_more"
    assert not experiment.analysis.run(data).block_for_results().errors()
    assert [options.limits for _, options in analysed] == [limits, limits]


@pytest.mark.parametrize("change", [{"repetitions": 9}, {"phi_r": 0.1}, {"pulses": ()}])
def test_only_counts_of_the_same_train_are_pooled(analysed, change):
    first, other = experiment_of(ECHO), experiment_of(replace(ECHO, **change))
    data, again = (first.run(Watched(), shots=10, analysis=None).block_for_results() for _ in range(2))
    data.add_data(again.data())
    first.analysis.result(data)
    assert shots_by_sequence(analysed[-1][0]) == {("echo", 40)}
    other.analysis.set_options(budget=0)
    data.add_data(run_adaptive(other, Watched(), shots=10, holdout=False).data())
    with pytest.raises(InputError, match="'echo' were measured with another train"):
        first.analysis.result(data)
