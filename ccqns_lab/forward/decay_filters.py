"""Filters of decay sequences in closed form, with finite cosine pulses and all harmonics.

With the mean spacing τ, x = ωτ, and the pulses at times τ·u_j, let Σ(x) = Σ_j (−1)^j e^{i·u_j·x}. Then

    iω F_z = E(x) − 2p(ω)Σ(x),    E = (−1)^N e^{iNx} − 1 + 2Σ,

where p is what a pulse's width takes from its edge. During a pulse the noise also points across z, and
that part harms the stored state if the pulse turns about the state's own axis.

A flip of π, −π, π at the pitch d has its edge times 2cos(ωd) − 1, and its part across z times 2cos(ωd) + 1.

A spin lock at the Rabi rate Ω has |F|² = T²/2 · Σ_± sinc²((ω ± Ω)T/2).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.integrate import cumulative_trapezoid
from scipy.special import sici

from ccqns_lab.control.filters import geometric_sum
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.spectra.bins import FrequencyBins

_SAMPLES_PER_FRINGE = 12
_BLOCK = 1 << 20
_XY8 = (1, 0, 1, 0, 0, 1, 0, 1)
# 1 for a pulse about the stored state's own axis, −1 for the opposite sense, and 0 for one across it.
_ALONG_STATE = {"cp": (0,), "xy": (1, 0), "xy4": (1, 0), "xy8": _XY8, "xy16": (*_XY8, *(-a for a in _XY8))}


class DecayFilters:
    """|F(ω)|² of each point, such that Gaussian noise leaves exp(−χ) with χ = (2/π)∫₀^∞ S(ω)|F(ω)|² dω."""

    def __init__(self, points: Sequence[DecayPoint]) -> None:
        self.total = np.array([point.total for point in points], dtype=float)
        self.spacing = self.total / [max(point.flips, 1) for point in points]
        self._width = np.array([point.pulse_width if point.flips else 0.0 for point in points])
        self._pitch = np.array([getattr(point, "pitch", 0.0) for point in points])
        self._rabi = np.array([point.rabi or 0.0 for point in points])
        families = defaultdict(list)
        for index, point in enumerate(points):
            if point.total > 0 and point.kind != "t1":
                families[point.flips, point.kind if point.flips != 1 else point.family].append(index)
        self._families = {key: np.array(rows) for key, rows in families.items()}
        # Lines are evaluated often, so trains of one plain pattern share a call whatever their counts.
        plain = [key for key in families if key[1] not in (*_ALONG_STATE, "uhrig", "spin_lock")]
        self._batches: list[tuple[Any, str, np.ndarray]] = [
            (*key, rows) for key, rows in self._families.items() if key not in plain
        ]
        if plain:
            rows = np.concatenate([self._families[key] for key in plain])
            self._batches.append((np.array([[points[row].flips] for row in rows]), "cpmg", rows))

    def kernel(self, bins: FrequencyBins) -> Floats:
        """K of shape (points, bins), such that χ = K @ S."""
        kernel = np.zeros((len(self.total), len(bins.widths)))
        for (pulses, family), rows in self._families.items():
            for row in rows:
                if family == "spin_lock":
                    kernel[row] = _spin_lock_weights(self._rabi[row], self.total[row], bins)
                else:
                    kernel[row] = _train_weights(
                        pulses, family, self.spacing[row], self._width[row], self._pitch[row], bins
                    )
        kernel *= 2 / np.pi
        return kernel

    def power(self, omega: Floats) -> Floats:
        """|F|² in s², shape (points, frequencies)."""
        power = np.zeros((len(self.total), len(omega)))
        for pulses, family, rows in self._batches:
            if family == "spin_lock":
                total, rabi = self.total[rows, None], self._rabi[rows, None]
                peaks = (np.sinc((omega + side * rabi) * total / (2 * np.pi)) ** 2 for side in (1, -1))
                power[rows] = total**2 / 2 * sum(peaks)
            else:
                power[rows] = sum(np.abs(part) ** 2 for part in self._amplitudes(pulses, family, rows, omega))
        return power

    def along_z(self, omega: Floats) -> Complexes:
        """F_z = ∫y_z(t) e^{iωt} dt from the train's start, shape (points, frequencies). 0 for a spin lock."""
        filters = np.zeros((len(self.total), len(omega)), complex)
        for pulses, family, rows in self._batches:
            if family != "spin_lock":
                filters[rows] = self._amplitudes(pulses, family, rows, omega)[0]
        return filters

    def _amplitudes(
        self, pulses: Any, family: str, rows: np.ndarray, omega: Floats
    ) -> tuple[Complexes, Complexes]:
        spacing, width = self.spacing[rows, None], self._width[rows, None]
        # At zero frequency the formula is 0/0, and its limit is reached well before this.
        x = np.maximum(np.abs(omega) * spacing, 1e-5 / np.maximum(pulses, 1))
        edge, along, across = _sums(pulses, family, x, finite=bool(width.any()))
        loss, tilt = _pulse_shape(x / spacing, width, self._pitch[rows, None])
        return (edge - 2 * loss * along) * spacing / (1j * x), tilt * width * across


def _spin_lock_weights(rabi: float, total: float, bins: FrequencyBins) -> Floats:
    phase = (bins.edges + np.array([[rabi], [-rabi]])) * total
    below = (sici(phase)[0] - np.sin(phase / 2) * np.sinc(phase / (2 * np.pi))).sum(axis=0)
    below[-1] = np.pi
    return total * np.maximum(np.diff(below), 0)


def _train_weights(
    pulses: int, family: str, spacing: float, width: float, pitch: float, bins: FrequencyBins
) -> Floats:
    """∫|F|² dω over each bin."""
    x, cumulatives = _cumulatives(pulses, family)
    edges = bins.edges * spacing
    outside = np.maximum(edges, x[-1])
    beyond = np.pi * max(pulses, 1) - cumulatives[0, -1]
    weights = np.diff(np.interp(edges, x, cumulatives[0]) + beyond * (1 - x[-1] / outside))
    remainder = np.pi * max(pulses, 1) - weights.sum()
    if width:
        cross, along, across = (
            np.diff(np.interp(edges, x, row) * outside / x[-1]) for row in cumulatives[1:]
        )
        loss, tilt = _pulse_shape(bins.centres, width, pitch)
        weights += 4 * loss * (loss * along - cross) / (bins.centres * spacing) ** 2
        weights += (tilt * width / spacing) ** 2 * across
        remainder *= (1 - loss[-1]) ** 2
    weights[-1] += remainder
    return np.maximum(weights, 0) * spacing


def _sums(
    pulses: Any, family: str, x: Floats, *, finite: bool = True
) -> tuple[Complexes, Complexes, Complexes]:
    """E, Σ, and the like sum across z, which only `finite` pulses need."""
    along: Complexes
    across: Complexes
    pattern = np.array(_ALONG_STATE.get(family, (1,)) * 2)
    # A pulse about the state's own axis tips z across it, on a side that every such pulse reverses.
    sides = pattern * (-1.0) ** np.cumsum(np.abs(pattern))
    if family == "uhrig":
        places = pulses * np.sin(np.pi * np.arange(1, pulses + 1) / (2 * pulses + 2)) ** 2
        blocks = np.array_split(x.ravel(), 1 + x.size * pulses // _BLOCK)
        sums = [np.exp(1j * np.outer(block, places)) @ (-1.0) ** np.arange(pulses) for block in blocks]
        along = np.asarray(np.concatenate(sums), dtype=complex).reshape(x.shape)
        across = -along
    else:
        along = np.exp(0.5j * x) * geometric_sum(x + np.pi, pulses)
        across = along if finite else np.zeros_like(along)
        if finite and family in _ALONG_STATE:
            (periods, rest), step = divmod(pulses, len(sides)), np.exp(1j * x)
            across = polyval(step, sides) * geometric_sum(len(sides) * x, periods)
            across += polyval(step, np.append(sides[:rest], 0)) * np.exp(1j * (pulses - rest) * x)
    return (-1) ** pulses * np.exp(1j * np.maximum(pulses, 1) * x) - 1 + 2 * along, along, across


@lru_cache(maxsize=32)
def _cumulatives(pulses: int, family: str) -> tuple[Floats, Floats]:
    """x, and the integrals up to it of |E|²/x², Re(E*Σ), |Σ|² and the like sum across z."""
    size = 2 * _SAMPLES_PER_FRINGE * max(pulses, 16)
    # Each period of 4π holds two odd harmonics. Even spacings repeat exactly, and Uhrig's must be computed.
    periods = int(
        np.clip(200_000 // max(pulses, 1) ** 2 if family == "uhrig" else 8192 // max(pulses, 1), 2, 16)
    )
    x = 4 * np.pi / size * np.arange(size * periods, dtype=np.float64)
    edge, along, across = _sums(pulses, family, x if family == "uhrig" else x[:size])
    terms = np.stack([np.abs(edge) ** 2, (edge.conj() * along).real, np.abs(along) ** 2, np.abs(across) ** 2])
    terms = np.tile(terms, len(x) // len(edge))
    terms[0, 1:] /= x[1:] ** 2
    terms[0, 0] = float(pulses == 0)
    return x, cumulative_trapezoid(terms, x, initial=0)


def _pulse_shape(omega: Floats, width: Floats | float, pitch: Floats | float) -> tuple[Floats, Floats]:
    """p, and the transform of sin φ over the width, of a cosine π pulse, or with a `pitch` of π, −π, π."""
    table, *columns = _pulse_table()
    loss, tilt = (np.interp(omega * width, table, column) for column in columns)
    if not np.any(pitch):
        return loss, tilt
    beside = 2 * np.cos(omega * pitch)
    return 1 - (1 - loss) * (beside - 1), tilt * (1 + beside * (pitch > 0))


@cache
def _pulse_table() -> tuple[Floats, Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(96)
    time, weights = nodes / 2, weights / 2
    angle = np.pi * (time + 0.5) + np.sin(2 * np.pi * time) / 2
    rate = np.pi * (1 + np.cos(2 * np.pi * time))
    advance = np.append(0, np.geomspace(1e-4, 150, 2000))
    waves = np.cos(np.outer(advance, time))
    return advance, (1 - waves) @ (weights * rate * np.sin(angle) / 2), waves @ (weights * np.sin(angle))
