"""What a noise model needs from each of its components."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.theory.kramers_kronig import hilbert_matrix

_BLOCK = 500
# Components are smooth in their parameters, so a step this small gives a slope to six digits.
_DIFFERENCE = 1e-6


class Component:
    """One source of noise. Each method takes its parameters' `values`, and gives a Jacobian in them too.

    Attributes:
        name: As a source of error in budgets.
        channel: What it acts on. None if it has no spectrum.
        rank: Components stand in rising order of this, which fixes the order of stored parameters.
        is_numbered: Whether a model may hold several, whose parameters are then named as `line0.center`.
        is_gaussian: If not, `exact_coherence` replaces exp(−χ) under evenly spaced π pulses.
    """

    name = "component"
    channel: Channel | CrossChannel | None = DEPHASING
    rank = 3
    is_numbered = False

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return ()

    @property
    def knees(self) -> tuple[float, ...]:
        """Where the background must be free to level off, lest this component stand in for its floor."""
        return ()

    def priors(self) -> Iterable[Prior]:
        """Each covers a run of the `names`. A parameter that none covers is held."""
        return ()

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        """The mean of Re S̃⁽⁺⁾ on each bin, in 1/s."""
        raise NotImplementedError

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        """The complex S̃⁽⁺⁾ in 1/s, at frequencies in rad/s."""
        raise NotImplementedError

    def exact_coherence(self, values: Floats, pulses: np.ndarray, total: Floats) -> Floats:
        """The coherence that it leaves after CPMG trains of ideal π pulses. It has no Jacobian."""
        raise NotImplementedError

    def under_drive(self, values: Floats, omega: Floats) -> Floats | None:
        """If it is not Gaussian, the spectrum that a spin lock reads. It also corrects for pulse widths."""
        return None


def with_slopes(function: Callable[[Floats], Floats], values: Floats) -> tuple[Floats, Floats]:
    """A function of parameters of order 1, and its Jacobian by finite differences."""
    here = function(values)
    slopes = [(function(values + step) - here) / _DIFFERENCE for step in _DIFFERENCE * np.eye(len(values))]
    return here, np.reshape(slopes, (len(values), len(here))).T


def dispersive_part(grid: Floats, spectra: Floats, omega: Floats) -> Floats:
    """Im S̃⁽⁺⁾ by Kramers–Kronig, for each column of Re S̃⁽⁺⁾ on a grid that rises from 0."""
    # White noise has no dispersive part, so the level past the grid is left out.
    blocks = np.array_split(omega, 1 + len(omega) // _BLOCK)
    return -np.vstack([hilbert_matrix(grid, block) @ (spectra - spectra[-1]) for block in blocks])
