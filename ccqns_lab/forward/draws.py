"""Quasi-random realisations of noise that keeps its phase over a train: narrow lines and fluctuators.

No series holds for such noise once it is strong. Under a spin lock, say, a line shifts the Rabi rate by an
amount that is distributed exponentially, so the signal falls as 1/T. A share of each component is therefore
drawn and propagated exactly. The rest of its spectrum stays in the cumulants.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, factorial
from scipy.stats import qmc

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise

_MOST_LINES, _KEPT = 16, 8
# The share of a fluctuator's realisations with 0, 1, 2, … jumps.
_JUMP_SHARES = np.array([12, 24, 10, 6, 4, 3, 2, 1, 1, 1]) / 64
# Past this phase a step, and this many switching times a train, the drawn share fades out.
_LARGEST_PHASE, _MOST_SWITCHES = 1.5, 6.0
_DIFFERENCE = 1e-6


class Traces(NamedTuple):
    """B in each step of each realisation is a·`first` + b·`second`, and so are its three derivatives.

    The shapes are (4, steps, 2) for a and b, (1 or steps, realisations), and (realisations,).
    """

    coefficients: Floats
    first: np.ndarray
    second: np.ndarray


@lru_cache(maxsize=32)
def _points(count: int, replica: int, dimensions: int) -> Floats:
    return qmc.Sobol(dimensions, seed=replica).random_base2(int(np.ceil(np.log2(count))))[:count]


@lru_cache(maxsize=64)
def _phasors(count: int, replica: int, slot: int, *, steady: bool) -> Floats:
    """The two quadratures of a line of unit variance, shape (2, count)."""
    phase, power = _points(count, replica, 2 * _MOST_LINES).T.reshape(-1, 2, count)[slot % _MOST_LINES]
    power = np.ones(count) if steady else -np.log1p(-power)
    quadratures = np.stack([np.cos(2 * np.pi * phase), np.sin(2 * np.pi * phase)])
    return (np.sqrt(2 * power / power.mean()) * quadratures).astype(np.float32)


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

    def traces(self, edges: Floats, count: int, replica: int) -> Traces:
        center, times = self.values[0], (edges[1:] + edges[:-1] - edges[-1]) / 2
        phasors = _phasors(count, replica, self.line.slot, steady=self.line.shape == "tone")
        # Single precision is ten times as fast, and all that the propagation keeps.
        phases, wave = (center * times).astype(np.float32), np.empty(len(times), complex)
        wave.real, wave.imag = np.cos(phases), np.sin(phases)
        wave *= np.sqrt(np.exp(self.values[2]) / np.pi)
        waves = np.stack([wave, 1j * times * wave, 0 * wave, wave / 2])
        return Traces(waves.view(float).reshape(4, -1, 2), phasors[:1], phasors[1])

    def weights(self, duration: float, count: int, replica: int) -> Floats:
        return np.array([[1.0], [0.0], [0.0], [0.0]])


@dataclass(frozen=True, eq=False)
class DrawnFluctuator:
    """Realisations with fixed jumps, weighed by their probability, which is smooth in the rates."""

    values: Floats
    part: slice

    def share(self, values: Floats, duration: Floats, step: Floats) -> Floats:
        return 1 / (1 + (np.exp(values[1]) * duration / _MOST_SWITCHES) ** 4)

    def on_bins(self, bins: FrequencyBins) -> tuple[Floats, Floats]:
        return Fluctuator().on_bins(self.values, bins)

    def traces(self, edges: Floats, count: int, replica: int) -> Traces:
        amplitude, upper, steps = np.exp(self.values[0]), expit(self.values[2]), len(edges) - 1
        # B and its derivatives are all linear in the share of a step that is spent on the upper level.
        terms = 2 * amplitude * np.array([[1, -upper], [1, -upper], [0, 0], [0, -upper * (1 - upper)]])
        up = _jumps(count, replica).time_up(steps)
        return Traces(terms[:, None].repeat(steps, axis=1), up, np.ones(count, np.float32))

    def weights(self, duration: float, count: int, replica: int) -> Floats:
        """Each realisation's weight, which is 1 on average, then the derivatives of its logarithm."""
        exposure, upper, drawn = (
            np.exp(self.values[1]) * duration,
            expit(self.values[2]),
            _jumps(count, replica),
        )
        # It starts up with the probability p, leaves that level at the rate γ(1 − p), and the other at γp.
        ups = drawn.starts_up + (drawn.jumps + 1 - drawn.starts_up) // 2
        time_up = drawn.time_up(1)[0].astype(float)
        waiting = exposure * (time_up * (1 - upper) + (1 - time_up) * upper)
        odds = upper**ups * (1 - upper) ** (drawn.jumps + 1 - ups) * exposure**drawn.jumps * np.exp(-waiting)
        weights = odds / drawn.density
        by_logit = ups - (drawn.jumps + 1) * upper - exposure * upper * (1 - upper) * (1 - 2 * time_up)
        by_log = np.stack([0 * odds, drawn.jumps - waiting, by_logit])
        return np.vstack([weights / weights.mean(), by_log - (by_log @ weights / weights.sum())[:, None]])


@dataclass(frozen=True, eq=False)
class _Jumps:
    """Realisations over a unit of time. `density` is that with which each was drawn."""

    starts_up: np.ndarray
    jumps: np.ndarray
    times: Floats
    density: Floats
    _by_steps: dict[int, np.ndarray] = field(default_factory=dict)

    def time_up(self, steps: int) -> np.ndarray:
        """The share of each step that is spent on the upper level, shape (steps, realisations)."""
        if (found := self._by_steps.get(steps)) is None:
            realisations, places = np.arange(len(self.jumps))[:, None], self.times * steps
            whole, signs = (
                places.astype(int),
                1 - 2 * ((self.starts_up[:, None] + np.arange(len(places.T))) % 2),
            )
            changes = np.zeros((steps + 2, len(self.jumps)), np.float32)
            np.add.at(changes, (whole, realisations), signs * (1 + whole - places))
            np.add.at(changes, (whole + 1, realisations), signs * (places - whole))
            found = self.starts_up.astype(np.float32) + np.cumsum(changes[:steps], axis=0)
            if len(self._by_steps) < _KEPT:
                self._by_steps[steps] = found
        return found


@lru_cache(maxsize=6)
def _jumps(count: int, replica: int) -> _Jumps:
    """In pairs, of which one starts on each level."""
    points = _points(count // 2, replica + 100, len(_JUMP_SHARES)).repeat(2, axis=0)
    jumps = np.minimum(np.cumsum(_JUMP_SHARES).searchsorted(points[:, 0]), len(_JUMP_SHARES) - 1)
    times = np.sort(np.where(np.arange(len(_JUMP_SHARES) - 1) < jumps[:, None], points[:, 1:], 1.0), axis=1)
    return _Jumps(np.arange(count) % 2, jumps, times, np.bincount(jumps)[jumps] * factorial(jumps))


Drawn = DrawnLine | DrawnFluctuator


def drawn_parts(noise: Noise) -> list[Drawn]:
    """The fluctuators, then the lines of the dephasing. Each has three parameters."""
    parts: list[Drawn] = [
        DrawnFluctuator(noise.values_of(own), noise.parts[own]) for own in noise.all(Fluctuator)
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
