"""The two projections of S̃⁽⁺⁺⁾ that y pulses see, and the comb's matrix for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccqns_lab.control.filters import cycle_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.records import CombMatrix, Spectrum
from ccqns_lab.theory.domains import Domain, principal_domain
from ccqns_lab.theory.rules import filter_weights

WORDS = ("zzz", "xzz")
CHANNELS = ("xz", "zx")
"""The coefficients I_{α,γ} that hold S̃⁽⁺⁺⁾ and no other third-order spectrum."""

Transform = Callable[[Floats], Complexes]
"""Takes n frequencies to the time-ordered spectra of some functions of one lag, shape (functions, n)."""


def project(word: str, first: Transform, second: Transform, omega: Floats) -> Complexes:
    """S̃_word at (ω1, ω2), shape (n, 2), for each cumulant f_i(t1 − t2)·g_j(t2 − t3). Shape (n, i·j).

    Such a cumulant has S̃⁽⁺⁺⁾(ω1, ω2) = f̂_i(ω1)·ĝ_j(ω1 + ω2).
    """
    triad = np.column_stack([omega, -omega.sum(axis=1)]).T
    turns = [np.roll(triad, shift, axis=0) for shift in range(3 if word == "zzz" else 1)]
    terms = [first(a).T[:, :, None] * (second(-b) + second(-c)).T[:, None] / 2 for a, b, c in turns]
    return np.mean(terms, axis=0).reshape(len(omega), -1)


def triad_weights(word: str, first: Complexes, second: Complexes, third: Complexes) -> Complexes:
    """What multiplies S̃_word in each of `CHANNELS`, shape (2, trains, points).

    The arguments are the filters at the three frequencies of each point, shape (trains, 3, points).
    """
    alike = np.eye(3)[:, :, None] * np.eye(3)
    weights = np.stack([filter_weights(channel[0], channel[1], "++") for channel in CHANNELS])
    return np.einsum(
        "nabc,sap,sbp,scp->nsp", weights * (alike if word == "zzz" else 1 - alike), first, second, third
    )


def sequence_count(harmonics: int) -> int:
    """How many sequences a design has: five or six for each real unknown of S̃_xzz."""
    return 11 * principal_domain("xzz", harmonics).size // 2


@dataclass(frozen=True)
class Grid:
    """The comb points of both projections. Their real unknowns are laid out as S̃_zzz, then S̃_xzz."""

    fundamental: float
    harmonics: int

    @cached_property
    def domains(self) -> tuple[Domain, ...]:
        return tuple(principal_domain(word, self.harmonics) for word in WORDS)

    @property
    def top(self) -> float:
        return self.fundamental * (self.harmonics - 1)

    @property
    def stages(self) -> list[slice]:
        """The unknowns of Re S̃_zzz, Im S̃_zzz, Re S̃_xzz and Im S̃_xzz."""
        zzz, xzz = self.domains
        edges = [0, len(zzz.points), zzz.size, zzz.size + len(xzz.points), zzz.size + xzz.size]
        return [slice(*edges[index : index + 2]) for index in range(4)]

    def omega(self, domain: Domain) -> Floats:
        return domain.points.astype(np.float64) * self.fundamental

    def split(self, unknowns: Floats) -> list[Floats]:
        """The parts of each projection, along the first axis."""
        return np.split(unknowns, [self.domains[0].size])

    def readout(self, first: Transform, second: Transform) -> Floats:
        """Takes the coefficients of a cumulant, as in `project`, to the real unknowns."""
        return np.vstack(
            [
                domain.unknowns(project(domain.word, first, second, self.omega(domain)))
                for domain in self.domains
            ]
        )

    def matrix(self, sequences: Sequence[PulseSequence]) -> Floats:
        """G, which takes the unknowns to I_{x,z} of each periodic train of y pulses, and then to I_{z,x}."""
        harmonics = np.arange(1 - self.harmonics, self.harmonics)
        filters = np.stack([cycle_filter(sequence, harmonics * self.fundamental) for sequence in sequences])
        triads = [filters[..., k + self.harmonics - 1] for k in self.domains[0].lattice.T]
        gain = np.array([sequence.repetitions / sequence.cycle**2 for sequence in sequences])[:, None]
        parts = [triad_weights(domain.word, *triads) @ domain.expansion for domain in self.domains]
        return np.vstack(gain * np.concatenate(parts, axis=-1).real)

    def labelled(self, matrix: Floats, sequences: Sequence[PulseSequence]) -> tuple[CombMatrix, ...]:
        """G_zzz of I_{x,z} and G_xzz of I_{z,x}, out of `matrix`."""
        names = tuple(sequence.name for sequence in sequences)
        blocks = [self.split(rows.T)[index].T for index, rows in enumerate(np.split(matrix, 2))]
        return tuple(
            CombMatrix(f"G_{domain.word}", block, names, domain.labels, float(np.linalg.cond(block)))
            for domain, block in zip(self.domains, blocks, strict=True)
        )

    def spectra(self, estimator: str, unknowns: Floats, stderr: Floats) -> tuple[Spectrum, ...]:
        spectra = []
        for domain, own, errors in zip(self.domains, self.split(unknowns), self.split(stderr), strict=True):
            omega, value, error = self.omega(domain), domain.values(own), domain.values(errors)
            spectra += [
                Spectrum(f"re_s_{domain.word}", estimator, omega, value.real, error.real),
                Spectrum(f"im_s_{domain.word}", estimator, omega, value.imag, error.imag),
            ]
        return tuple(spectra)
