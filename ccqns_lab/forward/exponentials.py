"""Exponentials of many small matrices at once."""

import numpy as np

from ccqns_lab.core.arrays import Floats

# The series then errs by under 10⁻⁹.
_ORDER, _NORM = 7, 0.25


def exponentials(generators: Floats) -> Floats:
    """Of a stack of matrices, by scaling and squaring. SciPy's takes them one by one, ten times slower."""
    largest = float(np.nan_to_num(np.abs(generators).sum(axis=-1).max(), posinf=0.0))
    squarings = int(np.clip(np.ceil(np.log2(largest / _NORM + 1e-300)), 0, 60))
    small, unit = generators / 2.0**squarings, np.eye(generators.shape[-1])
    total = unit + small / _ORDER
    for order in range(_ORDER - 1, 0, -1):
        total = unit + small @ total / order
    for _ in range(squarings):
        total = total @ total
    return total
