"""The compiled loop that chains small rotations."""

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled


@compiled(nogil=True)
def running_quaternions(turns: Floats) -> Floats:
    """The rotation before each of n rotation vectors and after the last, as (x, y, z, w): (n + 1, 4)."""
    running = np.empty((len(turns) + 1, 4))
    i, j, k, s = 0.0, 0.0, 0.0, 1.0
    running[0] = i, j, k, s
    for index in range(len(turns)):
        x, y, z = turns[index, 0], turns[index, 1], turns[index, 2]
        angle = np.sqrt(x * x + y * y + z * z) + 1e-300
        scale, w = np.sin(angle / 2) / angle, np.cos(angle / 2)
        x, y, z = scale * x, scale * y, scale * z
        i, j, k, s = (
            w * i + x * s + y * k - z * j,
            w * j + y * s + z * i - x * k,
            w * k + z * s + x * j - y * i,
            w * s - x * i - y * j - z * k,
        )
        running[index + 1] = i, j, k, s
    return running
