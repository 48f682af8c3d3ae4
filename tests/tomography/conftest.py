import numpy as np
import pytest

from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS, Count, Expectation, Measurements


@pytest.fixture(scope="session")
def measure():
    """Rows for a sequence whose toggling-frame map is the 4×4 matrix `affine`, on (x, y, z, 1)."""

    def rows(sequence, affine, *, settings=ALL_SETTINGS, shots=0, generator=None, offset=0.0, contrast=1.0):
        evolved = (PREPARED_VECTORS @ affine[:3, :3].T + affine[:3, 3]) @ ideal_rotation(sequence).T
        means = dict(zip(ALL_SETTINGS, offset + contrast * evolved.ravel(), strict=True))
        if not shots:
            return Measurements(Expectation(sequence.name, *each, means[each], 1e-6) for each in settings)
        ones = generator.binomial(shots, np.clip([(1 - means[each]) / 2 for each in settings], 0, 1))
        return Measurements(
            Count(sequence.name, *at, shots, int(n)) for at, n in zip(settings, ones, strict=True)
        )

    return rows
