"""The noise model of two qubits, whose spectral matrix is positive semidefinite by construction.

S₀₁(ω) = ∫ e^{−iωτ} ⟨B₀(τ)B₁(0)⟩ dτ is a sum over the background and the lines. Each adds γ·√(S₀₀·S₁₁) of its
own two spectra, with a complex coherence |γ| < 1. So each adds a positive semidefinite matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy.special import spherical_jn

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.background import LOG_STEP, Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import PARAMETERS, SpectralLine
from ccqns_lab.spectra.noise import STATICS, Noise
from ccqns_lab.spectra.priors import Prior

QUBITS = (Channel("z0", (0.0, 0.0, 1.0)), Channel("z1", (0.0, 0.0, 1.0)))
BOTH = Channel("z01", (0.0, 0.0, 1.0))
"""The channel of a line that each qubit feels."""

PAIR_STATICS = (*STATICS[:3], *(f"qubit1.{name}" for name in STATICS[:3]), "zz")
"""Qubit 0's static terms, qubit 1's, and the ζ of H = ζ·σzσz/4 in rad/s."""

SHARING = ("balance", "re_coherence", "im_coherence")
"""What a line on `BOTH` has besides its `PARAMETERS`. The qubits feel its weight times exp(±balance)."""

# A coherence is u/(1 + |u|ᵖ)^(1/p) of a free complex u. It is u to 2% up to 0.8, and 0.995 at 1.5.
_SATURATION = 8
_COHERENCE_STD, _COHERENCE_STEP, _BALANCE_STD = 0.8, 0.5, 1.0
_LENGTHS, _AMPLITUDES, _ROUGHNESS = (0.35, 0.8, 2.0), (0.02, 0.07, 0.2, 0.6), 1e-3
# The priors on the delay, in radians at the top of the band.
_DELAY_PHASES = np.array([0.3, 3.0, 30.0])

Density = Callable[[Background | SpectralLine, Floats], tuple[Floats, Floats]]


def saturated(free: np.ndarray) -> tuple[Complexes, Complexes, Complexes]:
    """The coherence, and its derivatives by the real and the imaginary part of its free value."""
    size = np.abs(free)
    scale = (1 + size**_SATURATION) ** (-1 / _SATURATION)
    bend = -free * size ** (_SATURATION - 2) * scale ** (_SATURATION + 1)
    return free * scale, scale + bend * free.real, 1j * scale + bend * free.imag


@dataclass(frozen=True, eq=False, kw_only=True)
class PairNoise(Noise):
    """A background on each of the `QUBITS`, and lines on either or on `BOTH`.

    Between the backgrounds and the lines, `values` holds qubit 1's static terms, ζ, a delay d, the
    backgrounds' coherence at the spline's nodes, and each line's `SHARING`. The coherence is counted from
    the phase ωd, which noise has that reaches qubit 1 later by d.

    Attributes:
        pair_priors: On qubit 1's static terms and on ζ.
        top: The end of the band, in rad/s.
        correlated: Whether S₀₁ is fitted. Otherwise it is held at 0.
        delayed: Whether d is fitted.
    """

    pair_priors: tuple[Prior, ...]
    top: float
    correlated: bool = False
    delayed: bool = False

    @classmethod
    def white(
        cls, levels: Floats, bins: FrequencyBins, spline: Spline, pair_priors: tuple[Prior, ...]
    ) -> PairNoise:
        """Independent qubits without static terms."""
        backgrounds = tuple(
            Background(spline, channel, level, bins.top / 3, stiff=True)
            for channel, level in zip(QUBITS, levels.tolist(), strict=True)
        )
        nodes = np.repeat(np.log(levels), len(spline.nodes))
        values = np.concatenate([np.zeros(len(STATICS)), nodes, np.zeros(5 + len(nodes))])
        return cls(values, backgrounds, pair_priors=pair_priors, top=bins.top)

    @cached_property
    def names(self) -> tuple[str, ...]:
        usual, first = Noise(self.values, self.backgrounds, self.lines).names, self._first
        nodes = (f"{part}_coherence{k}" for part in ("re", "im") for k in range(len(self.spline.nodes)))
        sharing = (f"line{index}.{name}" for index in range(len(self.lines)) for name in SHARING)
        return (*usual[:first], *PAIR_STATICS[3:], "delay", *nodes, *sharing, *usual[first:])

    @property
    def spline(self) -> Spline:
        return self.backgrounds[0].spline

    @property
    def static_indices(self) -> np.ndarray:
        """Where `values` holds the `PAIR_STATICS`."""
        return np.r_[:3, self._first : self._first + 4]

    @property
    def pair_statics(self) -> Floats:
        return self.values[self.static_indices]

    @property
    def delay_index(self) -> int:
        return self._first + 4

    def coherence_slice(self, part: int) -> slice:
        """The nodes of the real (0) or the imaginary (1) part."""
        first = self.delay_index + 1 + part * len(self.spline.nodes)
        return slice(first, first + len(self.spline.nodes))

    def sharing_slice(self, index: int) -> slice:
        first = self.coherence_slice(1).stop + len(SHARING) * index
        return slice(first, first + len(SHARING))

    def with_values(self, places: int | slice | np.ndarray, values: float | Floats) -> PairNoise:
        changed = self.values.copy()
        changed[places] = values
        return replace(self, values=changed)

    def independent(self) -> PairNoise:
        """With the same spectra on each qubit, and S₀₁ held at 0."""
        values = self.values.copy()
        values[self.delay_index : self.coherence_slice(1).stop] = 0
        for index in range(len(self.lines)):
            values[self.sharing_slice(index)][1:] = 0
        return replace(self, values=values, correlated=False, delayed=False)

    def with_line(self, line: SpectralLine, values: Floats, index: int | None = None) -> PairNoise:
        """`values` are the line's `PARAMETERS`, and may go on with its `SHARING`."""
        own, sharing = np.split(np.pad(values, (0, 6 - len(values))), [len(PARAMETERS)])
        if index is not None:
            changed = self.with_values(self.line_slice(index), own)
            changed = changed.with_values(self.sharing_slice(index), sharing)
            return replace(changed, lines=(*self.lines[:index], line, *self.lines[index + 1 :]))
        joined = np.append(np.insert(self.values, self.line_slice(0).start, sharing), own)
        return replace(self, values=joined, lines=(*self.lines, line))

    def without_lines(self, indices: Collection[int]) -> PairNoise:
        kept = np.ones(len(self.values), dtype=bool)
        for index in indices:
            kept[self.line_slice(index)] = kept[self.sharing_slice(index)] = False
        lines = tuple(line for index, line in enumerate(self.lines) if index not in indices)
        return replace(self, values=self.values[kept], lines=lines)

    def other_priors(self) -> Iterator[tuple[int, Prior]]:
        yield from ((self.names.index(each.names[0]), each) for each in self.pair_priors)
        if self.delayed:
            stds = _DELAY_PHASES / self.top
            delay = Prior.mixture(["delay"], 0.0, stds**2, 1 / len(stds), step=1 / self.top, first=2)
            yield self.delay_index, delay
        for part in range(2 * self.correlated):
            nodes = self.coherence_slice(part)
            yield nodes.start, replace(_coherence_family(self.spline, self.top), names=self.names[nodes])
        for index, line in enumerate(self.lines):
            if line.channel == BOTH:
                first, count = self.sharing_slice(index).start, 3 if self.correlated else 1
                stds = np.array([_BALANCE_STD, _COHERENCE_STD, _COHERENCE_STD][:count])
                steps = [LOG_STEP, _COHERENCE_STEP, _COHERENCE_STEP][:count]
                names = self.names[first : first + count]
                yield first, Prior.mixture(names, 0.0, np.diag(stds**2), 1.0, step=steps)

    def qubit(self, qubit: int) -> tuple[Noise, Floats]:
        """One qubit's own noise, and the matrix that takes these `values` to its."""
        unit = np.eye(len(self.values))
        rows = [unit[self.static_indices[3 * qubit : 3 * qubit + 3]], 0 * unit[:1]]
        rows.append(unit[self.background_slice(qubit)])
        for index in (felt := self.lines_on(qubit)):
            rows.append(unit[self.line_slice(index)].copy())
            rows[-1][2, self.sharing_slice(index).start] = 1 - 2 * qubit
        matrix = np.vstack(rows)
        lines = tuple(SpectralLine(self.lines[index].shape, slot=slot) for slot, index in enumerate(felt))
        return Noise(matrix @ self.values, (Background(self.spline),), lines), matrix

    def lines_on(self, qubit: int) -> list[int]:
        return [index for index, line in enumerate(self.lines) if line.channel in (QUBITS[qubit], BOTH)]

    def matrix_on_bins(self, bins: FrequencyBins) -> tuple[Floats, Floats]:
        """S₀₀, S₁₁, Re S₀₁ and Im S₀₁ in 1/s, shape (4, bins), and their Jacobian in `values`."""
        if (key := (bins,)) not in self._on_bins:
            self._on_bins[key] = self._matrix(
                bins.centres, lambda part, values: part.on_bins(values, bins), bins.widths
            )
        return self._on_bins[key]

    def matrix_at(self, omega: Floats) -> tuple[Floats, Floats]:
        """The same at frequencies from 0 up, in rad/s."""

        def density(part: Background | SpectralLine, values: Floats) -> tuple[Floats, Floats]:
            if isinstance(part, SpectralLine):
                causal, by_values = part.causal(values, omega)
                return causal.real, by_values.real
            value = np.exp((basis := part.spline.basis(omega)) @ values)
            return value, value[:, None] * basis

        return self._matrix(omega, density)

    def _matrix(self, omega: Floats, density: Density, widths: Floats | float = 0.0) -> tuple[Floats, Floats]:
        own, by_own = np.zeros((2, len(omega))), np.zeros((2, len(omega), len(self.values)))
        for qubit, background in enumerate(self.backgrounds):
            part = self.background_slice(qubit)
            own[qubit], by_own[qubit][:, part] = density(background, self.values[part])
        delay, basis = self.values[self.delay_index], self.spline.basis(omega)
        real, imaginary = self.coherence_slice(0), self.coherence_slice(1)
        coherence, *slopes = saturated(basis @ self.values[real] + 1j * (basis @ self.values[imaginary]))
        # The phase winds many times across a wide bin. Its value at the centre would seem to pin the delay.
        centred, half_turn = (
            np.sqrt(own[0]) * np.sqrt(own[1]) * np.exp(1j * omega * delay),
            widths * delay / 2,
        )
        full = centred * np.sinc(half_turn / np.pi)
        cross, by_cross = full * coherence, np.zeros(by_own.shape[1:], dtype=complex)
        for qubit, (part, slope) in enumerate(zip((real, imaginary), slopes, strict=True)):
            by_cross[:, self.background_slice(qubit)] = cross[:, None] / 2 * basis
            by_cross[:, part] = (full * slope)[:, None] * basis
        by_width = np.sign(delay) * widths / 2 * spherical_jn(1, np.abs(half_turn))
        by_cross[:, self.delay_index] = 1j * omega * cross - centred * coherence * by_width

        for index, line in enumerate(self.lines):
            part, sharing = self.line_slice(index), self.sharing_slice(index)
            (value, jacobian), (balance, *free) = density(line, self.values[part]), self.values[sharing]
            for qubit, sign in enumerate((1, -1)):
                if line.channel in (QUBITS[qubit], BOTH):
                    share = np.exp(sign * balance)
                    own[qubit] += share * value
                    by_own[qubit][:, part] = share * jacobian
                    by_own[qubit][:, sharing.start] = sign * share * value
            if line.channel == BOTH:
                # A line has its own phase at its centre, so that it does not tie down the delay.
                offset = omega - self.values[part.start]
                turn, (coherence, *slopes) = np.exp(1j * offset * delay), saturated(np.array(complex(*free)))
                cross += (added := coherence * turn * value)
                by_cross[:, part] = (coherence * turn)[:, None] * jacobian
                by_cross[:, part.start] -= 1j * delay * added
                by_cross[:, sharing.start + 1 : sharing.stop] = np.outer(turn * value, slopes)
                by_cross[:, self.delay_index] += 1j * offset * added
        # Im S₀₁ is odd.
        odd = np.tanh(4 * omega / self.spline.scale)
        return (
            np.vstack([own, cross.real, odd * cross.imag]),
            np.stack([*by_own, by_cross.real, odd[:, None] * by_cross.imag]),
        )

    @property
    def _first(self) -> int:
        return self.background_slice(1).stop


@lru_cache(maxsize=8)
def _coherence_family(spline: Spline, top: float) -> Prior:
    """A constant, of full size or next to none, plus Matérn-5/2 processes in log(1 + ω/corner)."""
    covariances = []
    for constant, corner, length, amplitude in product(
        (_COHERENCE_STD, _AMPLITUDES[0]), (top / 3, top / 30), _LENGTHS, _AMPLITUDES
    ):
        place = np.log1p(spline.omega / corner)
        gap = np.sqrt(5) * np.abs(place[:, None] - place) / length
        matern = (1 + gap + gap**2 / 3) * np.exp(-gap)
        covariances.append(constant**2 + amplitude**2 * matern + _ROUGHNESS**2 * np.eye(len(place)))
    names, first = [""] * len(spline.nodes), len(_AMPLITUDES) + 2
    return Prior.mixture(names, 0.0, covariances, 1 / len(covariances), step=_COHERENCE_STEP, first=first)
