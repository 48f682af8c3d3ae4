"""An AWG and a digitiser in software. It sees the uploaded samples and nothing else."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from qcodes.validators import Bool, Ints, Numbers

from ccqns_drivers.awg.controller import AwgController, Element
from ccqns_drivers.calibration import Calibration
from ccqns_drivers.virtual.qubit import MOST_SAMPLES, VirtualQubit
from ccqns_drivers.waveforms.program import Segment, unroll
from ccqns_lab.core.arrays import Complexes


class VirtualInstrument(AwgController):
    """Plays its sequence table to a simulated qubit, which is reset after each marker pulse.

    Args:
        qubit: `factory`, `options`, `full_scale_rabi_mhz` and `separation`, as in the bundled station file,
            and optionally the true `frequency_hz`. If its device is a pair, the instrument has two channels.
    """

    min_samples = 32
    granule = 4
    max_samples = 16_000_000
    max_elements = 8000
    can_initialise = is_simulated = True
    most_samples = MOST_SAMPLES

    def __init__(self, name: str, *, qubit: Mapping[str, Any], **kwargs: Any) -> None:
        self._qubit = VirtualQubit(qubit)
        self._drives: list[Complexes] = []
        self._probabilities: list[float] = []
        self._clock: tuple[float, float] | None = None
        self.keeps_time, self.qubits = self._qubit.keeps_time, self._qubit.qubits
        super().__init__(name, readout=f"{name}.iq", arm=f"{name}.records", **kwargs)
        self.add_settings(
            ("sample_rate_hz", "Sample rate", "Hz", Numbers(1e3, 1e11), 1e9),
            ("records", "Shots to record", "", Ints(0), 0),
            ("output", "Output enabled", "", Bool(), False),
        )
        self.add_parameter("iq", label="IQ shots", unit="V", get_cmd=self._read, snapshot_value=False)

    @property
    def sample_rate(self) -> float:
        return float(self.sample_rate_hz())

    def prepare(self, calibration: Calibration) -> None:
        super().prepare(calibration)
        self._qubit.drive_at(calibration.qubit_frequency_hz())

    def upload(self, elements: Sequence[Element]) -> None:
        dt = 1 / self.sample_rate
        self._drives, self._probabilities = [], []
        for samples in _between_markers(elements):
            mixed_down = samples * np.exp(-2e6j * np.pi * self.drive_if_mhz() * dt * np.arange(samples.size))
            if self._clock or self.qubits == 2:
                self._drives.append(mixed_down)
            else:
                self._probabilities.append(self._qubit.probability(mixed_down, dt))

    def start(self) -> None:
        self.output(True)

    def stop(self) -> None:
        self.output(False)

    @contextmanager
    def timed(self, start: float, period: float) -> Iterator[Callable[[float], float]]:
        self._clock = start, period
        self._qubit.reseed(round(start * 1e6))
        try:
            yield lambda lasted: start + lasted
        finally:
            self._clock = None

    def reseed(self, seed: int) -> None:
        self._qubit.reseed(seed)

    def _read(self) -> Complexes:
        if not self.output():
            raise TimeoutError("No trigger came, as the output is off.")
        if self.qubits == 2:
            return self._qubit.joint_shots(self._drives, 1 / self.sample_rate, self.records())
        if self._clock is None:
            return self._qubit.shots(self._probabilities, self.records())
        (now, period), count = self._clock, self.records()
        times, probabilities = now + period * np.arange(count), np.empty(count)
        for index, drive in enumerate(self._drives):
            own = slice(index, None, len(self._drives))
            probabilities[own] = self._qubit.timed_probabilities(
                drive, 1 / self.sample_rate, times[own], period
            )
        self._clock = now + period * count, period
        return self._qubit.shots(probabilities, count)


def _between_markers(elements: Sequence[Element]) -> Iterator[Complexes]:
    """The drive before each marker pulse, from the first row that is not silent."""
    played: list[Segment] = []
    was_high = False
    for samples, marker, repeats in elements:
        if marker.any() and not was_high:
            yield unroll((*played, Segment(samples[: marker.argmax()])))
            played = []
        elif played or samples.any():
            played.append(Segment(samples, repeats))
        was_high = bool(marker[-1])
