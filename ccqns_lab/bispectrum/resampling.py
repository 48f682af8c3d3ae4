"""Sequences for points of S̃_xzz between the comb's, and the values that they give there."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.arrays import Complexes, Floats
from ccqns_lab.bispectrum.projections import Grid, project, triad_weights
from ccqns_lab.control.filters import cycle_filter
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.comb import Signals
from ccqns_lab.cumulants.regression import Posterior
from ccqns_lab.design.bispectrum_families import Slots

_CANDIDATES = 3000
# A train probes a point if it has this share of the signal that a static filter has at the origin.
_PROBING = 0.05


def probing_sequences(
    names: Sequence[str],
    triad: Floats,
    stretch: int,
    like: PulseSequence,
    harmonics: int,
    limits: DriveLimits,
) -> list[PulseSequence]:
    """Trains as long as `like`, of a cycle `stretch` times its own, with the most signal at one point.

    Args:
        triad: (k1, k2, k3) in harmonics of `like`.
    """
    slots = Slots.within(like.cycle * stretch, (harmonics - 1) * stretch + 1, limits)
    edges, samples = np.linspace(0, 1, len(slots.starts) + 1), 2 * len(slots.starts)
    generator = np.random.default_rng(0)
    # A single tone is even in time and blind to the imaginary part, so overtones are added.
    tones = np.exp(2j * np.pi * stretch * np.outer(np.append(triad, 2 * triad), edges))
    angles = (generator.normal(size=(_CANDIDATES, 12)).view(complex) * np.repeat([0.7, 0.3], 3) @ tones).real
    angles *= np.minimum(slots.max_area / np.abs(np.diff(angles)).max(axis=1, keepdims=True), 1)
    phi = angles @ slots.angle_matrix(samples)
    waves = np.exp(2j * np.pi * stretch * np.outer(np.arange(samples) + 0.5, triad) / samples)
    rows = _rows(np.stack([-np.sin(phi), 0 * phi, np.cos(phi)], axis=1) @ waves / samples)
    information = np.einsum("csi,csj->sij", rows, rows)
    chosen: list[int] = []
    for _ in names:
        gain = np.linalg.det(information[chosen].sum(axis=0) + information)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    repetitions = max(round(like.repetitions / stretch), 2)
    return [
        slots.sequence(name, angles[index], repetitions) for name, index in zip(names, chosen, strict=True)
    ]


def sample_between(
    signals: Signals, triad: Floats, grid: Grid, basis: LagBasis, posterior: Posterior
) -> tuple[Floats, Floats] | None:
    """The comb's (Re, Im) of S̃_xzz at this point and their standard errors, or None if no train probes it.

    At all other frequencies the continuous fit stands in for the spectrum.
    """
    omega = triad * grid.fundamental
    teeth = np.array([omega / each.fundamental for each in signals.sequences])
    rows = _rows(np.stack([cycle_filter(each, omega) / each.cycle for each in signals.sequences]))
    probing = (np.abs(teeth - teeth.round()).max(axis=1) < 0.01) & (
        np.linalg.norm(rows, axis=(0, 2)) > 2 * _PROBING
    )
    if not probing.any():
        return None
    signals = signals.select(probing)
    matrix = np.vstack(rows[:, probing] * np.array([[each.duration] for each in signals.sequences]))
    point = point_readout(omega, basis)
    others, uncertain = posterior.read(np.concatenate(signals.exact) - matrix @ point)
    whitener = np.linalg.inv(
        np.linalg.cholesky(signals.full_covariance * posterior.inflation + np.diag(uncertain**2))
    )
    solver = np.linalg.pinv(whitener @ matrix)
    return solver @ whitener @ (signals.values.ravel() - others), np.linalg.norm(solver, axis=1)


def point_readout(omega: Floats, basis: LagBasis) -> Floats:
    """Takes the cumulant's basis coefficients to (Re, Im) of S̃_xzz at one point."""
    row = project("xzz", basis.spectrum, basis.spectrum, omega[None, :2])
    return np.vstack([row.real, row.imag])


def _rows(filters: Complexes) -> Floats:
    """Each channel's rate for a unit of Re and of Im S̃_xzz, shape (2, trains, 2). The orbit has 4 points."""
    weights = 4 * triad_weights("xzz", *np.split(filters, 3, axis=-1))
    return np.concatenate([weights.real, -weights.imag], axis=-1)
