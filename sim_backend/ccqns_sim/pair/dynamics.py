"""The `dynamics` engine for a pair: its master equation in the rotating frame, by qiskit-dynamics.

It shares only the noise with the fast engine.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from ccqns_lab.core.arrays import Floats
from ccqns_sim.engines.qiskit_dynamics_import import qiskit_dynamics
from ccqns_sim.noise.traces import Batch, Singles, spline_basis
from ccqns_sim.operators import LOWERING, PAULIS, Operator, along
from ccqns_sim.pair.noise import PairNoise
from ccqns_sim.pair.stepper import PRODUCTS, transfer

_TOLERANCE = 1e-5


class PairDynamics:
    """Integrates from each edge of a pulse to the next, so that the solver cannot step over one."""

    def __init__(self, noise: PairNoise, zz: float) -> None:
        self._noise = noise
        static, jumps = zz / 4 * np.kron(PAULIS[3], PAULIS[3]), []
        for qubit, (device, plan) in enumerate(zip(noise.devices, noise.plans, strict=True)):
            static = static + _on(qubit, along(device.static_field / 2))
            jumps.append(math.sqrt(device.relaxation_rate) * _on(qubit, LOWERING))
            jumps += [math.sqrt(channel.white) * _on(qubit, along(channel.axis)) for channel in plan.channels]
        self._steady = _generator(static, jumps)
        self._turns = np.array([[_generator(_on(qubit, each)) for each in PAULIS[1:]] for qubit in range(2)])

    def evolved(self, batches: Sequence[Batch], states: Floats) -> Floats:
        """The mean over the traces of some states, which are the columns of `states`."""
        timelines, traces = self._noise.timelines, [batch.traces() for batch in batches]
        state = np.repeat(states[None], batches[0].size, axis=0)
        knots = np.union1d(*(timeline.knots(1) for timeline in timelines))
        for start, end in pairwise(knots):
            state = self._kicks(start) @ state
            solution = qiskit_dynamics.solve_ode(
                self._slope(
                    state.shape, [timeline.drive_between(start, end) for timeline in timelines], traces
                ),
                [start, end],
                state.ravel(),
                method="DOP853",
                t_eval=[end],
                rtol=_TOLERANCE,
                atol=_TOLERANCE,
                first_step=min((end - start) / 2, 2 * knots[-1] / self._noise.cells),
            )
            if not solution.success:
                raise RuntimeError(f"qiskit-dynamics could not integrate the pair: {solution.message}")
            state = solution.y[-1].reshape(state.shape)
        return self._kicks(knots[-1]) @ state.mean(axis=0)

    def _kicks(self, time: float) -> Floats:
        unitary = np.eye(4, dtype=complex)
        for qubit, timeline in enumerate(self._noise.timelines):
            for kick in timeline.kicks:
                if kick.time == time:
                    unitary = _on(qubit, expm(-0.5j * along(kick.turn))) @ unitary
        return transfer(unitary)[0]

    def _slope(
        self,
        shape: tuple[int, ...],
        drives: Sequence[Callable[[float], complex] | None],
        traces: Sequence[Singles],
    ) -> Callable[[float, Floats], Floats]:
        noise = self._noise

        def slope(time: float, state: Floats) -> Floats:
            position = time / noise.timelines[0].duration * noise.cells
            cell = min(int(position), noise.cells - 1)
            fields, steady = np.zeros((shape[0], 2, 3)), self._steady
            for qubit, (device, plan, drive) in enumerate(
                zip(noise.devices, noise.plans, drives, strict=True)
            ):
                rabi = drive(time) if drive else 0j
                rabi -= complex(device.compression.lost(rabi)) if device.compression else 0j
                half = np.array([rabi.real, rabi.imag, 0.0]) * (1 + device.amplitude_error) / 2
                axes = np.array([half if each.drive else each.axis for each in plan.sampled])
                values = spline_basis(position - cell) @ traces[qubit][:, cell : cell + 3]
                fields[:, qubit] = half + values.T @ axes
                if white := sum(channel.white for channel in plan.channels if channel.drive):
                    turn = np.tensordot(half, self._turns[qubit], 1)
                    steady = steady + white / 2 * turn @ turn
            generators = (fields.reshape(-1, 6) @ self._turns.reshape(6, -1)).reshape(-1, 16, 16) + steady
            return (generators @ state.reshape(shape)).ravel()

        return slope


def _on(qubit: int, operator: Operator) -> Operator:
    return np.kron(np.eye(2), operator) if qubit else np.kron(operator, np.eye(2))


def _generator(hamiltonian: Operator, jumps: Sequence[Operator] = ()) -> Floats:
    model = qiskit_dynamics.models.LindbladModel(
        static_hamiltonian=hamiltonian.astype(complex),
        static_dissipators=np.array(jumps, dtype=complex) if jumps else None,
        vectorized=True,
    )
    # qiskit-dynamics flattens by columns, which for Hermitian matrices is the conjugate of by rows.
    basis = PRODUCTS.reshape(16, 16) / 2
    return (basis @ model.evaluate(0.0) @ basis.conj().T).real
