"""Principal domains of polyspectra, from the orbits of their symmetry groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.scalars import takes_numbers

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Domain:
    """One comb point from each orbit of the symmetries that a filter keeps.

    A spectrum on the domain has `size` real unknowns: the real part at every point, then the imaginary
    part at those points that are not `real`.

    Attributes:
        word: The filter's axes, the latest time first.
        points: Harmonics (k_1 … k_{n−1}), shape (points, n − 1). The last one, k_n, is minus their sum.
        multiplicities: The size of each point's orbit.
        real: Where conjugation maps the point to itself, so that the spectrum is real there.
        lattice: Every comb point in the band, with k_n, shape (lattice, n).
        expansion: Takes the real unknowns to the complex spectrum on `lattice`.
    """

    word: str
    points: Integers
    multiplicities: Integers
    real: NDArray[np.bool_]
    lattice: Integers
    expansion: Complexes

    @property
    def size(self) -> int:
        return self.expansion.shape[1]

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each real unknown."""
        names = [f"({', '.join(map(str, point))})" for point in self.points]
        imaginary = [name for name, real in zip(names, self.real, strict=True) if not real]
        return (*(f"Re {name}" for name in names), *(f"Im {name}" for name in imaginary))

    def unknowns(self, values: Complexes) -> Floats:
        """The real unknowns from complex values at `points`, along the first axis."""
        return np.concatenate([values.real, values.imag[~self.real]])

    def values(self, unknowns: Floats) -> Complexes:
        """The inverse of `unknowns`."""
        values = unknowns[: len(self.points)].astype(complex)
        values[~self.real] += 1j * unknowns[len(self.points) :]
        return values


def stabiliser(word: str) -> list[tuple[int, ...]]:
    """The permutations of the arguments that leave the word as it is. Conjugation doubles this group."""
    return [
        order
        for order in permutations(range(len(word)))
        if all(word[i] == word[j] for i, j in enumerate(order))
    ]


@cache
@takes_numbers("harmonics")
def principal_domain(word: str, harmonics: int) -> Domain:
    """The principal domain of the polyspectrum that a filter sees, on the comb ω_i = k_i·2π/cycle.

    The points (k_1 … k_n) with Σk_i = 0 fall into orbits, under the permutations that leave the word as it is
    and under conjugation, k → −k. Each orbit is represented by its point with the fewest negative free
    arguments, the largest first. For zzz that is the wedge 0 ≤ k_2 ≤ k_1, which the domain of any other word
    contains.

    Args:
        word: The filter's n ≥ 2 axes, the latest time first, such as `zzz` or `xzz`.
        harmonics: Every |k_i| is below this, the last included.

    Returns:
        The domain, with its `points`, shape (m, n − 1), and the `multiplicities` of their orbits, shape (m,).
        Equal calls share one result, so do not change its arrays.

    Examples:
        The hexagon |k_i| ≤ 2 has 1 + 6 + 12 points, in four orbits:

        >>> domain = principal_domain("zzz", 3)
        >>> domain.points.tolist(), domain.multiplicities.tolist()
        ([[0, 0], [1, 0], [1, 1], [2, 0]], [1, 6, 6, 6])
    """
    if len(word) < 2 or set(word) - set("xyz"):
        raise InputError(f"An axis word must have two or more letters from xyz, but is {word!r}.")
    if harmonics < 1:
        raise InputError(f"harmonics must be at least 1, but is {harmonics}.")
    caps.require_at_most(
        "The number of comb points", (2 * harmonics - 1) ** (len(word) - 1), caps.COMB_POINTS
    )
    band = range(1 - harmonics, harmonics)
    lattice = [(*free, -sum(free)) for free in product(band, repeat=len(word) - 1) if -sum(free) in band]
    group = stabiliser(word)
    images = {point: {tuple(point[i] for i in order) for order in group} for point in lattice}
    mirrored = {point: images[tuple(-k for k in point)] for point in lattice}
    leader = {point: max(images[point] | mirrored[point], key=_preference) for point in lattice}
    points = sorted(set(leader.values()))
    real = np.array([point in mirrored[point] for point in points])

    column = {point: index for index, point in enumerate(points)}
    members = np.eye(len(points))[[column[leader[point]] for point in lattice]]
    signs = np.array([1j if leader[point] in images[point] else -1j for point in lattice])
    return Domain(
        word=word,
        points=np.array(points)[:, :-1],
        multiplicities=members.sum(axis=0).astype(int),
        real=real,
        lattice=np.array(lattice),
        expansion=np.hstack([members, signs[:, None] * members[:, ~real]]),
    )


def _preference(point: tuple[int, ...]) -> tuple[bool, int, tuple[int, ...]]:
    return point[0] >= 0, -sum(k < 0 for k in point[:-1]), point
