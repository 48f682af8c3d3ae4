"""Trains as gates: their circuits, their timing, their jobs, and the simulator that plays them."""

import json
from collections import Counter
from dataclasses import replace
from math import pi
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties, Target
from scipy.spatial.transform import Rotation

from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.acquisition import loop, packing
from ccqns_experiments.acquisition.gate_circuits import NativeGates, shared_circuit
from ccqns_experiments.acquisition.gate_trains import GateTiming
from ccqns_experiments.acquisition.jobs import Order, measure_together
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.samplers import sampler_for
from ccqns_experiments.acquisition.schedule import Batch, in_round_numbers, whole_round
from ccqns_experiments.framework import analyses
from ccqns_lab import InputError, Pulse, PulseSequence, Result, paper_sequences, read_measurements
from ccqns_lab.control.ladder import as_point, flip_train
from ccqns_lab.control.requests import Request, shots_of_round
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import ALL_SETTINGS, AXES, PREPARATIONS, PREPARED_VECTORS, Setting
from ccqns_sim import Device, SimulatedBackend, simulate

NS = 1e-9
GATES = {"duration_ns": 32, "dt_ns": 4}
SLOW = [{"kind": "lorentzian", "level_per_s": 3e5, "cutoff_hz": 3e5}]
MIXED = PulseSequence(
    "mixed",
    600 * NS,
    3,
    (
        Pulse(64 * NS, pi / 2, 32 * NS),
        Pulse(200 * NS, -pi, 32 * NS, 0.7),
        Pulse(400 * NS, pi / 2, 32 * NS, 2),
    ),
    phi_r=pi / 2,
)


def offering(*names, dt=4 * NS, duration=32 * NS, **constraints):
    target, standard = Target(num_qubits=1, dt=dt, **constraints), get_standard_gate_name_mapping()
    for name in (*names, "delay", "measure"):
        target.add_instruction(standard[name], {(0,): InstructionProperties(duration)})
    return SimpleNamespace(target=target, name="stranger")


def circuit_of(backend, train, setting, qubit=0):
    return shared_circuit([(NativeGates(backend, qubit), train, Setting(*setting))], {}, copied=False)


def means(backend, circuits):
    """Without shot noise."""
    return np.array(
        [1 - 2 * each[0] for each in backend.sampler()._chances(circuits, [10**6] * len(circuits))]
    )


@pytest.mark.parametrize("names", [("rz", "sx", "x"), ("rz", "sx"), ("rz", "rx"), ("r",)])
def test_native_circuits_turn_the_qubit_as_the_train_does(names):
    backend = offering(*names)
    train, turn = NativeGates(backend, 0).timing.as_played(MIXED), Rotation.identity()
    for pulse in MIXED.pulses * 3:
        turn = (
            Rotation.from_rotvec(pulse.area * np.array([np.sin(pulse.phase), np.cos(pulse.phase), 0])) * turn
        )
    frame = Rotation.from_rotvec([0, pi / 2, 0])
    for prepare, measure in ALL_SETTINGS:
        circuit = circuit_of(backend, train, (prepare, measure))
        assert set(circuit.count_ops()) <= {*names, "delay", "measure", "barrier"}
        zero, one = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
        wanted = (frame.inv() * turn * frame).apply(PREPARED_VECTORS[PREPARATIONS.index(prepare)])
        assert zero - one == pytest.approx(wanted[AXES.index(measure)], abs=1e-9)


def test_gates_start_on_the_alignment_and_where_the_analysed_train_says():
    dt = 2 / 9 * NS
    backend = offering("rz", "sx", "x", dt=dt, duration=120 * dt, pulse_alignment=16, acquire_alignment=16)
    pulses = (Pulse(211 * NS, pi, 11 * NS), Pulse(703 * NS, pi, 11 * NS))
    train, now, starts = (
        NativeGates(backend, 0).timing.as_played(PulseSequence("a", 1003 * NS, 2, pulses)),
        0,
        [],
    )
    for each in circuit_of(backend, train, ("x+", "x")).data:
        starts += [now] * (each.name in ("sx", "x", "measure"))
        now += {"sx": 120, "x": 120}.get(each.name, each.params[0] if each.name == "delay" else 0)
    assert [each % 16 for each in starts] == [0] * 7
    played = [(k * train.cycle + pulse.start) / dt for k in range(2) for pulse in train.pulses]
    assert np.diff(starts[1:5]) == pytest.approx(np.diff(played))
    assert [p.start + p.width / 2 for p in train.pulses] == pytest.approx(
        [216.5 * NS, 708.5 * NS], abs=8 * dt
    )


def test_other_trains_become_the_nearest_gates_or_are_refused():
    timing, s5 = GateTiming(4 * NS, 32 * NS, 32 * NS), paper_sequences()[4]
    with pytest.warns(DoubtfulResult, match="nearest"):
        played = timing.as_played(s5)
    assert {round(abs(each.area) / pi, 9) for each in played.pulses} == {0.5, 1}
    assert sum(p.area for p in played.pulses) == pytest.approx(sum(p.area for p in s5.pulses), abs=pi / 4)
    assert min(b.start - a.end for a, b in zip(played.pulses, played.pulses[1:], strict=False)) > -1e-15
    assert timing.as_played(played) == played
    with pytest.raises(InputError, match="must fit in its cycle of 960 ns"):
        GateTiming(4 * NS, 100 * NS, 100 * NS).as_played(s5)
    cpmg = flip_train("auto1_1_cpmg", 6, 300 * NS, timing.limits)
    assert as_point(timing.as_played(cpmg)).pulse_width == 32 * NS
    with pytest.raises(InputError, match="turns by π"):
        replace(timing, half=None).as_played(cpmg)
    with pytest.raises(InputError, match="planned for another than the 36 ns"):
        circuit_of(offering("rz", "sx", "x", duration=36 * NS), played, ("x+", "x"))
    with pytest.raises(InputError, match="has delay, h, measure on qubit 0"):
        NativeGates(offering("h"), 0)
    with pytest.raises(InputError, match="how long sx takes"):
        NativeGates(offering("rz", "sx", duration=None), 0)


def test_gates_under_slow_noise_read_what_the_analysed_train_would():
    device = Device(noise=SLOW, detuning_hz=2e5, t1_us=60, gates=GATES)
    backend = SimulatedBackend(device)
    for train in (MIXED, PulseSequence("free", 800 * NS)):
        circuits = [circuit_of(backend, train, each) for each in ALL_SETTINGS if each.prepare != "z-"]
        bare = [
            QuantumCircuit.from_instructions([i for i in c.data if i.name != "barrier"]) for c in circuits
        ]
        # Without barriers every gate is a pulse under the noise, and nothing is approximated.
        exact = means(backend, bare)
        assert means(backend, circuits) == pytest.approx(exact, abs=0.003)
        # A gate has a tilt of its own, of a fraction of detuning × duration = 0.04.
        ideal = simulate([train], device, shots=0).grid(train.name).mean[:5].ravel()
        assert exact == pytest.approx(ideal, abs=0.025)


def test_a_gate_takes_time_and_the_backend_acts_as_ibms():
    backend, circuit = SimulatedBackend(Device(detuning_hz=5e6, gates=GATES)), QuantumCircuit(1, 1)
    _ = circuit.x(0), circuit.measure(0, 0)
    turn = Rotation.identity()
    for share in (np.arange(400) + 0.5) / 400:
        step = np.array([pi * (1 - np.cos(2 * pi * share)), 0, -2 * pi * 5e6 * 32 * NS]) / 400
        turn = Rotation.from_rotvec(step) * turn
    assert means(backend, [circuit])[0] == pytest.approx(turn.as_matrix()[2, 2], abs=1e-3)
    assert turn.as_matrix()[2, 2] > -0.95
    assert set(backend.operation_names) == {"sx", "x", "rz", "delay", "measure"}
    with pytest.raises(InputError, match="through a sampler"):
        backend.run(circuit)
    with pytest.raises(InputError, match="same shots"):
        backend.sampler().run([(circuit, None, 10), (circuit, None, 20)])
    with pytest.raises(ValueError, match="multiple of dt_ns"):
        Device(gates={"duration_ns": 30, "dt_ns": 4})


def test_a_long_circuit_is_simulated_as_its_cycle():
    backend, circuit = SimulatedBackend(Device(gates=GATES)), QuantumCircuit(1, 1)
    circuit.sx(0)
    for _ in range(500):
        _ = circuit.delay(20, 0), circuit.x(0), circuit.delay(20, 0)
    _ = circuit.sx(0), circuit.measure(0, 0)
    timeline = backend._read(circuit)[0].timeline
    assert (timeline.repetitions, timeline.cycle) == (500, pytest.approx(192 * NS))
    assert len({backend._read(circuit_of(backend, MIXED, each))[0].timeline for each in ALL_SETTINGS}) == 1


@given(st.lists(st.lists(st.integers(1, 3 * 10**6), min_size=1, max_size=4), min_size=1, max_size=3))
def test_jobs_keep_to_the_limits_and_give_each_qubit_its_shots(asked):
    rounds = [
        [Request(PulseSequence(f"auto1_{k}_echo", 1e-6), n) for k, n in enumerate(own)] for own in asked
    ]
    owed = [whole_round(in_round_numbers(each), "psd") for each in rounds]
    slots, taken = packing.shared_slots(owed), Counter()
    unit = packing.common_shots(slots, 100_000, lambda _: 1e-3)
    for job in packing.large_jobs(slots, unit, 7, np.inf, lambda _: 5_000_000, lambda _: 1e-3):
        assert len(job) <= 5
        assert sum(slot.shots for slot in job) <= 10**7
        assert sum(slot.shots for slot in job) * 1e-3 <= 3600
        for slot in job:
            assert slot.shots % unit == 0
            taken.update({(place, b.name, s): slot.shots for place, (b, s) in slot.parts.items()})
    assert taken == {(k, b.name, s): b.shots for k, own in enumerate(owed) for b in own for s in b.settings}
    for requests, batches in zip(rounds, owed, strict=True):
        assert 0.6 <= sum(b.shots * len(b.settings) for b in batches) / shots_of_round(requests) <= 1


@pytest.mark.parametrize("gates", [GATES, None])
def test_each_qubit_of_a_shared_circuit_gets_its_own_counts(gates):
    lifetimes = np.arange(1.0, 11)
    backend = SimulatedBackend([Device(t1_us=each, gates=gates) for each in lifetimes], seed=0)
    orders = []
    for qubit in range(1, 10):
        wait, shots = PulseSequence("wait", 1e-6 * (1 + qubit % 3)), 20_000 * (1 + qubit % 2)
        batch = Batch(wait, (Setting("z-", "z"),), shots, shots)
        orders.append(Order(Meter(backend, 0, qubit), [batch], Journal()))
    measure_together(orders)
    for meter, (batch,), journal, _ in orders:
        assert sum(row.shots for row in journal.rows) == batch.shots
        left = np.exp(-batch.sequence.duration * 1e6 / lifetimes[meter.qubit])
        assert sum(row.ones for row in journal.rows) / batch.shots == pytest.approx(left, abs=0.015)


class Cloud(SimulatedBackend):
    """Keeps its jobs as IBM's service does. The connection breaks while the first is queued."""

    def __init__(self):
        super().__init__(Device(t1_us=20, gates=GATES), seed=1)
        self.jobs, self.state, self.online = {}, "QUEUED", False
        self.service = SimpleNamespace(job=self.jobs.__getitem__)

    def sampler(self, **options):
        return SimpleNamespace(
            run=lambda pubs: self.submit(SimulatedBackend.sampler(self, **options).run(pubs))
        )

    def submit(self, job):
        def result():
            if not self.online:
                raise ConnectionError
            return job.result()

        self.jobs[job.job_id()] = SimpleNamespace(job_id=job.job_id, result=result, status=lambda: self.state)
        return self.jobs[job.job_id()]


@pytest.fixture
def adaptive(monkeypatch):
    """Runs an echo, with an analysis that asks for one more round."""

    def analyze(sequences, *_):
        more = (Request(PulseSequence("next1_1", 1e-6), 2345),) * (len(sequences) == 1)
        return Result(target="psd", status="needs_more" if more else "converged", requests=more)

    for module in (loop, analyses):
        monkeypatch.setattr(module, "analyze_rows", analyze)
    monkeypatch.setattr(analyses, "spectra_dataset", lambda _: {})
    monkeypatch.setattr("ccqns_experiments.storage.results.store_result", lambda *_: None)
    experiment = PsdExperiment([0], [PulseSequence("echo", 2e-6, 1, (Pulse(984 * NS, pi, 32 * NS),))])
    experiment.analysis.set_options(plot=False)
    return lambda backend, **more: run_adaptive(experiment, backend, shots=1000, holdout=False, **more)


@pytest.mark.parametrize(("state", "jobs"), [("QUEUED", 2), ("CANCELLED", 3)])
def test_resuming_fetches_a_queued_job_and_replaces_a_lost_one(adaptive, tmp_path, recwarn, state, jobs):
    cloud = Cloud()
    for resume in (False, True):
        with pytest.raises(ConnectionError):
            adaptive(cloud, out=tmp_path, resume=resume)
    assert len(cloud.jobs) == 1
    with pytest.raises(InputError, match="already holds one"):
        adaptive(cloud, out=tmp_path)
    cloud.online, cloud.state = True, state
    for _ in range(2):
        adaptive(cloud, out=tmp_path, resume=True)
    assert len(cloud.jobs) == jobs
    assert any("submitted again" in str(each.message) for each in recwarn) == (state == "CANCELLED")
    assert json.loads((tmp_path / "jobs.json").read_text(encoding="utf-8"))["job_ids"] == list(cloud.jobs)
    counts = read_measurements(tmp_path / "counts.csv")
    assert [set(counts.grid(name).shots.ravel()) for name in ("echo", "next1_1")] == [{0, 1000}, {2000}]


def test_a_strangers_backend_is_called_through_its_run(adaptive):
    data = adaptive(GenericBackendV2(2, seed=0)).data()
    ones = {tuple(each["metadata"].values())[:3]: each["counts"]["1"] for each in data}
    read = [ones["echo", *each] for each in (("y+", "y"), ("x+", "x"), ("z-", "z"))]
    assert read == pytest.approx([0, 1000, 0], abs=50)


def test_ibms_sampler_takes_the_pubs_and_its_fake_backend_has_aers_noise():
    pytest.importorskip("qiskit_aer")
    from qiskit_ibm_runtime import SamplerV2, fake_provider

    backend, journal, submitted = fake_provider.FakeManilaV2(), Journal(), []

    def run(pubs):
        submitted.extend(pubs)
        return SamplerV2(mode=backend).run(pubs)

    meter = Meter(backend, 0, 3, SimpleNamespace(run=run))
    flip = meter.gates.timing.as_played(PulseSequence("flip", 1e-5, 3, (Pulse(5e-6, pi, 3e-8),)))
    settings = (Setting("z+", "z"), Setting("x+", "x"), Setting("y-", "y"))
    meter.measure([Batch(flip, settings, 200, 200), Batch(None, settings[:1], 100, 100)], journal)
    assert sorted(row.shots for row in journal.rows) == [100, 200, 200, 200]
    assert {SamplerPub.coerce(each).shots for each in submitted} == {25}

    circuits = [circuit_of(backend, flip, each, 3) for each in settings]
    by_aer = backend.run(circuits, shots=200_000, seed_simulator=0).result().get_counts()
    ours = sampler_for(backend, 0, 0)._chances(circuits, [0] * 3)
    assert [each[0] for each in ours] == pytest.approx([each["1"] / 200_000 for each in by_aer], abs=0.004)
