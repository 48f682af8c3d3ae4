"""The components that tie two qubits, whose spectral matrix is positive semidefinite by construction.

S₀₁(ω) = ∫ e^{−iωτ} ⟨B₀(τ)B₁(0)⟩ dτ is a sum over the background and the lines. Each adds γ·√(S₀₀·S₁₁) of its
own two spectra, with a complex coherence |γ| < 1. So each adds a positive semidefinite matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import spherical_jn

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.lines import PARAMETERS, SpectralLine
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.priors import LOG_STEP, Prior

QUBITS = (Channel("z0", (0.0, 0.0, 1.0)), Channel("z1", (0.0, 0.0, 1.0)))
BOTH = Channel("z01", (0.0, 0.0, 1.0))
"""The channel of noise that each qubit feels."""

MATRIX = (*QUBITS, BOTH, Channel("z01_quadrature", None))
"""What stands for S₀₀, S₁₁, Re S₀₁ and Im S₀₁ where a channel is asked for."""

PAIR_STATIC_PARAMETERS = (
    *STATIC_PARAMETERS,
    *(f"qubit1.{name}" for name in STATIC_PARAMETERS),
    "zz",
    "static_covariance",
)
"""The first values of a pair's noise: each qubit's static parameters, the ζ of H = ζ·σzσz/4 in rad/s, and the
covariance of their quasi-static noise."""

SHARING = ("balance", "re_coherence", "im_coherence")
"""What a line on `BOTH` has besides its `PARAMETERS`. The qubits feel its weight times exp(±balance)."""

# A coherence is u/(1 + |u|ᵖ)^(1/p) of a free complex u. It is u to 2% up to 0.8, and 0.995 at 1.5.
_SATURATION = 8
_COHERENCE_STD, _COHERENCE_STEP, _BALANCE_STD = 0.8, 0.5, 1.0
_LENGTHS, _AMPLITUDES, _ROUGHNESS = (0.35, 0.8, 2.0), (0.02, 0.07, 0.2, 0.6), 1e-3
# The priors on the delay, in radians at the top of the band.
_DELAY_PHASES = np.array([0.3, 3.0, 30.0])
_CORRELATING = ("delay", "re_coherence", "im_coherence", "static_covariance")

Density = Callable[[Component, Floats], tuple[Floats, Floats]]


def saturated(free: np.ndarray) -> tuple[Complexes, Complexes, Complexes]:
    """The coherence, and its derivatives by the real and the imaginary part of its free value."""
    size = np.abs(free)
    scale = (1 + size**_SATURATION) ** (-1 / _SATURATION)
    bend = -free * size ** (_SATURATION - 2) * scale ** (_SATURATION + 1)
    return free * scale, scale + bend * free.real, 1j * scale + bend * free.imag


class PairStaticParameters(Component):
    """The static parameters that a second qubit brings. The likelihood has their priors."""

    channel, rank, names = None, 0, PAIR_STATIC_PARAMETERS[len(STATIC_PARAMETERS) :]


@dataclass(frozen=True, eq=False)
class SharedBackground(Component):
    """A delay d, and the coherence of the two backgrounds at their spline's nodes.

    The coherence is counted from the phase ωd, which noise has that reaches qubit 1 later by d.

    Attributes:
        top: The end of the band, in rad/s.
    """

    spline: Spline
    top: float
    channel, rank = BOTH, 2

    @property
    def names(self) -> tuple[str, ...]:
        return ("delay", *self.nodes("re"), *self.nodes("im"))

    def nodes(self, part: str) -> tuple[str, ...]:
        """The names of the real or the imaginary part's values."""
        return tuple(f"{part}_coherence{index}" for index in range(len(self.spline.nodes)))

    def priors(self) -> Iterator[Prior]:
        stds = _DELAY_PHASES / self.top
        yield Prior.mixture(["delay"], 0.0, stds**2, 1 / len(stds), step=1 / self.top, first=2)
        for part in ("re", "im"):
            yield replace(_coherence_family(self.spline, self.top), names=self.nodes(part))


class SharedSpectralLine(SpectralLine):
    """A line on `BOTH`. Its spectrum is the geometric mean of the two that the qubits feel."""

    names = (*PARAMETERS, *SHARING)

    def priors(self) -> tuple[Prior, ...]:
        balance = Prior.mixture(SHARING[:1], 0.0, _BALANCE_STD**2, 1.0, step=LOG_STEP)
        coherence = Prior.mixture(SHARING[1:], 0.0, _COHERENCE_STD**2 * np.eye(2), 1.0, step=_COHERENCE_STEP)
        return (*super().priors(), balance, coherence)


def independent(noise: Noise) -> Noise:
    """With the same spectra on each qubit, and S₀₁ held at 0."""
    own = [name.rpartition(".")[2] for name in noise.names]
    places = [index for index, name in enumerate(own) if name.startswith(_CORRELATING)]
    return replace(
        noise.with_values(places, 0.0), held=noise.held | {*_CORRELATING, *(own[k] for k in places)}
    )


def correlated(noise: Noise) -> Noise:
    """With S₀₁ free again."""
    return replace(noise, held=frozenset(name for name in noise.held if not name.startswith(_CORRELATING)))


def of_qubit(noise: Noise, qubit: int) -> tuple[Noise, Floats]:
    """One qubit's own noise, and the matrix that takes the pair's `values` to its."""
    unit, lines = np.eye(len(noise.values)), list[Component]()
    rows = [
        unit[len(STATIC_PARAMETERS) * qubit :][: len(STATIC_PARAMETERS)],
        unit[noise.background_slice(qubit)],
    ]
    for index, line in enumerate(noise.lines):
        if line.channel in (QUBITS[qubit], BOTH):
            lines.append(SpectralLine(line.shape, slot=len(lines)))
            rows.append(unit[part := noise.line_slice(index)].copy())
            if line.channel == BOTH:
                rows[-1][2, part.stop] = 1 - 2 * qubit
    matrix = np.vstack(rows)
    return Noise(matrix @ noise.values, (Background(noise.backgrounds[qubit].spline), *lines)), matrix


def matrix_on_bins(noise: Noise, bins: FrequencyBins) -> tuple[Floats, Floats]:
    """S₀₀, S₁₁, Re S₀₁ and Im S₀₁ in 1/s, shape (4, bins), and their Jacobian in the noise's values."""
    if (key := (bins, MATRIX)) not in noise.cache:
        noise.cache[key] = _matrix(noise, bins.centres, lambda own, at: own.on_bins(at, bins), bins.widths)
    return noise.cache[key]


def matrix_at(noise: Noise, omega: Floats) -> tuple[Floats, Floats]:
    """The same at frequencies from 0 up, in rad/s."""

    def density(component: Component, values: Floats) -> tuple[Floats, Floats]:
        if isinstance(component, Background):
            value = np.exp((basis := component.spline.basis(omega)) @ values)
            return value, value[:, None] * basis
        causal, by_values = component.causal(values, omega)
        return causal.real, by_values.real

    return _matrix(noise, omega, density)


def _matrix(
    noise: Noise, omega: Floats, density: Density, widths: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    own, by_own = np.zeros((2, len(omega))), np.zeros((2, len(omega), len(noise.values)))
    for qubit, background in enumerate(noise.backgrounds):
        own[qubit], by_own[qubit][:, noise.parts[background]] = density(
            background, noise.values_of(background)
        )
    (shared,) = noise.all(SharedBackground)
    at_delay, basis = noise.parts[shared].start, shared.spline.basis(omega)
    delay, (real, imaginary) = noise.values[at_delay], np.split(np.r_[noise.parts[shared]][1:], 2)
    coherence, *slopes = saturated(basis @ noise.values[real] + 1j * (basis @ noise.values[imaginary]))
    # The phase winds many times across a wide bin. Its value at the centre would seem to pin the delay.
    centred, half_turn = np.sqrt(own[0]) * np.sqrt(own[1]) * np.exp(1j * omega * delay), widths * delay / 2
    full = centred * np.sinc(half_turn / np.pi)
    cross, by_cross = full * coherence, np.zeros(by_own.shape[1:], dtype=complex)
    for qubit, (nodes, slope) in enumerate(zip((real, imaginary), slopes, strict=True)):
        by_cross[:, noise.background_slice(qubit)] = cross[:, None] / 2 * basis
        by_cross[:, nodes] = (full * slope)[:, None] * basis
    by_width = np.sign(delay) * widths / 2 * spherical_jn(1, np.abs(half_turn))
    by_cross[:, at_delay] = 1j * omega * cross - centred * coherence * by_width

    for index, line in enumerate(noise.lines):
        value, jacobian = density(line, noise.values[part := noise.line_slice(index)])
        if line.channel != BOTH:
            own[qubit := QUBITS.index(line.channel)] += value
            by_own[qubit][:, part] = jacobian
            continue
        balance, *free = noise.values_of(line)[len(PARAMETERS) :]
        for qubit, sign in enumerate((1, -1)):
            share = np.exp(sign * balance)
            own[qubit] += share * value
            by_own[qubit][:, part], by_own[qubit][:, part.stop] = share * jacobian, sign * share * value
        # A line has its own phase at its centre, so that it does not tie down the delay.
        offset = omega - noise.values[part.start]
        turn, (coherence, *slopes) = np.exp(1j * offset * delay), saturated(np.array(complex(*free)))
        cross += (added := coherence * turn * value)
        by_cross[:, part] = (coherence * turn)[:, None] * jacobian
        by_cross[:, part.start] -= 1j * delay * added
        by_cross[:, part.stop + 1 : part.stop + 3] = np.outer(turn * value, slopes)
        by_cross[:, at_delay] += 1j * offset * added
    # Im S₀₁ is odd.
    odd = np.tanh(4 * omega / shared.spline.scale)
    return (
        np.vstack([own, cross.real, odd * cross.imag]),
        np.stack([*by_own, by_cross.real, odd[:, None] * by_cross.imag]),
    )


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
