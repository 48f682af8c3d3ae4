"""The qibolab adapter on qibolab's emulator, which integrates in the lab frame, and on its dummy platform."""

import runpy
from math import pi
from pathlib import Path

import numpy as np
import pytest

from ccqns_drivers import PulseProgram, QibolabBackend
from ccqns_experiments.cli import main
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.core.measurements import Setting
from ccqns_lab.io.circuits import tomography_circuit

qibolab = pytest.importorskip("qibolab")

NS = 1e-9


@pytest.fixture(autouse=True)
def _own_signal_handlers(monkeypatch):
    """Each platform would take over Ctrl-C for good."""
    monkeypatch.setattr(
        "qibolab._core.platform.platform.signal",
        type("", (), {"signal": lambda *_: None, "SIGTERM": 0, "SIGINT": 0}),
    )


def test_the_emulators_qubit_relaxes_and_precesses_as_it_should():
    """Its times are short, as the emulator is slow. The benchmark has longer ones."""
    pytest.importorskip("qutip")
    emulated_platform = runpy.run_path(str(Path(__file__).with_name("emulated.py")))["platform"]
    np.random.seed(0)  # noqa: NPY002 The emulator draws from NumPy's global generator.
    wait, detuning = PulseSequence("auto1_1_ramsey", 400 * NS), 5e5
    with QibolabBackend(emulated_platform(t1_ns=2000, t2_ns=1500, detuning_hz=detuning)) as backend:
        settings = [*(Setting(state, axis) for state in ("x+", "x-") for axis in "xy"), Setting("z-", "z")]
        circuits = [tomography_circuit(train, setting) for train in (None, wait) for setting in settings]
        counts = backend.run(circuits, shots=200_000).result().get_counts()
        assert backend.platform.is_connected
    assert not backend.platform.is_connected
    before, after = (1 - np.array([own.get("1", 0) for own in counts]) / 1e5).reshape(2, 5)
    turn = complex(*(after[:2] - after[2:4])) / complex(*(before[:2] - before[2:4]))
    assert -np.angle(turn) / (2 * pi * wait.duration) == pytest.approx(detuning, rel=0.05)
    assert -wait.duration / np.log(abs(turn)) == pytest.approx(1500 * NS, rel=0.1)
    assert -wait.duration / np.log((1 - after[4]) / (1 - before[4])) == pytest.approx(2000 * NS, rel=0.1)


def test_auto_stops_on_the_dummy_platform_and_names_the_cause(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "dummy_lab.py").write_text(
        "from ccqns_drivers import QibolabBackend\nbackend = QibolabBackend('dummy')\n"
    )
    assert main(["run", "auto", "--function", "dummy_lab:backend", "--out", "run"]) == 1
    assert "The readout is random or stuck" in capsys.readouterr().err


@pytest.mark.parametrize("added", [0, 4])
def test_each_pulse_keeps_its_time_with_no_delay_under_16_ns(added):
    """Quantum Machines' driver makes each delay 4 ns longer."""
    line = QibolabBackend("dummy", [2])._stack.lines[0]
    line._added_wait = added
    starts = [8, 56, 200, 220, 400]
    pulses = tuple(Pulse(start * NS, pi / 4, 40 * NS, 0.3) for start in starts)
    program = PulseProgram((PulseSequence("loop", 500 * NS, 2, pulses),))
    played = []
    for element in line.elements(program):
        is_delay = isinstance(element, qibolab.Delay)
        played.append(np.zeros(int(element.duration) + added) if is_delay else element.i(1))
        assert len(played[-1]) >= 16
        assert is_delay or element.relative_phase == 0.3
    wanted = np.abs(program.samples(1e9)) / line._full_scale_rabi
    assert np.concatenate(played) == pytest.approx(wanted, abs=1e-6)
    with pytest.raises(InputError, match="one of the platform's"):
        QibolabBackend("dummy", ["q9"])
