"""The coherence that a two-level fluctuator leaves under ideal π pulses, exactly.

The mean of e^{iφ} on each level follows dw/dt = (Q ± 2iB)·w, where Q holds the rates of the jumps.
"""

import numpy as np
from scipy.special import expit

from ccqns_lab.core.arrays import Complexes, Floats


def telegraph_coherence(values: Floats, pulses: np.ndarray, total: Floats) -> Floats:
    """The real part, for the fluctuator's `PARAMETERS` and CPMG trains of these pulse counts and lengths."""
    amplitude, rate, upper = np.exp(values[0]), np.exp(values[1]), expit(values[2])
    odds = np.array([upper, 1 - upper])
    generator = rate * (odds[:, None] - np.eye(2)) + 4j * amplitude * np.diag([1 - upper, -upper])
    return after_flips(generator, odds, pulses, total).sum(axis=1).real


def after_flips(generator: Complexes, start: Floats, pulses: np.ndarray, total: Floats) -> Complexes:
    """The state (trains, 2) under dw/dt = generator·w, where each π pulse conjugates the generator."""
    half = _exponential(generator, total / (2 * np.maximum(pulses, 1)))
    echo = np.where((pulses > 0)[:, None, None], half.conj(), half) @ half
    # Two echoes in a row bring the sign of B back.
    pair, train, left = echo.conj() @ echo, np.tile(start + 0j, (len(total), 1))[..., None], pulses // 2
    while left.any():
        train, pair, left = (
            np.where((left % 2 > 0)[:, None, None], pair @ train, train),
            pair @ pair,
            left // 2,
        )
    return np.where((np.maximum(pulses, 1) % 2 > 0)[:, None, None], echo @ train, train)[..., 0]


def _exponential(matrix: Complexes, times: Floats) -> Complexes:
    """exp(matrix·t) of a 2×2 matrix, for each time."""
    mean = np.trace(matrix) / 2
    root = np.sqrt(mean**2 - np.linalg.det(matrix)) or 1e-9 * mean
    rising, falling = (np.exp((mean + sign * root) * times)[:, None, None] for sign in (1, -1))
    return (rising + falling) / 2 * np.eye(2) + (rising - falling) / (2 * root) * (matrix - mean * np.eye(2))
