"""The `dynamics` engine: the master equation in the rotating frame, built and solved by qiskit-dynamics.

It shares only the noise with the fast engine. The state has one row for each eigenfunction of the solved
noise and each Hermitian basis matrix of qubit ⊗ bath, and one column for each trace and initial state.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.qiskit_dynamics_import import qiskit_dynamics
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.source import Vector
from ccqns_sim.noise.traces import Batch, Singles, gathered, spline_basis
from ccqns_sim.operators import PAULIS, Operator, along, sandwich
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

_SOLVED_TOLERANCE = 1e-8
_SAMPLED_TOLERANCE = 1e-6
_DENSE_ROWS = 32
_TRACES_AT_ONCE = 1024


class Dynamics:
    """Integrates from each edge of a pulse to the next, so that the solver cannot step over one."""

    def __init__(self, device: Device, timeline: Timeline, plan: Plan) -> None:
        self._timeline, self._cells, self._compression = timeline, plan.cells, device.compression
        self._space = space = _Space(device, plan.rates.size)
        static, jumps = _static_terms(device, space)
        couplings = [space.coupling(channel.axis, channel.through_bath) for channel in plan.channels]
        jumps += [math.sqrt(channel.white) * op for channel, op in zip(plan.channels, couplings, strict=True)]
        steady = space.lift(space.generator(static, jumps))
        steady -= sparse.kron(sparse.diags_array(plan.rates), sparse.eye_array(space.size**2))
        for value, coupling in zip(plan.values, couplings, strict=True):
            steady += sparse.kron(sparse.coo_array(value), space.generator(coupling))
        driven = _driven_generators(device, plan, space)
        noisy = [space.coupling(each.axis, each.through_bath) for each in plan.sampled if not each.drive]
        stacked = sparse.vstack([steady, *driven, *(space.lift(space.generator(op)) for op in noisy)]).tocsr()
        self._noiseless_terms = 1 + len(driven)
        self._samples_drive = any(channel.drive for channel in plan.sampled)
        self._drive = PlayedDrive(device, timeline)
        self._depolarising = space.depolarising() if device.pulse_errors else None
        self._steady, self._fastest = steady, abs(steady).sum(axis=1).max()
        self._generators = stacked.toarray() if stacked.shape[1] <= _DENSE_ROWS else stacked

    def mean_map(self) -> Floats:
        """The map on (1, x, y, z) when nothing is sampled."""
        start, repetitions = self._space.initial, self._timeline.repetitions
        if len(start) > 64 * repetitions:
            return self._train(start[..., None], None)[0]
        cycle = self._cycle(np.eye(len(start))[..., None], None)[..., 0]
        return self._space.readout @ np.linalg.matrix_power(cycle, repetitions) @ start

    def maps(self, batches: Iterable[Batch]) -> Floats:
        """Each trace's map on (1, x, y, z), shape (traces, 4, 4)."""
        start = self._space.initial[..., None]
        groups = gathered(batches, _TRACES_AT_ONCE)
        return np.concatenate(
            [self._train(np.repeat(start, group.shape[-1], axis=-1), group) for group in groups]
        )

    def _train(self, state: Floats, traces: Singles | None) -> Floats:
        for repetition in range(self._timeline.repetitions):
            state = self._cycle(state, None if traces is None else traces[:, repetition * self._cells :])
        return np.tensordot(self._space.readout, state, 1).transpose(2, 0, 1)

    def _cycle(self, state: Floats, traces: Singles | None) -> Floats:
        knots = self._timeline.knots(1)
        for start, end in pairwise(knots):
            state = self._advance(self._kicked(state, start), traces, start, end)
        return self._kicked(state, knots[-1])

    def _advance(self, state: Floats, traces: Singles | None, start: float, end: float) -> Floats:
        drive = self._timeline.drive_between(start, end)
        steps = self._fastest * (end - start)
        if drive is None and traces is None and steps > len(state):
            # In a long wait nothing changes with time, and one exponential does for many steps.
            return np.tensordot(expm(self._steady.toarray() * (end - start)), state, 1)
        steps += abs(drive((start + end) / 2)) * (end - start) if drive else 0.0
        caps.require_at_most("The number of time steps between two pulse edges", steps, caps.TIME_STEPS)
        tolerance = _SOLVED_TOLERANCE if traces is None else _SAMPLED_TOLERANCE
        solution = qiskit_dynamics.solve_ode(
            self._slope(state.shape, drive, traces),
            [start, end],
            state.ravel(),
            method="DOP853",
            t_eval=[end],
            rtol=tolerance,
            atol=tolerance,
            first_step=(end - start) / (2 + steps / 4),
        )
        if not solution.success:
            raise RuntimeError(f"qiskit-dynamics could not integrate the qubit: {solution.message}")
        return solution.y[-1].reshape(state.shape)

    def _slope(
        self, shape: tuple[int, ...], drive: Callable[[float], complex] | None, traces: Singles | None
    ) -> Callable[[float, Floats], Floats]:
        def slope(time: float, state: Floats) -> Floats:
            terms = (self._generators @ state.reshape(shape[0], -1)).reshape(-1, state.size)
            rabi = drive(time) if drive else 0j
            if self._compression:
                rabi -= complex(self._compression.lost(rabi))
            x, y, count = rabi.real, rabi.imag, self._noiseless_terms
            total = np.array([1.0, x, y, x * x, x * y, y * y][:count]) @ terms[:count]
            if drive and self._depolarising is not None:
                rate = self._drive.loss_rate(abs(rabi) * (1 + self._drive.device.amplitude_error))
                total += rate * (self._depolarising @ state.reshape(shape[0], -1)).ravel()
            if traces is not None:
                position = time / self._timeline.cycle * self._cells
                cell = min(int(position), self._cells - 1)
                noise = spline_basis(position - cell) @ traces[:, cell : cell + 3]
                # The drive's channel is the last.
                noisy = (
                    [*terms[count:], x * terms[1] + y * terms[2]] if self._samples_drive else terms[count:]
                )
                for term, values in zip(noisy, noise, strict=True):
                    total += (term.reshape(-1, len(values)) * values).ravel()
            return total

        return slope

    def _kicked(self, state: Floats, time: float) -> Floats:
        for kick in self._timeline.kicks:
            if kick.time == time:
                state = (self._space.rotation(kick.turn) @ state.reshape(len(state), -1)).reshape(state.shape)
        return state


class _Space:
    """Operators on qubit ⊗ bath, and superoperators as real matrices in a Hermitian basis."""

    def __init__(self, device: Device, eigenfunctions: int) -> None:
        self.levels = 3 if device.transmon else 2
        self._bath = device.bath_qubit or device.bath
        bath_state = self._bath.density_matrix if self._bath else np.eye(1)
        self.bath_identity = np.eye(len(bath_state))
        self.size = self.levels * len(bath_state)
        self.lowering = np.diag(np.sqrt(np.arange(1, self.levels)), 1)
        self._eigenfunctions = eigenfunctions
        self._basis = _hermitian_basis(self.size)
        paulis = [self._embed(pauli, 0.0) for pauli in PAULIS]
        self.initial = self._coordinates([np.kron(pauli, bath_state) / 2 for pauli in paulis]).T
        self.readout = self._coordinates([np.kron(pauli, self.bath_identity) for pauli in paulis])

    def coupling(self, axis: Vector | Floats, through_bath: bool = False) -> Operator:
        """axis·σ, continued to a third level as for an oscillator, times the bath's operator if asked."""
        down, up = self.lowering, self.lowering.T
        sigma = np.tensordot(axis, [down + up, 1j * (up - down), np.eye(self.levels) - 2 * up @ down], 1)
        return np.kron(sigma, self._bath.operator if self._bath and through_bath else self.bath_identity)

    def generator(self, hamiltonian: Operator, jumps: Sequence[Operator] = ()) -> Floats:
        # The model checks that the Hamiltonian is Hermitian to an absolute tolerance.
        model = qiskit_dynamics.models.LindbladModel(
            static_hamiltonian=(hamiltonian + hamiltonian.conj().T) / 2,
            static_dissipators=np.array(jumps, dtype=complex) if jumps else None,
            vectorized=True,
        )
        # qiskit-dynamics flattens by columns, which for Hermitian matrices is the conjugate of by rows.
        return (self._basis @ model.evaluate(0.0) @ self._basis.conj().T).real

    def depolarising(self) -> sparse.csr_array:
        """The generator that shrinks the Bloch vector at a unit rate."""
        jumps = [np.kron(self._embed(pauli, 0.0), self.bath_identity) / 2 for pauli in PAULIS[1:]]
        return self.lift(self.generator(0 * jumps[0], jumps))

    def rotation(self, turn: Vector) -> sparse.csr_array:
        unitary = np.kron(self._embed(expm(-0.5j * along(turn)), 1.0), self.bath_identity)
        return self.lift((self._basis.conj() @ sandwich(unitary) @ self._basis.T).real)

    def lift(self, superoperator: Floats) -> sparse.csr_array:
        """The same action on every eigenfunction of the solved noise."""
        return sparse.kron(sparse.eye_array(self._eigenfunctions), superoperator, format="csr")

    def _embed(self, operator: Operator, third_level: float) -> Operator:
        return block_diag(operator, third_level)[: self.levels, : self.levels]

    def _coordinates(self, matrices: list[Operator]) -> Operator:
        rows = (np.reshape(matrices, (len(matrices), -1)) @ self._basis.conj().T).real
        return np.kron(np.eye(1, self._eigenfunctions), rows)


def _static_terms(device: Device, space: _Space) -> tuple[Operator, list[Operator]]:
    """The Hamiltonian without drive and noise, and the Lindblad operators of T1 and of the bath."""
    qubit_identity = np.eye(space.levels)
    hamiltonian = space.coupling(device.static_field / 2)
    jumps: list[Operator] = [np.kron(jump, space.bath_identity) for jump in device.jumps(space.lowering)]
    if device.transmon:
        third = np.diag([0.0, 0.0, math.tau * device.transmon.anharmonicity_hz])
        hamiltonian += np.kron(third, space.bath_identity)
    if bath := device.bath_qubit or device.bath:
        hamiltonian += np.kron(qubit_identity, bath.hamiltonian)
    if device.bath:
        hamiltonian += space.coupling(device.bath.axis, through_bath=True)
        jumps += [np.kron(qubit_identity, jump) for jump in device.bath.jumps]
    return hamiltonian, jumps


def _driven_generators(device: Device, plan: Plan, space: _Space) -> list[sparse.csr_array]:
    """What Ω_x and Ω_y multiply, and with white noise on the amplitude also Ω_x², Ω_xΩ_y and Ω_y²."""
    x, y = (
        space.generator((1 + device.amplitude_error) / 2 * space.coupling(axis)) for axis in np.eye(3)[:2]
    )
    linear, squared = [space.lift(x), space.lift(y)], []
    for channel, value in zip(plan.channels, plan.values, strict=True):
        if channel.drive:
            amplitude = sparse.coo_array(np.eye(len(value)) + value)
            linear = [sparse.kron(amplitude, each, format="csr") for each in (x, y)]
            if channel.white:
                squared = [space.lift(channel.white / 2 * each) for each in (x @ x, x @ y + y @ x, y @ y)]
    return linear + squared


def _hermitian_basis(size: int) -> Operator:
    """Orthonormal Hermitian matrices, each flattened into a row."""
    units = np.eye(size**2).reshape(-1, size, size)
    rows, columns = np.divmod(np.arange(size**2), size)
    halves = units * np.where(rows > columns, 1j, 1.0)[:, None, None]
    basis = (halves + halves.conj().transpose(0, 2, 1)).reshape(size**2, -1)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)
