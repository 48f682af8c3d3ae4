"""The fast engine for Markov noise and the bath qubit: the stochastic Liouville equation, toggling frame.

The generator is a sum of terms (qubit matrix) ⊗ (environment matrix). The environment's index runs over
the eigenfunctions of the solved noise and, with a bath qubit, over its Pauli matrices.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import FUSED, Frame, toggling_frame
from ccqns_sim.engines.magnus import cell_positions
from ccqns_sim.noise.channel import Channel
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import Batch, gathered
from ccqns_sim.operators import (
    PAULIS,
    SHRINKING,
    Operator,
    along,
    commutator,
    dissipator,
    half_anticommutator,
    on_bloch_vector,
)
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

_STEADY = -1
# The kernel evolves this many states side by side.
_COLUMNS = 32
_STEPS_PER_LASTING = 10


class _Term(NamedTuple):
    """qubit ⊗ environment, times the trace of a sampled channel unless that is _STEADY.

    The qubit's matrix is 4×4, or has shape (steps, 3, 4, 4) if it follows the drive.
    """

    qubit: Floats
    environment: Operator
    channel: int = _STEADY


class Liouville:
    """Integrates the joint state by fourth-order Runge–Kutta steps."""

    def __init__(self, device: Device, timeline: Timeline, plan: Plan) -> None:
        self._cells, self._repetitions = plan.cells or 1, timeline.repetitions
        per_cell = math.ceil(_step_rate(device, plan) * timeline.cycle / self._cells)
        self._frame = toggling_frame(device, timeline, self._cells * per_cell, _steps_per_radian(plan))
        terms = _terms(device, plan, self._frame, PlayedDrive(device, timeline))
        self._cell, self._splines = cell_positions(self._frame, self._cells)
        rotations = self._frame.rotations[:, :, None]
        qubit = np.stack(np.broadcast_arrays(*(term.qubit for term in terms)), axis=-3)
        self._qubit = rotations.swapaxes(-1, -2) @ qubit @ rotations
        environments = np.array([term.environment for term in terms])
        self._places = np.ascontiguousarray(np.argwhere(environments))
        self._entries = environments[environments != 0]
        self._channels = np.array([term.channel for term in terms])
        bath = [1.0, 0.0, 0.0, device.bath_qubit.polarization] if device.bath_qubit else [1.0]
        self._start = np.kron(np.kron(np.eye(plan.rates.size, 1), np.c_[bath]), np.eye(4))

    def mean_map(self) -> Floats:
        """The map on (1, x, y, z) when nothing is sampled."""
        rows = len(self._start)
        no_traces = np.zeros((0, 0, _COLUMNS))
        if rows > _COLUMNS * self._repetitions:
            return self._evolve(self._start, no_traces, self._repetitions)[:4]
        blocks = np.array_split(np.eye(rows), math.ceil(rows / _COLUMNS), axis=1)
        cycle = np.hstack([self._evolve(block, no_traces, 1) for block in blocks])
        return np.linalg.matrix_power(cycle, self._repetitions)[:4] @ self._start

    def maps(self, batches: Iterable[Batch]) -> Floats:
        """Each trace's map on (1, x, y, z), shape (traces, 4, 4)."""
        ends = []
        for traces in gathered(batches, _COLUMNS // 4):
            start = np.tile(self._start, traces.shape[-1])
            ends.append(self._evolve(start, _widened(np.repeat(traces, 4, axis=-1)), self._repetitions)[:4])
        return np.hstack(ends).reshape(4, -1, 4).swapaxes(0, 1)

    def _evolve(self, start: Floats, traces: Floats, cycles: int) -> Floats:
        """Up to _COLUMNS states after some cycles. Rows run over the environment, then over the qubit."""
        state = _widened(start).reshape(-1, 4, _COLUMNS)
        operators = self._qubit, self._places, self._entries, self._channels
        for cycle in range(cycles):
            taps = self._cell + cycle * self._cells
            _cycle(
                self._frame.widths, *operators, traces, taps, self._splines, state.reshape(-1, 4 * _COLUMNS)
            )
            state = self._frame.net @ state
        return state.reshape(-1, _COLUMNS)[:, : start.shape[1]]


def _widened(columns: np.ndarray) -> Floats:
    wide = np.zeros((*columns.shape[:-1], _COLUMNS))
    wide[..., : columns.shape[-1]] = columns
    return wide


def _terms(device: Device, plan: Plan, frame: Frame, drive: PlayedDrive) -> list[_Term]:
    levels = np.eye(plan.rates.size)
    bath = (
        on_bloch_vector(commutator(device.bath_qubit.hamiltonian)) if device.bath_qubit else np.zeros((1, 1))
    )
    idle = np.eye(len(bath))
    terms = [_Term(np.eye(4), np.kron(levels, bath) - np.kron(np.diag(plan.rates), idle))]
    lindblad = on_bloch_vector(np.sum([dissipator(jump) for jump in device.jumps()], axis=0))
    sampled = 0
    for channel, value in zip(plan.channels, plan.values, strict=True):
        parts = _coupling(device, channel, frame, idle)
        terms += [_Term(qubit, np.kron(value, side)) for qubit, side in parts]
        if plan.cells and channel.sources:
            terms += [_Term(qubit, np.kron(levels, side), sampled) for qubit, side in parts]
            sampled += 1
        # White noise adds half its density times the square of its coupling.
        terms += [
            _Term(channel.white / 2 * qubit @ qubit, np.kron(levels, side @ side)) for qubit, side in parts
        ]
    terms.append(_Term(lindblad, np.kron(levels, idle)))
    if device.pulse_errors:
        terms.append(_Term(-frame.loss_rates(drive)[..., None, None] * SHRINKING, np.kron(levels, idle)))
    return terms[:1] + [term for term in terms[1:] if term.qubit.any() and term.environment.any()]


def _coupling(device: Device, channel: Channel, frame: Frame, idle: Floats) -> list[tuple[Floats, Floats]]:
    """−i[σ ⊗ Λ, ·] as a sum of products. Each part annihilates the other."""
    if channel.drive:
        turns = [on_bloch_vector(commutator(pauli)) for pauli in PAULIS[1:]]
        return [(np.tensordot(frame.drive_axes(channel.drive), turns, 1), idle)]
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
        if not channel.drive:
            slow, fast = _channel_rates(channel, value)
            lasting, fleeting = lasting + slow, fleeting + fast
    return float(max(_STEPS_PER_LASTING * lasting, fleeting, 1e-300))


def _steps_per_radian(plan: Plan) -> float:
    """The same for noise on the drive, which needs its steps only while the drive turns the qubit."""
    for channel, value in zip(plan.channels, plan.values, strict=True):
        if channel.drive:
            lasting, fleeting = _channel_rates(channel, value)
            return max(_STEPS_PER_LASTING * lasting, fleeting) / channel.gain
    return 0.0


def _channel_rates(channel: Channel, value: Floats) -> tuple[float, float]:
    """How fast a channel moves the mean state, and how fast it moves any eigenfunction, in 1/s."""
    lasting = channel.gain * np.linalg.norm(value[0]) + channel.gain**2 / 2 * channel.white
    return float(lasting), float(channel.gain * np.abs(value).sum(axis=1).max())


@compiled(nogil=True, fastmath=FUSED)
def _cycle(
    widths: Floats,
    qubit: Floats,
    places: np.ndarray,
    entries: Floats,
    channels: np.ndarray,
    traces: Floats,
    taps: np.ndarray,
    splines: Floats,
    state: Floats,
) -> None:
    trial, total, slope = state.copy(), state.copy(), np.zeros(state.shape)
    scales = np.ones((len(channels), _COLUMNS))
    for step in range(len(widths)):
        for stage in range(4):
            node = (stage + 1) // 2
            a, b, c = splines[step, node, 0], splines[step, node, 1], splines[step, node, 2]
            for term in range(len(channels)):
                channel, at = channels[term], taps[step]
                for column in range(_COLUMNS if channel != _STEADY else 0):
                    first, second = traces[channel, at, column], traces[channel, at + 1, column]
                    scales[term, column] = a * first + b * second + c * traces[channel, at + 2, column]
            _add_slope(qubit[step, node], places, entries, scales, trial, slope)
            share = widths[step] / (3 if node == 1 else 6)
            reach = widths[step] / (2 if stage < 2 else 1)
            for row in range(len(state)):
                for i in range(4 * _COLUMNS):
                    total[row, i] += share * slope[row, i]
                    if stage == 3:
                        trial[row, i] = state[row, i] = total[row, i]
                    else:
                        trial[row, i] = state[row, i] + reach * slope[row, i]
                    slope[row, i] = 0.0


@compiled(nogil=True, fastmath=FUSED)
def _add_slope(
    qubit: Floats, places: np.ndarray, entries: Floats, scales: Floats, state: Floats, slope: Floats
) -> None:
    for entry in range(len(entries)):
        term, to, source, weight = places[entry, 0], places[entry, 1], places[entry, 2], entries[entry]
        for part in range(4):
            m0, m1 = weight * qubit[term, part, 0], weight * qubit[term, part, 1]
            m2, m3 = weight * qubit[term, part, 2], weight * qubit[term, part, 3]
            if m0 == 0 and m1 == 0 and m2 == 0 and m3 == 0:
                continue
            for column in range(_COLUMNS):
                slope[to, part * _COLUMNS + column] += scales[term, column] * (
                    m0 * state[source, column]
                    + m1 * state[source, _COLUMNS + column]
                    + m2 * state[source, 2 * _COLUMNS + column]
                    + m3 * state[source, 3 * _COLUMNS + column]
                )
