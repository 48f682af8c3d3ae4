"""Qubit time is announced, agreed to and capped, and a service's jobs can be followed."""

import json
import logging
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import PrimitiveResult
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ParallelExperiment

from ccqns_drivers import FunctionBackend, StationBackend, VirtualInstrument, virtual_station_file
from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.acquisition import loop, waiting
from ccqns_experiments.acquisition.gate_circuits import NativeGates, shared_circuit
from ccqns_experiments.acquisition.jobs import Order, jobs_for
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.samplers import ibm_options
from ccqns_experiments.acquisition.tallies import IncompleteResult
from ccqns_experiments.cli import main
from ccqns_experiments.cli.outcome import reported
from ccqns_experiments.framework import analyses
from ccqns_experiments.protocols.protocol import load_protocol
from ccqns_lab import AnalysisOptions, InputError, Pulse, PulseSequence, Result, analyze, read_measurements
from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.core.measurements import Count, Measurements, Setting
from ccqns_lab.design.auto_policy import first_requests
from ccqns_sim import Device, SimulatedBackend

NS = 1e-9
GATES = {"duration_ns": 32, "dt_ns": 4}
ECHO = PulseSequence("echo", 100e-6, 1, (Pulse(49_984 * NS, np.pi, 32 * NS),))


@pytest.fixture(autouse=True)
def _one_more_round(monkeypatch, tmp_path):
    """Each analysis of one train asks for another."""

    def analyze(sequences, *_):
        more = (Request(PulseSequence("next1_1", 200e-6), 2000),) * (len(sequences) == 1)
        return Result(target="psd", status="needs_more" if more else "converged", requests=more)

    for module in (loop, analyses):
        monkeypatch.setattr(module, "analyze_rows", analyze)
    monkeypatch.setattr(analyses, "spectra_dataset", lambda _: {})
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
    monkeypatch.chdir(tmp_path)


def echo(qubit=0):
    experiment = PsdExperiment([qubit], [ECHO])
    experiment.analysis.set_options(plot=False)
    return experiment


class Counted(SimulatedBackend):
    """Adds up the time of the circuits that it is given. `spoil` may change each job's results."""

    def __init__(self, rep_delay_us=900, spoil=lambda results: results):
        super().__init__([Device(t1_us=300, gates=GATES, rep_delay_us=rep_delay_us)] * 2, seed=1)
        self.jobs, self.pubs, self.spoil = [], [], spoil

    def sampler(self, **options):
        def run(pubs):
            self.pubs += pubs
            lengths = (
                circuit.estimate_duration(self.target) + self.default_rep_delay for circuit, *_ in pubs
            )
            self.jobs.append(np.dot(list(lengths), [len(copies) * shots for _, copies, shots in pubs]))
            results = self.spoil(list(SimulatedBackend.sampler(self, **options).run(pubs).result()))
            return SimpleNamespace(
                job_id=lambda: f"job{len(self.jobs)}", result=lambda: PrimitiveResult(results)
            )

        return SimpleNamespace(run=run)


def test_a_dry_run_gives_the_time_of_the_circuits_that_a_run_submits():
    backend = Counted()
    foreseen = run_adaptive(echo(), backend, holdout=False, dry_run=True, out="run").metadata["qubit_seconds"]
    assert (backend.jobs, Path("run").exists()) == ([], False)
    result = echo().analysis.result(run_adaptive(echo(), backend, holdout=False))
    assert foreseen == pytest.approx(backend.jobs[0], rel=0.001)
    assert result.estimates["qubit_seconds"].value == pytest.approx(sum(backend.jobs), rel=0.001)


@settings(max_examples=8)
@given(st.floats(2, 250))
def test_a_cap_is_never_passed_and_is_mostly_used(cap):
    backend = Counted()
    run_adaptive(echo(), backend, holdout=False, max_seconds=cap)
    assert min(0.5 * cap, 190) < sum(backend.jobs) <= cap


def test_a_cap_holds_across_resumes_until_it_is_raised():
    backend = Counted()
    with pytest.raises(InputError, match=r"must be at least 15\d s for this run, but is 50 s"):
        run_adaptive(echo(), backend, holdout=False, shots=10_000, max_seconds=50)
    statuses = []
    for cap in (2, None, 300):
        data = run_adaptive(echo(), backend, holdout=False, max_seconds=cap, out="run", resume=True)
        statuses.append(echo().analysis.result(data).status)
        assert sum(backend.jobs) <= (cap or 2)
    assert statuses == ["budget_spent", "budget_spent", "converged"]


def test_a_single_round_prints_its_time_too(capsys):
    backend = FunctionBackend(lambda program, shots: 0, rep_delay=900e-6)
    echo().run(backend, shots=500, analysis=None).block_for_results()
    # Ten settings of the echo, and six without a train, have 1,000 shots each.
    assert "Qubit time: about 15.4 s" in capsys.readouterr().err


def test_a_stations_time_covers_its_training_and_its_guards(monkeypatch):
    shots, acquire = [], VirtualInstrument.acquire
    monkeypatch.setattr(
        VirtualInstrument, "acquire", lambda *all: shots.append(len(got := acquire(*all))) or got
    )
    experiment = PsdExperiment([0], [PulseSequence("next1_1", 8e-6), PulseSequence("next1_2", 9e-6)])
    experiment.analysis.set_options(plot=False)
    with StationBackend.from_file(virtual_station_file()) as backend:
        data = run_adaptive(experiment, backend, shots=2000, holdout=False)
        waits = sum(shots) * backend.default_rep_delay
    assert waits < data.metadata["qubit_time"]["seconds"] < 1.1 * (waits + sum(shots) * 9e-6)


@pytest.mark.parametrize(
    ("answer", "options", "runs"),
    [(None, {}, 0), ("n", {}, 0), ("y", {}, 1), (None, {"yes": True}, 1), (None, {"max_seconds": 900}, 1)],
)
def test_ten_minutes_on_a_backend_that_may_charge_must_be_agreed_to(monkeypatch, answer, options, runs):
    monkeypatch.setattr("ccqns_experiments.framework.adaptive.may_charge", lambda _: True)
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: answer is not None))
    monkeypatch.setattr("builtins.input", lambda question: answer)
    backend = Counted(rep_delay_us=5000)
    if runs:
        run_adaptive(echo(), backend, holdout=False, **options)
    else:
        with pytest.raises(InputError, match=r"about 8\d\d s .* must be agreed to"):
            run_adaptive(echo(), backend, holdout=False, out="run", **options)
    assert bool(backend.jobs) == runs


def test_no_job_lasts_an_hour_and_each_settings_copies_are_spread():
    meter = Meter(Counted(rep_delay_us=4000), 0)
    (batches,) = meter.visits(meter.playable([Request(ECHO, 10**6)]), "psd", 4)
    jobs = jobs_for([Order(meter, batches, Journal())])
    seconds = [sum(slot.shots * (4e-3 + 100e-6 * bool(slot.longest)) for slot in job.slots) for job in jobs]
    assert max(seconds) < 3600 < 64_000 < sum(seconds)
    places = {}
    for place, slot in enumerate(jobs[0].slots):
        places.setdefault((slot.parts[0][0].name, slot.parts[0][1]), []).append(place / len(jobs[0].slots))
    assert all(np.ptp(own) > 0.5 and abs(np.mean(own) - 0.5) < 0.05 for own in places.values())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda results: results[1:],
            r"Job job1 must return 64 circuits, but returned 63\. What it returned is kept",
        ),
        (lambda results: [halved(results[0]), *results[1:]], r"shots of its circuit 1, but returned"),
    ],
)
def test_a_result_that_is_not_whole_is_named_kept_and_completed(spoil, cause):
    with pytest.raises(IncompleteResult, match=cause):
        run_adaptive(echo(), Counted(spoil=spoil), holdout=False, shots=1000, out="run")
    assert 15_500 < sum(row.shots for row in read_measurements("run/counts.csv").rows) < 16_000
    run_adaptive(echo(), Counted(), holdout=False, shots=1000, out="run", resume=True)
    counts = read_measurements("run/counts.csv")
    for name, wanted in (("echo", 1000), ("reference", 3000)):
        assert all(wanted - 50 <= shots <= wanted for shots in counts.grid(name).shots.flat if shots)


def halved(pub):
    ((name, bits),) = pub.data.items()
    return type(pub)(
        type(pub.data)(**{name: bits.slice_shots(range(bits.num_shots // 2))}, shape=pub.data.shape),
        pub.metadata,
    )


def test_a_parallel_experiment_shares_its_circuits():
    backend = Counted()
    data = run_adaptive(ParallelExperiment([echo(0), echo(1)]), backend, holdout=False, shots=1000)
    assert [echo().analysis.result(child).status for child in data.child_data()] == ["converged"] * 2
    assert (len(backend.jobs), {circuit.num_clbits for circuit, *_ in backend.pubs}) == (2, {2})


def test_a_queued_job_tells_its_id_and_each_new_status():
    states, told = iter(["QUEUED", "QUEUED", "RUNNING", "DONE"]), []
    job = SimpleNamespace(job_id=lambda: "d4x", result=lambda: 7, status=lambda: job.state)
    job.in_final_state = lambda: setattr(job, "state", next(states)) or job.state == "DONE"
    assert waiting.awaited(job, told.append) == 7
    assert [re.match(r"Job d4x: (\w+)", line)[1] for line in told] == ["QUEUED", "RUNNING", "DONE"]


def test_the_vendors_warnings_are_shown_and_other_libraries_are_not(capsys):
    def from_package(name, text):
        exec("warnings.warn(text)", {"__name__": name, "warnings": warnings, "text": text})

    @reported
    def command():
        from_package("qiskit_ibm_runtime.qiskit_runtime_service", "This instance has met its usage limit.")
        from_package("matplotlib.font_manager", "No such font.")
        logging.getLogger("laboneq.controller.devices.device_zi").warning("Output overrange count: 3")

    command()
    assert capsys.readouterr().err.splitlines() == [
        "Warning: qiskit_ibm_runtime: This instance has met its usage limit.",
        "Warning: laboneq: Output overrange count: 3",
    ]


def stranger(dt, **constraints):
    target, standard = Target(num_qubits=1, dt=dt, **constraints), get_standard_gate_name_mapping()
    for name in ("rz", "sx", "x", "delay", "measure"):
        target.add_instruction(standard[name], {(0,): InstructionProperties(40 * NS)})
    return NativeGates(SimpleNamespace(target=target, name="stranger"), 0)


@given(st.integers(200, 900), st.lists(st.floats(0, 1), max_size=4), st.integers(1, 3))
def test_no_delay_is_shorter_than_the_target_allows_or_off_a_clock_that_it_does_not_state(
    cycle, shares, repetitions
):
    pulses = tuple(Pulse(share * (cycle - 40) * NS, np.pi, 40 * NS) for share in shares)
    for gates, is_allowed in [
        (stranger(1 * NS, min_length=16), lambda delay: delay.params[0] >= 16),
        (stranger(None), lambda delay: delay.unit == "ns" and delay.params[0] % 40 == 0),
    ]:
        with warnings.catch_warnings(action="ignore"):
            try:
                train = gates.timing.as_played(PulseSequence("train", cycle * NS, repetitions, pulses))
            except InputError:
                assert cycle < len(pulses) * (40 + 16) + 40
                continue
        circuit = shared_circuit([(gates, train, Setting("x+", "y"))], {}, copied=False)
        assert all(is_allowed(item.operation) for item in circuit.data if item.name == "delay")


@pytest.mark.parametrize("name", ["cross", "gaussian-line"])
def test_a_bundled_protocol_fits_itself_to_slow_gates(name):
    backend = SimulatedBackend([Device(gates={"duration_ns": 60, "dt_ns": 4})] * 2)
    meter = Meter(backend, 0, partner=1 if name == "cross" else None)
    with warnings.catch_warnings(action="ignore"):
        requests, stretch = load_protocol(name).fitted_requests(meter.limits, meter.playable)
        assert len(meter.playable(requests)) == len(requests)
    assert 1 < stretch <= 2


def test_a_dead_qubit_with_a_small_budget_is_told_that_it_has_no_contrast():
    options = AnalysisOptions(total_shots=5000)
    trains = [request.sequence for request in first_requests(options)]
    rows = [
        Count(train.name if train else "reference", *setting, 24, 12)
        for train in (*trains, None)
        for setting in required_settings("psd", train)
    ]
    assert "shows no contrast" in analyze(trains, Measurements(rows), options).warnings[0]


def test_a_design_says_which_reference_settings_to_measure(capsys):
    assert main(["design", "--target", "auto", "--out", "first.csv"]) == 0
    assert re.search(r"`reference`.* \d+ shots .* x\+/x x-/x y\+/y y-/y z\+/z z-/z", capsys.readouterr().out)


class TestOnIbmsFakes:
    @pytest.fixture(autouse=True)
    def fakes(self, monkeypatch):
        pytest.importorskip("qiskit_aer")
        from qiskit_ibm_runtime.fake_provider import FakeManilaV2

        self.backend = FakeManilaV2()
        monkeypatch.setattr("ccqns_experiments.cli.run.ibm_backend", lambda _: self.backend)
        monkeypatch.setattr("ccqns_experiments.cli.run.write_comparison", lambda *_: None)
        Path("wait.toml").write_text(
            "holdout = false\nshots = 400\n"
            '[[sequences]]\nkind = "family"\nfamily = "echo"\ncycle_ns = 50_000\n'
        )

    def test_run_options_reach_the_sampler_and_the_estimate(self, capsys):
        from qiskit_ibm_runtime import SamplerV2

        options = ibm_options(self.backend, SamplerV2(mode=self.backend), {"rep_delay": 1e-4})
        assert options.execution.rep_delay == 1e-4
        line = "run wait.toml --backend fake_manila --dry-run"
        assert [main([*line.split(), "--rep-delay-us", str(wait)]) for wait in (100, 400, 9000)] == [0, 0, 2]
        short, long = map(float, re.findall(r"about ([\d.]+) s, with", capsys.readouterr().out))
        assert long - short == pytest.approx(16 * 400 * 300e-6, abs=0.02)
        for option in ("rep_dealy=1", "dynamical_decoupling.enable=true"):
            assert main([*line.split(), "--run-option", option]) == 2

    def test_the_command_line_asks_before_it_may_be_charged(self, monkeypatch, capsys):
        monkeypatch.setattr("ccqns_experiments.cli.run.may_charge", lambda _: True)
        assert main(["run", "wait.toml", "--backend", "fake_manila", "--shots", "2e5", "--out", "run"]) == 2
        assert "or agree with --yes" in capsys.readouterr().err
        assert not Path("run").exists()

    def test_an_uncalibrated_qubit_is_skipped_or_refused(self, capsys):
        self.backend.target["sx"][1,].error = 1.0
        assert main(["run", "wait.toml", "--backend", "fake_manila", "--qubits", "0,1", "--out", "run"]) == 0
        assert "Qubit 1 is skipped: fake_manila states an error of 1" in capsys.readouterr().err
        assert [path.name for path in Path("run").glob("qubit*")] == ["qubit0"]
        assert json.loads(Path("run/qubit0/summary.json").read_text())["status"] == "converged"
        assert main(["run", "wait.toml", "--backend", "fake_manila", "--qubits", "1"]) == 2
