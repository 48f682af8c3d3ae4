"""The drive as it reaches the qubit: pulses added, then compressed, then scaled by the amplitude error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.spin_lock import is_steady
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.device import Device
from ccqns_sim.timeline import Timeline

_STEPS_PER_PULSE = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class PlayedDrive:
    """Ω_x + iΩ_y in rad/s over one cycle, without its noise."""

    device: Device
    timeline: Timeline

    def at(self, times: Floats) -> Complexes:
        asked = self.timeline.control.drive(times)
        lost = self.device.compression.lost(asked) if self.device.compression else 0.0
        return (asked - lost) * (1 + self.device.amplitude_error)

    def areas(self, times: Floats) -> Complexes:
        """The integral between each time and the next. The drive must be smooth between them."""
        areas = np.diff(self.timeline.control.drive_area(times))
        if self.device.compression:
            halves = np.diff(times)[:, None] / 2
            asked = self.timeline.control.drive(times[:-1, None] + halves * (1 + _NODES))
            areas -= halves * self.device.compression.lost(asked) @ _WEIGHTS
        return areas * (1 + self.device.amplitude_error)

    def loss_rate(self, rabi: ArrayLike) -> Floats:
        """Of depolarisation in 1/s, where this drive has these Rabi rates."""
        errors = self.device.pulse_errors
        return errors.rate(rabi, locked=self._is_steady) if errors else np.zeros(np.shape(rabi))

    @property
    def unleaked(self) -> float:
        """The share of the population that stays in the qubit over the whole timeline."""
        if not (errors := self.device.pulse_errors):
            return 1.0
        return float(np.exp(-errors.leakage * self.timeline.repetitions * self.largest_integral(1) / np.pi))

    @cached_property
    def _is_steady(self) -> bool:
        return is_steady(np.abs(self._steps), np.diff(self._knots))

    @property
    def peak(self) -> float:
        """The largest Rabi rate, to about 1%."""
        return float(np.abs(self._steps).max())

    @property
    def bandwidth(self) -> float:
        """Roughly the angular frequency up to which the drive has power, seen from the turning qubit."""
        steps = np.pad(self._steps, 1)
        variation = np.abs(np.diff(steps)) @ (np.abs(steps[1:]) + np.abs(steps[:-1]))
        return float(variation / self.largest_integral(2) + np.linalg.norm(self.device.static_field))

    def largest_integral(self, power: int, cells: int = 1) -> float:
        """The most that ∫|Ω|^power dt reaches in any of `cells` equal parts of the cycle."""
        running = np.append(0.0, np.cumsum(np.abs(self._steps) ** power * np.diff(self._knots)))
        bounds = np.linspace(0.0, self.timeline.cycle, cells + 1)
        return float(np.diff(np.interp(bounds, self._knots, running)).max())

    @cached_property
    def _knots(self) -> Floats:
        return self.timeline.knots(_STEPS_PER_PULSE)

    @cached_property
    def _steps(self) -> Complexes:
        return self.at((self._knots[1:] + self._knots[:-1]) / 2)
