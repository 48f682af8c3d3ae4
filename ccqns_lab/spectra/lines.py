"""Line shapes. A line has three parameters: its centre, log FWHM and log weight, and a mirror at −centre."""

from typing import Literal

import numpy as np
from scipy.special import ndtr, wofz

from ccqns_lab.core.arrays import Complexes, Floats

Shape = Literal["gaussian", "lorentzian"]

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
PEAK = {"gaussian": _FWHM_PER_SIGMA / np.sqrt(2 * np.pi), "lorentzian": 2 / np.pi}
"""A line's height, times its FWHM, over its weight."""

_MIRROR = np.array([[1.0], [-1.0]])


def cell_means(shape: Shape, line: Floats, edges: Floats) -> Floats:
    """Derivatives of the line's mean on each cell, shape (cells, 3). The last is also the mean itself."""
    center, fwhm, weight = line[0], np.exp(line[1]), np.exp(line[2])
    width = fwhm / (_FWHM_PER_SIGMA if shape == "gaussian" else 2)
    x = (edges - _MIRROR * center) / width
    if shape == "gaussian":
        x = np.clip(x, -9, 9)
        below, density = ndtr(x), np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    else:
        below, density = np.arctan(x) / np.pi, 1 / (np.pi * (1 + x**2))
    slopes = np.stack([-_MIRROR * density / width, -x * density, below], axis=-1).sum(axis=0)
    return np.diff(slopes, axis=0) * (weight / np.diff(edges))[:, None]


def causal_values(shape: Shape, line: Floats, omega: Floats) -> Complexes:
    """Derivatives of the line's complex S̃(ω), shape (n, 3). The last is also the value itself."""
    center, fwhm, weight = line[0], np.exp(line[1]), np.exp(line[2])
    width = fwhm * (np.sqrt(2) / _FWHM_PER_SIGMA if shape == "gaussian" else 0.5)
    x = (omega - _MIRROR * center) / width
    if shape == "gaussian":
        value = wofz(-x) / np.sqrt(np.pi)
        slope = -2 * x * value - 2j / np.pi
    else:
        value = 1 / (np.pi * (1 + 1j * x))
        slope = -1j * np.pi * value**2
    slopes = np.stack([-_MIRROR * slope / width, -value - x * slope, value], axis=-1)
    return slopes.sum(axis=0) * (weight / width)
