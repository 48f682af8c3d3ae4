"""Preparation and readout errors, from the `reference` rows."""

from dataclasses import dataclass, field

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.errors import InputError
from ccqns_lab.measurements import PREPARED_VECTORS, REFERENCE, Measurements

_LEAST_SIGNIFICANCE = 5.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """A Bloch component m is read as `offset + contrast·m`.

    The `reference` rows cannot tell a mixed preparation from a poor readout, so both go into the contrast.

    Attributes:
        spread: A square root of the covariance of (offset, contrast).
    """

    offset: float = 0.0
    contrast: float = 1.0
    spread: Floats = field(default_factory=lambda: np.zeros((2, 2)))


def calibrate(measurements: Measurements) -> Calibration:
    """Fit the offset and contrast. What the `reference` rows leave open is taken to be ideal."""
    grid = measurements.grid(REFERENCE)
    ideal, mean = PREPARED_VECTORS[grid.measured], grid.mean[grid.measured]
    if ideal.size == 0:
        return Calibration()
    design = np.stack([np.ones_like(ideal), ideal], axis=1)
    if np.ptp(ideal) == 0 and ideal[0] != 0:
        design[:, 0] = 0
    stderr = np.sqrt(grid.variance[grid.measured])
    solver = np.linalg.pinv(design / stderr[:, None])
    offset, loss = solver @ ((mean - ideal) / stderr)
    variances, axes = np.linalg.eigh(solver @ solver.T)
    spread = axes * np.sqrt(np.maximum(variances, 0))
    contrast, contrast_stderr = 1 + loss, np.linalg.norm(spread[1])
    if contrast <= _LEAST_SIGNIFICANCE * contrast_stderr:
        raise InputError(
            f"The reference rows must show a clearly positive contrast, but give {contrast:.3f} ± "
            f"{contrast_stderr:.3f}. Check that `ones` counts the −1 outcome, or take more shots."
        )
    return Calibration(float(offset), float(contrast), spread)
