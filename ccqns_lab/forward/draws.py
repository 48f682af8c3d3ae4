"""Quasi-random histories of the noise that keeps its phase over a train: narrow lines and slow fluctuators.

No series holds for such noise once it is strong. Under a spin lock, say, a line shifts the Rabi rate by an
amount that is distributed exponentially, so the signal falls as 1/T. A share of each component is therefore
drawn and propagated exactly. The rest of its spectrum stays in the cumulants.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit
from scipy.stats import qmc

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise

_MOST_LINES, _MOST_JUMPS = 16, 10
# Past this phase a step, and this many switching times a train, the drawn share fades out.
_LARGEST_PHASE, _MOST_SWITCHES = 1.5, 6.0
_DIFFERENCE = 1e-6


@lru_cache(maxsize=32)
def _points(count: int, replica: int, dimensions: int) -> Floats:
    return qmc.Sobol(dimensions, seed=replica).random_base2(int(np.ceil(np.log2(count))))[:count]


@lru_cache(maxsize=64)
def _phasors(count: int, replica: int, slot: int, *, steady: bool) -> Floats:
    """The two quadratures of a line of unit variance, shape (2, count)."""
    phase, power = _points(count, replica, 2 * _MOST_LINES).T.reshape(-1, 2, count)[slot % _MOST_LINES]
    power = np.ones(count) if steady else -np.log1p(-power)
    return np.sqrt(2 * power / power.mean()) * np.stack(
        [np.cos(2 * np.pi * phase), np.sin(2 * np.pi * phase)]
    )


@dataclass(frozen=True, eq=False)
class DrawnLine:
    """A tone with a random phase, and with a Rayleigh amplitude unless the line is a `tone` itself."""

    line: SpectralLine
    values: Floats
    part: slice

    def share(self, values: Floats, duration: Floats, step: Floats) -> Floats:
        """About the mean of the correlation's envelope over the train."""
        width = np.exp(values[1]) * duration
        blur = width**2 / 66 + (self.line.shape == "lorentzian") * width / 6
        return 1 / (1 + blur) / (1 + (values[0] * step / _LARGEST_PHASE) ** 8)

    def on_bins(self, bins: FrequencyBins) -> tuple[Floats, Floats]:
        """The spectrum of a share of 1, as narrow as the bins allow."""
        values = self.values.copy()
        values[1] = min(values[1], np.log(bins.width_at(values[0])))
        spectrum, jacobian = SpectralLine("gaussian").on_bins(values, bins)
        return spectrum, jacobian * [1, values[1] == self.values[1], 1]

    def traces(self, edges: Floats, count: int, replica: int, *, mixing: Floats) -> np.ndarray:
        """`mixing` times B in each step and its derivatives by the parameters: (1 or 4, steps, count)."""
        center, times = self.values[0], (edges[1:] + edges[:-1] - edges[-1]) / 2
        phasors = _phasors(count, replica, self.line.slot, steady=self.line.shape == "tone")
        cos, sin = np.cos(center * times), np.sin(center * times)
        waves = np.zeros((len(mixing), len(times), 2))
        waves[0] = np.column_stack([cos, sin])
        if len(mixing) > 1:
            waves[1], waves[3] = np.column_stack([-sin, cos]) * times[:, None], waves[0] / 2
        mixed = mixing * np.sqrt(np.exp(self.values[2]) / np.pi) @ waves.reshape(len(waves), -1)
        return (mixed.astype(np.float32).reshape(-1, 2) @ phasors.astype(np.float32)).reshape(
            len(waves), -1, count
        )

    def weights(self, count: int) -> Floats:
        return np.array([[1.0], [0.0], [0.0], [0.0]])


@dataclass(frozen=True, eq=False)
class DrawnFluctuator:
    """Histories come in pairs, of which one starts on each level. Their weights hold the levels' odds."""

    values: Floats
    part: slice

    def share(self, values: Floats, duration: Floats, step: Floats) -> Floats:
        return 1 / (1 + (np.exp(values[1]) * duration / _MOST_SWITCHES) ** 4)

    def on_bins(self, bins: FrequencyBins) -> tuple[Floats, Floats]:
        return Fluctuator().on_bins(self.values, bins)

    def traces(self, edges: Floats, count: int, replica: int, *, mixing: Floats) -> np.ndarray:
        amplitude, rate, upper = np.exp(self.values[0]), np.exp(self.values[1]), expit(self.values[2])
        histories, steps = np.arange(count)[:, None], len(edges) - 1
        up = (histories + np.arange(_MOST_JUMPS)) % 2
        waits = -np.log1p(-_points(count // 2, replica + 100, _MOST_JUMPS)).repeat(2, axis=0)
        waits /= np.where(up, 1 - upper, upper) * rate * edges[1]
        places = np.minimum(waits.cumsum(axis=1), steps)
        whole, jumps = places.astype(int), 2 * amplitude * (1.0 - 2 * up)
        # A step holds the mean of B over it, so it changes smoothly as a jump moves.
        traces = np.zeros((len(mixing), steps + 2, count), np.float32)
        np.add.at(traces[0], (whole, histories), jumps * (1 + whole - places))
        np.add.at(traces[0], (whole + 1, histories), jumps * (places - whole))
        traces[0, 0] += 2 * amplitude * (up[:, 0] - upper)
        np.cumsum(traces[0], axis=0, out=traces[0])
        if len(mixing) > 1:
            traces[1], traces[3] = traces[0], -2 * amplitude * upper * (1 - upper)
            np.add.at(traces[2], (whole, histories), jumps * places)
            np.add.at(traces[3], (whole, histories), -jumps * (waits * (up + upper - 1)).cumsum(axis=1))
        return np.tensordot(mixing.astype(np.float32), traces, 1)[:, :steps]

    def weights(self, count: int) -> Floats:
        """Each history's weight, which is 1 on average, then the derivatives of its logarithm."""
        upper, starts_up = expit(self.values[2]), np.arange(count) % 2
        zero = np.zeros(count)
        return np.stack([2 * np.where(starts_up, upper, 1 - upper), zero, zero, starts_up - upper])


Drawn = DrawnLine | DrawnFluctuator


def drawn_parts(noise: Noise) -> list[Drawn]:
    """The fluctuators, then the lines of the dephasing. Each has three parameters."""
    parts: list[Drawn] = [
        DrawnFluctuator(noise.values[part], part)
        for part in map(noise.fluctuator_slice, range(len(noise.fluctuators)))
    ]
    for index, line in enumerate(noise.lines):
        if line.channel == DEPHASING:
            parts.append(DrawnLine(line, noise.values[noise.line_slice(index)], noise.line_slice(index)))
    return parts


def share_of(drawn: Drawn, durations: Floats, steps: Floats) -> Floats:
    """For each train, the share that is drawn and then the gradient of its logarithm. Shape (trains, 4)."""
    differences = _DIFFERENCE * np.maximum(np.abs(drawn.values), 1)
    moved = drawn.values + np.vstack([np.zeros(3), np.diag(differences)])
    shares = drawn.share(moved.T, durations[:, None], steps[:, None])
    return np.column_stack([shares[:, 0], np.log(shares[:, 1:] / shares[:, :1]) / differences])
