"""The fast engine for Markov noise and the bath qubit: the stochastic Liouville equation, toggling frame.

The generator is a sum of terms (qubit matrix) ⊗ (environment matrix). The environment's index runs over
the eigenfunctions of the solved noise and, with a bath qubit, over its Pauli matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ccqns_lab.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.engines.magnus import cell_positions
from ccqns_sim.noise.plan import Channel, Plan
from ccqns_sim.noise.traces import LANES, Traces
from ccqns_sim.operators import LOWERING, along, commutator, dissipator, half_anticommutator, on_bloch_vector
from ccqns_sim.timeline import Timeline

_STEADY = -1


class _Term(NamedTuple):
    """qubit ⊗ environment, times the trace of a sampled channel unless that is _STEADY."""

    qubit: Floats
    environment: Floats
    channel: int = _STEADY


class Liouville:
    """Integrates the joint state by fourth-order Runge–Kutta steps."""

    width = LANES

    def __init__(self, device: Device, timeline: Timeline, plan: Plan) -> None:
        terms = _terms(device, plan)
        cells = plan.cells or 1
        frame = toggling_frame(
            device, timeline, cells * math.ceil(_step_rate(device, plan) * timeline.cycle / cells)
        )
        rotations = frame.rotations[:, :, None]
        self._qubit = rotations.swapaxes(-1, -2) @ np.array([term.qubit for term in terms]) @ rotations
        stacked = sparse.csr_array(np.concatenate([term.environment for term in terms]))
        self._environment = stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data
        self._channels = np.array([term.channel for term in terms])
        self._frame, self._cells, self._repetitions = frame, cells, timeline.repetitions
        self._start = np.zeros(stacked.shape[1])
        self._start[0] = 1.0
        if device.bath_qubit:
            self._start[3] = device.bath_qubit.polarization

    def mean_map(self) -> Floats:
        """The map on (1, x, y, z) when nothing is sampled."""
        size, steady = self._start.size, np.ones((*self._qubit.shape[:3], 1))[..., 0]
        if self._repetitions <= size:
            return self._evolve(self._start, [steady] * self._repetitions)[0]
        columns = np.stack([self._evolve(start, [steady]) for start in np.eye(size)], axis=2)
        train = np.linalg.matrix_power(columns.reshape(4 * size, 4 * size), self._repetitions)
        return np.einsum("iej,e->ij", train[:4].reshape(4, size, 4), self._start)

    def maps(self, traces: Traces) -> Floats:
        """Each trace's map on (1, x, y, z), shape (traces, 4, 4)."""
        cell, basis = cell_positions(self._frame, self._cells)
        taps = self._cells * np.arange(self._repetitions)[:, None, None] + cell[:, None] + np.arange(3)
        maps = []
        for trace in traces.transpose(2, 1, 0):
            values = basis @ trace[taps]
            scales = np.where(self._channels == _STEADY, 1.0, values[..., self._channels])
            maps.append(self._evolve(self._start, list(np.ascontiguousarray(scales)))[0])
        return np.array(maps)

    def _evolve(self, start: Floats, cycles: list[Floats]) -> Floats:
        """The state (environment, qubit, initial qubit) after a cycle for each array of the terms' scales."""
        state, widths = np.multiply.outer(start, np.eye(4)), self._frame.widths
        for scales in cycles:
            _cycle(widths, self._qubit, scales, *self._environment, state.reshape(-1))
            state = self._frame.net @ state
        return state


def _terms(device: Device, plan: Plan) -> list[_Term]:
    levels = np.eye(plan.rates.size)
    bath = (
        on_bloch_vector(commutator(device.bath_qubit.hamiltonian)) if device.bath_qubit else np.zeros((1, 1))
    )
    idle = np.eye(len(bath))
    terms = [_Term(np.eye(4), np.kron(levels, bath) - np.kron(np.diag(plan.rates), idle))]
    lindblad = device.relaxation_rate * on_bloch_vector(dissipator(LOWERING))
    sampled = 0
    for channel, value in zip(plan.channels, plan.values, strict=True):
        parts = _coupling(device, channel, idle)
        terms += [_Term(qubit, np.kron(value, side)) for qubit, side in parts]
        if plan.cells and channel.sources:
            terms += [_Term(qubit, np.kron(levels, side), sampled) for qubit, side in parts]
            sampled += 1
        # White noise adds half its density times the square of its coupling.
        terms += [
            _Term(channel.white / 2 * qubit @ qubit, np.kron(levels, side @ side)) for qubit, side in parts
        ]
    terms.append(_Term(lindblad, np.kron(levels, idle)))
    return terms[:1] + [term for term in terms[1:] if term.qubit.any() and term.environment.any()]


def _coupling(device: Device, channel: Channel, idle: Floats) -> list[tuple[Floats, Floats]]:
    """−i[σ ⊗ Λ, ·] as a sum of products. Each part annihilates the other."""
    pauli = along(channel.axis)
    if not (device.bath_qubit and channel.through_bath):
        return [(on_bloch_vector(commutator(pauli)), idle)]
    return [
        (on_bloch_vector(first(pauli)), on_bloch_vector(second(device.bath_qubit.operator)))
        for first, second in ((commutator, half_anticommutator), (half_anticommutator, commutator))
    ]


def _step_rate(device: Device, plan: Plan) -> float:
    """Steps a second: many for what lasts, and enough to stay stable for what dies at once."""
    precession = math.tau * abs(device.bath_qubit.frequency_hz) if device.bath_qubit else 0.0
    lasting, fleeting = precession + device.relaxation_rate, plan.rates.max()
    for channel, value in zip(plan.channels, plan.values, strict=True):
        lasting += channel.gain * np.linalg.norm(value[0]) + channel.gain**2 / 2 * channel.white
        fleeting += channel.gain * np.abs(value).sum(axis=1).max()
    return float(max(10 * lasting, fleeting, 1e-300))


@njit(cache=True, nogil=True, fastmath=True)
def _cycle(
    widths: Floats,
    qubit: Floats,
    scales: Floats,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: Floats,
    state: Floats,
) -> None:
    trial, total, slope = np.empty(state.size), np.empty(state.size), np.empty(state.size)
    for step in range(len(widths)):
        for i in range(state.size):
            trial[i] = total[i] = state[i]
        for stage in range(4):
            node = (stage + 1) // 2
            _slope(qubit[step, node], scales[step, node], starts, columns, entries, trial, slope)
            share = widths[step] / (3 if node == 1 else 6)
            reach = widths[step] / (2 if stage < 2 else 1)
            for i in range(state.size):
                total[i] += share * slope[i]
                trial[i] = state[i] + reach * slope[i]
        for i in range(state.size):
            state[i] = total[i]


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _slope(
    qubit: Floats,
    scales: Floats,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: Floats,
    state: Floats,
    slope: Floats,
) -> None:
    size = state.size // 16
    for row in range(size):
        for initial in range(4):
            at = 16 * row + initial
            one = x = y = z = 0.0
            for term in range(len(qubit)):
                a = b = c = d = 0.0
                for entry in range(starts[term * size + row], starts[term * size + row + 1]):
                    source, weight = 16 * columns[entry] + initial, entries[entry]
                    a += weight * state[source]
                    b += weight * state[source + 4]
                    c += weight * state[source + 8]
                    d += weight * state[source + 12]
                m, scale = qubit[term], scales[term]
                one += scale * (m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3] * d)
                x += scale * (m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3] * d)
                y += scale * (m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3] * d)
                z += scale * (m[3, 0] * a + m[3, 1] * b + m[3, 2] * c + m[3, 3] * d)
            slope[at], slope[at + 4], slope[at + 8], slope[at + 12] = one, x, y, z
