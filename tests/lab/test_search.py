"""Model selection: its limit, its log, a given T1, named models, and the user's own plug-ins."""

import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import j0

from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.cli import main
from ccqns_lab import (
    AnalysisOptions,
    DecayPoint,
    InputError,
    NoiseComponent,
    PulseSequence,
    analyze,
    analyze_decay,
    fit_decay_model,
    paper_sequences,
    read_model,
    read_sequences,
    write_sequences,
)
from ccqns_lab.control.purpose import KINDS, Purpose, purpose_of
from ccqns_lab.io.counts import write_measurements
from ccqns_sim import Device, SimulatedBackend, bundled_device, simulate

LEVEL, T1 = 1e4, 30e-6
WHITE = Device(noise=[{"kind": "white", "level_per_s": LEVEL}], t1_us=T1 * 1e6)


def decays(coherence=lambda pulses, time: 1.0, orders=(1, 8)):
    random, times = np.random.default_rng(0), np.linspace(2e-6, 80e-6, 30)
    return [
        DecayPoint(
            n, t, coherence(n, t) * np.exp(-2 * LEVEL * t - t / 2 / T1) + random.normal(0, 0.002), 0.002
        )
        for t in times
        for n in orders
    ]


@pytest.fixture(scope="module")
def with_line():
    return simulate(paper_sequences(), bundled_device("gaussian-line"), shots=10**4, seed=1, reference=True)


def check(result, name):
    return next(check for check in result.checks if check.name == name)


@pytest.mark.parametrize("joined", ["record", "tomography"])
def test_a_given_t1_is_held_whatever_data_are_joined(joined):
    if joined == "record":
        hertz = np.random.default_rng(0).normal(0, np.sqrt(LEVEL / 1e-3) / np.pi, 2000)
        record = pd.DataFrame({"time_s": 1e-3 * np.arange(2000), "frequency_hz": hertz})
        result = analyze_decay(decays(), t1=T1, records=[record])
    else:
        counts = simulate(paper_sequences(), WHITE, shots=10**4, seed=1, reference=True)
        result = analyze(paper_sequences(), counts, AnalysisOptions(t1=T1), decays=decays())
    value, stderr = result.model.spectrum_with_stderr(2e5)
    assert (result.status, result.model.relaxation.stderr) == ("converged", 0)
    assert abs(value.real - LEVEL) < 3 * stderr.real < 0.05 * LEVEL


def test_a_search_that_reaches_its_limit_is_not_converged_and_says_what_is_left(with_line):
    result = analyze(paper_sequences(), with_line, AnalysisOptions(max_evaluations=1, budget=0))
    assert result.status != "converged"
    assert "left untried: add a gaussian line on z near" in check(result, "search").message
    assert check(result, "search").message in result.warnings


def test_a_solver_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr("ccqns_lab.fitting.solver._MOST_STEPS", 1)
    monkeypatch.setattr("ccqns_lab.fitting.solver._NEAR_ENOUGH", 0)
    monkeypatch.setattr("ccqns_lab.likelihoods.base.Likelihood.settled", -np.inf)
    result = analyze_decay(decays(), t1=T1)
    assert result.status == "budget_spent"
    assert "The solver stopped short" in check(result, "search").message


def test_each_move_is_logged_with_its_gain(with_line, caplog):
    with caplog.at_level(logging.INFO, "ccqns_lab.search"):
        analyze(paper_sequences(), with_line)
    assert any(
        "add a gaussian line" in line and "accepted, with a gain of +" in line for line in caplog.messages
    )


@pytest.mark.parametrize(
    ("flags", "quiet_seconds", "is_shown"), [(["--verbose"], 1e3, True), ([], 1e3, False), ([], 0, True)]
)
def test_the_command_shows_the_moves_if_asked_or_if_it_takes_long(
    with_line, tmp_path, monkeypatch, capsys, flags, quiet_seconds, is_shown
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
    monkeypatch.setattr("ccqns_experiments.cli.search_log._QUIET_SECONDS", quiet_seconds)
    write_sequences("sequences.csv", paper_sequences())
    write_measurements("counts.csv", with_line)
    command = "analyze --sequences sequences.csv --counts counts.csv --out out --max-evaluations 5000"
    assert main([*command.split(), *flags]) == 0
    shown = capsys.readouterr()
    assert ("of 5000 evaluations" in (shown.err if flags else shown.out)) == is_shown
    settings = json.loads((tmp_path / "out/settings.json").read_text(encoding="utf-8"))
    assert settings["analysis"]["max_evaluations"] == 5000


def slow_and_fast(pulses, time):
    """Quasi-static noise, and a Lorentzian 3·10⁴ /s high with a cutoff of 2·10⁵ rad/s, in closed form."""
    x = 2e5 * time
    shape = x - 3 + 4 * np.exp(-x / 2) - np.exp(-x) if pulses else x + np.expm1(-x)
    return np.exp(-2 * 3e4 / 2e5 * shape - (pulses == 0) * (time / 15e-6) ** 2)


def test_a_named_model_sees_the_same_slow_noise_and_t1_as_the_free_fit():
    points = decays(slow_and_fast, orders=(0, 1))
    assert check(analyze_decay(points, model="lorentzian+white", t1=T1), "named_model").verdict == "pass"
    fitted = fit_decay_model("lorentzian+white", points, t1=T1).parameters
    for name, truth in {"lorentzian_level": 3e4, "lorentzian_cutoff": 2e5, "white_level": LEVEL}.items():
        assert abs(fitted[name].value - truth) < 3 * fitted[name].stderr < truth


def test_a_wrong_model_is_rejected_and_a_warning_names_the_check():
    result = analyze_decay(decays(slow_and_fast, orders=(0, 1)), model="white", t1=T1)
    assert check(result, "named_model").verdict == "fail"
    assert "is rejected" in result.warnings[0]
    assert "Failed checks: `named_model`." in result.warnings


class Hum(NoiseComponent):
    """A tone of 50 kHz at a random phase, under an echo."""

    name = "hum"
    guesses = {"amplitude": 4e4}  # noqa: RUF012

    def spectrum(self, omega, amplitude):
        return np.pi * amplitude**2 / 2 * np.exp(-((omega - np.pi * 1e5) ** 2) / 2e8) / np.sqrt(2e8 * np.pi)

    def coherence(self, pulses, total, amplitude):
        return j0(8 * amplitude * np.sin(np.pi * 1e5 * total / 4) ** 2 / (np.pi * 1e5))


def test_a_component_that_is_not_gaussian_brings_its_own_coherence():
    points = decays(lambda pulses, time: Hum().coherence(pulses, time, 1.2e5), orders=(1,))
    result = analyze_decay(points, t1=T1, components=[Hum()])
    found = result.estimates["hum_amplitude"]
    assert (result.status, result.lines) == ("converged", ())
    assert abs(found.value - 1.2e5) < 3 * found.stderr < 5e3


class Nameless(NoiseComponent):
    def spectrum(self, omega):
        return 0 * omega


class Endless(Hum):
    def spectrum(self, omega, amplitude):
        return np.full_like(omega, np.inf)


@pytest.mark.parametrize(
    ("components", "cause"),
    [
        ([Hum], "an instance"),
        ([Hum(), Hum()], "of its own"),
        ([Nameless()], "of its own"),
        ([Endless()], "finite"),
        (Hum(), "a list"),
    ],
)
def test_a_bad_component_is_refused_with_its_cause(components, cause):
    with pytest.raises(InputError, match=cause):
        analyze_decay(decays(), components=components)


class Peak(NoiseComponent):
    name = "peak"
    guesses = {"height": 1e4}  # noqa: RUF012

    def spectrum(self, omega, height):
        return height * np.exp2(-((2 * (omega / (2 * np.pi) - 2.1e6) / 3e5) ** 2))


def test_a_run_takes_a_component_and_a_policy_and_stores_what_they_gave(tmp_path, monkeypatch):
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
    line = {"kind": "gaussian_line", "height_per_s": 5e4, "center_hz": 2.1e6, "fwhm_hz": 3e5}
    experiment, free = PsdExperiment([0], paper_sequences()), PulseSequence("free", 7e-6)
    experiment.analysis.set_options(
        plot=False, budget=1, components=[Peak()], policies=[lambda result: {free: 500}]
    )
    backend = SimulatedBackend(Device(noise=[*WHITE.noise, line]), seed=1)
    result = experiment.analysis.result(run_adaptive(experiment, backend, shots=4000, out=tmp_path))
    assert (result.status, result.lines) == ("budget_spent", ())
    assert read_sequences(tmp_path / "sequences.csv")[-1] == replace(free, name="next1_1")
    assert result.estimates["peak_height"].value == pytest.approx(5e4, rel=0.1)
    assert read_model(tmp_path).spectrum(2 * np.pi * 2.1e6).real == pytest.approx(6e4, rel=0.1)


def test_a_policy_that_returns_something_else_is_refused():
    counts = simulate(paper_sequences(), WHITE, shots=10**4, seed=1, reference=True)
    with pytest.raises(InputError, match="A policy must return a dict"):
        analyze(paper_sequences(), counts, AnalysisOptions(policies=[lambda result: ["echo"]]))


@pytest.mark.parametrize(
    "purpose",
    [
        Purpose("holdout"),
        Purpose("adaptive", 3),
        Purpose("axes", 12),
        *(Purpose("auto", 2, kind) for kind in KINDS),
    ],
)
def test_a_name_records_its_purpose(purpose):
    assert purpose_of(purpose.name(7)) == purpose
