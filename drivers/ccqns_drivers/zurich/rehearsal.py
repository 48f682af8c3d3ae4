"""LabOne Q with no hardware and a simulated qubit behind it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.virtual.qubit import MOST_SAMPLES, VirtualQubit
from ccqns_drivers.zurich.controller import LabOneQController, Upload
from ccqns_lab.core.arrays import Complexes

_SETUP = Path(__file__).with_name("rehearsal_setup.yaml")


class RehearsalController(LabOneQController):
    """Stands in for `LabOneQController` in a station file. It never opens a connection.

    LabOne Q's emulation runs the experiment. Its output simulator then renders one pass, which drives the
    qubit, and the qubit's shots replace the emulation's placeholders.

    Args:
        qubit: As for `VirtualInstrument`.
        setup: By default, one SHFQC.
    """

    is_simulated = True
    keeps_time, most_samples = False, MOST_SAMPLES

    def __init__(self, name: str, *, qubit: Mapping[str, Any], setup: Any = _SETUP, **kwargs: Any) -> None:
        self._qubit = VirtualQubit(qubit)
        super().__init__(name, setup=setup, **kwargs)

    def reseed(self, seed: int) -> None:
        self._qubit.reseed(seed)

    def prepare(self, calibration: Calibration) -> None:
        super().prepare(calibration)
        self._qubit.drive_at(calibration.qubit_frequency_hz())

    def acquire(self, batch: Upload, shots: int) -> Complexes:
        placeholders = super().acquire(batch, shots)
        drive, tone = render(self._compiled(batch, 1), self._signals["drive"], self._signals["measure"])
        starts = np.flatnonzero(np.diff((tone != 0).astype(int), prepend=0) > 0)
        probabilities = self._qubit.read_during(tone, drive, 1 / self.sample_rate, starts.tolist())
        return self._qubit.shots(probabilities, placeholders.size)


def render(compiled: Any, drive: Any, measure: Any) -> tuple[Complexes, Complexes]:
    """I + iQ of the drive before its modulation, in our signs, and the readout tone at the same times."""
    from laboneq.simulator.output_simulator import OutputSimulator

    # The first pulse comes some hundred ns after the simulation's start.
    length = compiled.estimated_runtime + 2e-6
    simulator = OutputSimulator(compiled, max_simulation_length=length)
    driven, read = (simulator.get_snippet(signal.physical_channel, 0, length) for signal in (drive, measure))
    nearest = np.searchsorted(read.time, driven.time + 1e-12, "right") - 1
    return driven.wave.conj(), np.where(nearest < 0, 0, read.wave[nearest])
