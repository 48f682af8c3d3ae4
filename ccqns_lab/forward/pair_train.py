"""How the map of two qubits under a pair of trains depends on their noise and on their static terms.

A state is the 16 means of σ_a ⊗ σ_b, for a and b in (x, y, z, 1). With J_a = [e_a]×, the logarithm of the
toggling-frame map is, at second order,

    𝒢₀ ⊗ 1 + 1 ⊗ 𝒢₁ + 4 Σ_ab J_a ⊗ J_b ∫∫ y₀_a(t) y₁_b(t′) ⟨B₀(t)B₁(t′)⟩.

Its 27 coefficients are the entries of 𝒢₀, of 𝒢₁ and of that integral.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import fft
from scipy.linalg import block_diag

from ccqns_lab.control.frame import CycleFrames, cycle_starts
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.forward.exponentials import exponentials
from ccqns_lab.forward.fourth_order import held_below, ordered_sums, pairing_operators
from ccqns_lab.forward.train import CROSS, Train, sharpen, turns_of
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.pair import PAIR_STATIC_PARAMETERS

_STEPS_PER_TURN, _FEWEST_PER_TURN, _FEWEST_STEPS, _MOST_STEPS = 40, 10, 1024, 1 << 17
_OVERSAMPLING = 12
# The corrections are small, so they take coarser steps. Time ordering is kept between so many slices.
_COARSE_PER_TURN, _FEWEST_COARSE, _MOST_COARSE, _SLICES = 5, 128, 1200, 16
_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

_ZZ = PAIR_STATIC_PARAMETERS.index("zz")
_RELAXATIONS = [PAIR_STATIC_PARAMETERS.index(name) for name in ("relaxation", "qubit1.relaxation")]

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]])
_PRODUCTS = np.array([np.kron(first, second) for first, second in product(_PAULIS, repeat=2)])
# The generator of the Hamiltonian σ_a ⊗ σ_b/2, for each of the 16. For σ_a ⊗ 1 it is J_a ⊗ 1.
_TURNS = np.einsum("iab,kbc,jca->kij", _PRODUCTS, _PRODUCTS, _PRODUCTS).imag / 4
_OWN = np.array([[3, 7, 11], [12, 13, 14]])
_COUPLING = _TURNS.reshape(4, 4, 16, 16)[:3, :3].reshape(9, 16, 16)
_TWO_TURNS = (_TURNS[:, None] @ _TURNS).reshape(256, 256)
_PAIRINGS = pairing_operators(_TURNS[_OWN.ravel()])


def on_qubit(generators: Floats, qubit: int) -> Floats:
    """One qubit's affine generators, shape (…, 4, 4), as those of the pair, shape (…, 16, 16)."""
    spread = np.einsum("...ab,cd->...cadb" if qubit else "...ab,cd->...acbd", generators, np.eye(4))
    return spread.reshape(*generators.shape[:-2], 16, 16)


_ENTRIES = np.eye(16).reshape(4, 4, 4, 4)[:3, :3].reshape(9, 4, 4)
_AFFINE_TURNS = np.pad(CROSS, ((0, 0), (0, 1), (0, 1)))
COEFFICIENTS = np.concatenate(
    [
        on_qubit(_ENTRIES, 0),
        on_qubit(_ENTRIES, 1),
        [4 * np.kron(first, second) for first, second in product(_AFFINE_TURNS, repeat=2)],
    ]
)
"""The generator of a unit of each coefficient, shape (27, 16, 16)."""


class PairTrain:
    """Both trains in the toggling frames of their drives.

    Args:
        frames: Each qubit's static detuning in rad/s and its amplitude error, which the frames hold exactly.

    Attributes:
        rotation: The map without noise and without ZZ.
        static_values: The generator of a unit of each of the `PAIR_STATIC_PARAMETERS`, shape (10, 16, 16).
    """

    def __init__(self, sequence: PairSequence, frames: Sequence[tuple[float, float]]) -> None:
        self.sequence, own = sequence, sequence.trains
        self.trains = tuple(
            Train.of(replace(each, name="train"), detuning=detuning, amplitude_error=error)
            for each, (detuning, error) in zip(own, frames, strict=True)
        )
        self._turns = max(map(turns_of, own))
        if self._turns * sequence.repetitions > _MOST_STEPS / _FEWEST_PER_TURN:
            raise InputError(
                f"A train of a pair must turn its qubit at most {_MOST_STEPS // _FEWEST_PER_TURN:,} times, "
                f"but {sequence.name!r} does so {self._turns * sequence.repetitions:,.0f} times."
            )
        wanted = max(48, _STEPS_PER_TURN * self._turns, _FEWEST_STEPS / sequence.repetitions)
        edges = np.linspace(0, sequence.cycle, round(min(wanted, _MOST_STEPS / sequence.repetitions)) + 1)
        knots = reduce(np.union1d, (each.knots(6) for each in own), edges)
        lengths, firsts = np.diff(knots), 2 * knots.searchsorted(edges[:-1])
        times = np.append(knots[:-1, None] + lengths[:, None] * _GAUSS_NODES, sequence.cycle)
        within, starts = [], []
        for each, (detuning, error) in zip(own, frames, strict=True):
            turned = CycleFrames(each, times)(detuning, 1 + error)
            within.append(turned[:-1, 2])
            starts.append(cycle_starts(each, turned[-1])[:-1, None])
        self._step, y = edges[1], np.array(within)
        shares = np.repeat(lengths / 2, 2)[:, None] / self._step
        means = np.add.reduceat(y * shares, firsts, axis=1)
        self._controls = np.stack([(means[q] @ starts[q][:, 0]).reshape(-1, 3).T for q in range(2)])
        products = np.add.reduceat(y[0][:, :, None] * (y[1] * shares)[:, None], firsts)
        self._products = (starts[0].swapaxes(2, 3) @ products @ starts[1]).reshape(-1, 9).T
        self._overlap = self._products.sum(axis=1) * self._step

        self.rotation = np.kron(*(block_diag(train.rotation, 1.0) for train in self.trains))
        static_values = [on_qubit(train.static_generators(), q) for q, train in enumerate(self.trains)]
        zz = np.tensordot(self._overlap, _COUPLING, 1) / 2
        shared = np.tensordot(np.kron(*(train.area for train in self.trains)), COEFFICIENTS[18:], 1)
        self.static_values = np.concatenate([*static_values, [zz, shared]])

    def kernel(self, bins: FrequencyBins) -> Floats:
        """The coefficients of a unit of S₀₀, S₁₁, Re S₀₁ and Im S₀₁ on each bin, shape (4, 9, bins).

        The shared ones are (1/π)∫₀^∞ Re[S₀₁(ω) F₀_a(ω) F₁_b(−ω)] dω.
        """
        size = 2 * fft.next_fast_len(_OVERSAMPLING * self._controls.shape[-1] // 2, real=True)
        advance = 2 * np.pi * fft.rfftfreq(size)
        first, second = (fft.rfft(sharpen(control), size) for control in self._controls)
        shared = (first.conj()[:, None] * second).reshape(9, -1) * (self._step * advance[1] / np.pi)
        below = np.cumsum(shared, axis=1) - (shared + shared[:, :1]) / 2
        omega, totals = advance / self._step, self._overlap
        return np.stack(
            [
                *(replace(train).kernel(bins).reshape(9, -1) for train in self.trains),
                [bins.share_out(omega, *each) for each in zip(below.real, totals, strict=True)],
                [bins.share_out(omega, each, each[-1]) for each in -below.imag],
            ]
        )

    def beyond_second_order(
        self, spectra: Floats, bins: FrequencyBins, generator: Floats, static_values: Floats
    ) -> tuple[Floats, Floats]:
        """𝒢₄, and what time ordering adds to the map `rotation`·exp(`generator` + 𝒢₄).

        ZZ does not commute with the noise, nor T1 with either. So the second order is taken anew in the frame
        that turns with ZZ, slice by slice. That holds to all orders in ζ.

        Args:
            spectra: The spectral matrix on the bins.
            generator: All terms of first and second order.
            static_values: The `PAIR_STATIC_PARAMETERS`.
        """
        controls, products, step = self._coarse
        count, correlation = controls.shape[-1], _correlations(spectra, bins, step, controls.shape[-1])
        y = np.zeros((2, count, 16))
        for qubit in range(2):
            y[qubit][:, _OWN[qubit]] = sharpen(controls[qubit]).T
        plain = _second_order(y, correlation)
        by_axis = np.concatenate([y[qubit][:, _OWN[qubit]].T for qubit in range(2)])
        sums = ordered_sums(np.ascontiguousarray(by_axis), np.repeat(np.arange(2), 3), correlation)
        fourth = held_below(np.tensordot(sums, _PAIRINGS, 5)[None], plain.sum(axis=0)[None])[0]

        halves = exponentials(
            np.tensordot(sharpen(products).T, _COUPLING, 1) * (static_values[_ZZ] * step / 4)
        )
        middles, frame = np.empty_like(halves), np.eye(16)
        for index, half in enumerate(halves):
            frame = half @ np.matmul(half, frame, out=middles[index])
        relaxation = self._relaxation(static_values[_RELAXATIONS])
        # 𝒢₄ holds the ordering of the second order with itself already.
        earlier = np.cumsum(plain, axis=0) - plain
        ordering = (plain @ earlier - earlier @ plain).sum(axis=0) / 2
        rest = (
            generator
            + fourth
            - static_values[_ZZ] * self.static_values[_ZZ]
            - (plain + relaxation).sum(axis=0)
            - ordering
        )
        inside = middles.reshape(_SLICES, -1, 16, 16)[:, count // _SLICES // 2]
        slices = _second_order((y[:, :, None] @ middles)[:, :, 0], correlation)
        slices += inside.swapaxes(1, 2) @ (relaxation + rest / _SLICES) @ inside
        ordered = frame @ reduce(np.matmul, exponentials(slices[::-1]))
        return fourth, self.rotation @ (ordered - exponentials(generator + fourth))

    @cached_property
    def _coarse(self) -> tuple[Floats, Floats, float]:
        """y(t) and y₀(t) ⊗ y₁(t), averaged over fewer steps, and the step."""
        wanted = _COARSE_PER_TURN * self._turns * self.sequence.repetitions
        steps = _SLICES * int(np.ceil(np.clip(wanted, _FEWEST_COARSE, _MOST_COARSE) / _SLICES))
        controls = _averaged(self._controls.reshape(6, -1), steps).reshape(2, 3, -1)
        return controls, _averaged(self._products, steps), self.sequence.duration / steps

    def _relaxation(self, rates: Floats) -> Floats:
        """What T1 adds to the generator in each slice."""
        own = np.zeros((2, _SLICES, 4, 4))
        for qubit, y in enumerate(self._controls):
            own[qubit, :, :3, 3] = _averaged(y, _SLICES).T
            moments = _averaged((y[:, None] * y).reshape(9, -1), _SLICES).T.reshape(-1, 3, 3)
            own[qubit, :, :3, :3] = -(np.eye(3) + moments) / 2
        own *= rates[:, None, None, None] * self.sequence.duration / _SLICES
        return on_qubit(own[0], 0) + on_qubit(own[1], 1)


def _averaged(rows: Floats, steps: int) -> Floats:
    count, running = rows.shape[1], np.pad(np.cumsum(rows, axis=1), ((0, 0), (1, 0)))
    edges = np.linspace(0, count, steps + 1)
    return np.diff([np.interp(edges, np.arange(count + 1), row) for row in running]) * steps / count


def _correlations(spectra: Floats, bins: FrequencyBins, step: float, count: int) -> Floats:
    """4·step²·⟨B_p(τ)B_q(0)⟩ at τ = 0, step, … from the noise below the Nyquist frequency: (2, 2, count)."""
    power, edges = np.cumsum(spectra * bins.widths, axis=1), np.linspace(0, np.pi / step, 4 * count + 1)
    parts = np.diff([np.interp(edges, bins.edges, np.append(0, each)) for each in power])
    (first, second, even), odd = fft.dct(parts[:3])[:, :count], np.append(0, fft.dst(parts[3])[: count - 1])
    return np.array([[first, even - odd], [even + odd, second]]) * (2 * step**2 / np.pi)


def _second_order(y: Floats, correlation: Floats) -> Floats:
    """The time-local generator Σ_pq ∫ C_pq(t − s) L_p(t) L_q(s) ds of each slice, shape (slices, 16, 16).

    `y` holds each qubit's noise operator in the toggling frame, shape (2, steps, 16).
    """
    count = y.shape[1]
    size, weights = fft.next_fast_len(2 * count, real=True), np.where(np.arange(count), 1, 0.5)
    product = np.einsum("pqf,qfk->pfk", fft.rfft(correlation * weights, size), fft.rfft(y, size, axis=1))
    memory = fft.irfft(product, size, axis=1)[:, :count].reshape(2, _SLICES, -1, 16)
    moments = (y.reshape(memory.shape).swapaxes(2, 3) @ memory).sum(axis=0)
    return (moments.reshape(_SLICES, 256) @ _TWO_TURNS).reshape(_SLICES, 16, 16)
