"""A simulated qubit and its readout, behind a simulated instrument."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from ccqns_drivers.station import import_named
from ccqns_drivers.waveforms.drive import MHZ
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.settings import StrictModel, validate

MOST_SAMPLES = 200_000
"""The longest train that `auto` asks of a simulated qubit, which is stepped through every sample."""

_FACTORY = "waveform_qubit"
# Where |0⟩ and |1⟩ appear in the IQ plane. The backend is not told.
_GROUND, _EXCITED = 0.21 - 0.08j, 0.05 + 0.14j


class _Description(StrictModel):
    """The key `qubit` of a simulated instrument.

    Attributes:
        factory: A function called `waveform_qubit`, as "package.waveform_qubit". It returns a callable
            from (Ω_x + iΩ_y in rad/s for each sample, dt) to the probability of reading 1.
        options: The keyword arguments of that function.
        full_scale_rabi_mhz: The true Rabi rate at amplitude 1, whatever the calibration believes.
        frequency_hz: The true frequency. By default, that at which the qubit is first driven.
        separation: The distance between the two states' IQ clouds, in standard deviations.
    """

    factory: str
    options: dict[str, Any] | None = None
    full_scale_rabi_mhz: PositiveFloat = 200.0
    frequency_hz: PositiveFloat | None = None
    separation: PositiveFloat = 5.0


class VirtualQubit:
    """Turns samples into IQ shots."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        given = validate(_Description, description)
        # A station file must not be able to call just any function with arguments of its choice.
        if not given.factory.endswith(f".{_FACTORY}"):
            raise InputError(f"factory must name a function called {_FACTORY}, but is {given.factory!r}.")
        make = import_named(given.factory)
        self._respond: Any = make(**(given.options or {}))
        self._full_scale_rabi = given.full_scale_rabi_mhz * MHZ
        self._spread = abs(_EXCITED - _GROUND) / given.separation
        self._frequency, self._detuning = given.frequency_hz, 0.0
        self._rng = np.random.default_rng()

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def drive_at(self, frequency: float | None) -> None:
        """Set the carrier of the samples, in Hz. None is on resonance."""
        self._frequency = self._frequency or frequency
        self._detuning = self._frequency - frequency if self._frequency and frequency else 0.0

    def probability(self, samples: Complexes, dt: float) -> float:
        """Of reading 1 after the samples I + iQ, from |0⟩. Q turns about −y."""
        return float(self._respond(self._drive(samples, dt), dt))

    @property
    def keeps_time(self) -> bool:
        return getattr(self._respond, "keeps_time", False)

    @property
    def qubits(self) -> int:
        return getattr(self._respond, "qubits", 1)

    def joint_shots(self, samples: Sequence[Complexes], dt: float, count: int) -> Complexes:
        """`count` IQ points of a pair, its two qubits' in turn, after each has played its samples."""
        chances = self._respond([self._drive(sample, dt) for sample in samples], dt)
        bits = np.column_stack(np.divmod(self._rng.choice(4, count // 2, p=chances), 2))
        return self.shots(bits.ravel().astype(float), count)

    def timed_probabilities(self, samples: Complexes, dt: float, times: Floats, period: float) -> Floats:
        """The same for shots that begin at these times, of a qubit that `keeps_time`."""
        return self._respond.timed(self._drive(samples, dt), dt, times, period)

    def _drive(self, samples: Complexes, dt: float) -> Complexes:
        envelope = np.trim_zeros(samples, "f")
        if self._detuning:
            envelope = envelope * np.exp(-2j * np.pi * self._detuning * dt * np.arange(envelope.size))
        return envelope.conj() * self._full_scale_rabi

    def read_during(
        self, tone: Complexes, drive: Complexes, dt: float, acquisitions: Sequence[int]
    ) -> list[float]:
        """The probability for each acquisition, given as a sample. Each burst of the tone is a reset."""
        starts, ends = np.flatnonzero(np.diff(tone != 0, prepend=False, append=False)).reshape(-1, 2).T
        resets = np.append(0, ends)
        bursts = starts.searchsorted(acquisitions, "right") - 1
        return [self.probability(drive[resets[burst] : starts[burst]], dt) for burst in bursts]

    def shots(self, probabilities: Sequence[float] | Floats, count: int) -> Complexes:
        """`count` IQ points, going round the probabilities in turn."""
        excited = self._rng.random(count) < np.resize(probabilities, count)
        noise = self._rng.normal(scale=self._spread, size=2 * count).view(complex)
        return np.where(excited, _EXCITED, _GROUND) + noise
