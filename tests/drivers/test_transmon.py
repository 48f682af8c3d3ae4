"""DRAG, limits and leakage, against a transmon in the lab frame."""

from dataclasses import replace
from math import pi, tau

import numpy as np
import pytest

from ccqns_drivers import export
from ccqns_drivers.waveforms.circuits import compile_circuit
from ccqns_drivers.waveforms.drive import MHZ, Drive
from ccqns_drivers.waveforms.program import unroll
from ccqns_lab import InputError, Pulse, PulseSequence, standard_sequence
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS, Setting
from ccqns_lab.io.circuits import tomography_circuit

NS = 1e-9
DRIVE = Drive(dt=NS, full_scale_rabi=200 * MHZ, anharmonicity=-200 * MHZ)
TRAINS = {
    "cpmg": standard_sequence("cpmg", cycle=400 * NS, order=4, repetitions=10, limits=DRIVE.limits),
    "lock": spin_lock_sequence("lock", 8 * MHZ, 4000 * NS, DRIVE.limits),
    "tilted": PulseSequence(
        "tilted", 200 * NS, 20, (Pulse(0, 2.0, 70 * NS, 0.4), Pulse(30 * NS, -1.5, 50 * NS, 2.0)), 0.7
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:Preparation and basis pulses")


def populations(lab, sequence, drive, settings=ALL_SETTINGS, **qubit):
    # At this carrier the Bloch–Siegert shift, which nothing corrects, is out of the way.
    transmon = lab.LabFrameQubit(200e6, lo_hz=1e12, **{"levels": 3, "anharmonicity_hz": -200e6} | qubit)
    programs = [compile_circuit(tomography_circuit(sequence, setting), drive) for setting in settings]
    return transmon.populations([unroll(each) for each in programs], NS)


@pytest.mark.parametrize("name", TRAINS)
@pytest.mark.parametrize(("levels", "sign"), [(3, -1), (4, -1), (3, 1)])
def test_trains_within_the_limits_turn_a_transmon_as_they_would_two_levels(lab, name, levels, sign):
    drive = replace(DRIVE, anharmonicity=sign * 200 * MHZ)
    found = populations(lab, TRAINS[name], drive, levels=levels, anharmonicity_hz=sign * 200e6)
    ideal = (PREPARED_VECTORS @ ideal_rotation(TRAINS[name]).T).ravel()
    # That is the shot noise of 10⁴ shots.
    assert np.abs(2 * found[:, 0] - 1 - ideal).max() < 0.01
    assert found[:, 2:].max() < 1e-3


def test_without_the_anharmonicity_they_do_not(lab):
    found = populations(lab, TRAINS["cpmg"], replace(DRIVE, anharmonicity=None))
    ideal = (PREPARED_VECTORS @ ideal_rotation(TRAINS["cpmg"]).T).ravel()
    assert np.abs(2 * found[:, 0] - 1 - ideal).max() > 0.3


def test_the_station_limits_designs_and_refuses_what_leaks(lab, lab_backend, paper):
    backend = lab_backend(lab.LabFrameQubit(200e6), anharmonicity_mhz=-200)
    assert (backend.limits.max_rabi, backend.limits.min_width) == pytest.approx((tau * 25e6, 40 * NS))
    brisk = standard_sequence("echo", cycle=5000 * NS)
    assert (
        backend.as_played(replace(brisk, pulses=(Pulse(100 * NS, pi, 20 * NS),))).pulses[0].width == 20 * NS
    )
    with pytest.raises(InputError, match=r"third level must add at most.*'s2' by.*within 25 MHz"):
        backend.as_played(paper[1])
    backend.station["qubit"].anharmonicity_mhz(-0.2)
    with pytest.raises(InputError, match="anharmonicity_mhz must be at least 1"):
        backend.as_played(brisk)


def test_the_leakage_that_is_refused_is_the_real_one(lab, monkeypatch):
    sharp = PulseSequence("sharp", 3000 * NS, 1, (Pulse(0, pi, 8 * NS),))
    with pytest.raises(InputError, match=r"leaks (\S+)%") as refusal:
        compile_circuit(tomography_circuit(sharp, Setting("z+", "z")), DRIVE)
    monkeypatch.setattr("ccqns_drivers.waveforms.transmon.MAX_LEAKAGE", 1)
    with pytest.warns(DoubtfulResult, match="turns sequence 'sharp'"):
        leaked = populations(lab, sharp, DRIVE, [Setting("z+", "z"), Setting("z-", "z")])[:, 2].sum()
    assert f"leaks {leaked:.1%}" in str(refusal.value)


def test_an_export_takes_the_anharmonicity_from_the_station(
    tmp_path, virtual_instruments, write_station, paper
):
    station = write_station(virtual_instruments, qubit={"anharmonicity_mhz": -200})
    with pytest.raises(InputError, match="third level"):
        export(paper, "q1asm", tmp_path / "out", station=station)
