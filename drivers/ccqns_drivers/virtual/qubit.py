"""A simulated qubit and its readout, behind a simulated instrument."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from ccqns_drivers.station import import_named
from ccqns_drivers.waveforms.drive import MHZ
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.settings import StrictModel, validate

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
        separation: The distance between the two states' IQ clouds, in standard deviations.
    """

    factory: str
    options: dict[str, Any] | None = None
    full_scale_rabi_mhz: PositiveFloat = 200.0
    separation: PositiveFloat = 5.0


class VirtualQubit:
    """Turns samples into IQ shots."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        given = validate(_Description, description)
        # A station file must not be able to call just any function with arguments of its choice.
        if not given.factory.endswith(f".{_FACTORY}"):
            raise InputError(f"factory must name a function called {_FACTORY}, but is {given.factory!r}.")
        make = import_named(given.factory)
        self._respond: Callable[[Complexes, float], float] = make(**(given.options or {}))
        self._full_scale_rabi = given.full_scale_rabi_mhz * MHZ
        self._spread = abs(_EXCITED - _GROUND) / given.separation
        self._rng = np.random.default_rng()

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def probability(self, samples: Complexes, dt: float) -> float:
        """Of reading 1 after these samples, from |0⟩."""
        return float(self._respond(np.trim_zeros(samples, "f") * self._full_scale_rabi, dt))

    def shots(self, probabilities: Sequence[float], count: int) -> Complexes:
        """`count` IQ points, going round the probabilities in turn."""
        excited = self._rng.random(count) < np.resize(probabilities, count)
        noise = self._rng.normal(scale=self._spread, size=2 * count).view(complex)
        return np.where(excited, _EXCITED, _GROUND) + noise
