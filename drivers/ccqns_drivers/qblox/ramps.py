"""Slow pulses as straight pieces, for cycles that outgrow a Qblox sequencer's waveform memory.

Each piece is one stored ramp, scaled by the gain and lifted by the offset, so it costs only instructions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccqns_drivers.waveforms.program import quantise
from ccqns_lab.core.arrays import Complexes, Floats

STEPS = 2**15
"""Converter levels from zero to full scale."""

_TOLERANCE = 9e-4

# The three instructions of a piece take the processor 12 ns.
_LENGTHS = (4096, 2048, 1024, 512, 256, 192, 128, 96, 64, 48, 32, 24, 20, 16)


class Ramps(NamedTuple):
    """`offsets` and `gains` are Q1ASM operands, shape (pieces, 2). They stop short of the last samples."""

    ramp: Floats
    offsets: NDArray[np.int64]
    gains: NDArray[np.int64]


def fit_ramps(samples: Complexes) -> Ramps | None:
    """The longest pieces that are within the tolerance, or None if the samples change too quickly."""
    for length in _LENGTHS:
        count = samples.size // length - 1
        if count < 3:
            continue
        pieces = samples[: count * length].reshape(count, length)
        ramp = (np.arange(length) + 0.5) / length - 0.5
        means, slopes = pieces.mean(axis=1), pieces @ ramp / (ramp @ ramp)
        lines = means[:, None] + np.outer(slopes, ramp)
        if np.abs(lines - pieces).max() <= _TOLERANCE and np.abs(lines).max() < 1 - 2 / STEPS:
            return Ramps(ramp, _operands(quantise(means, STEPS)), _operands(slopes))
    return None


def _operands(values: Complexes) -> NDArray[np.int64]:
    return np.rint(np.stack([values.real, values.imag], axis=1) * STEPS).astype(np.int64)
