"""Monte Carlo on the paper's sequences, beside qiskit-dynamics and QuTiP on the same traces."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import qutip
from scipy.spatial.transform import Rotation
from speed_timing import Row, best_time, duration, speed_up, spread_time

from ccqns_lab import paper_sequences
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.parallel import usable_cores
from ccqns_sim import bundled_device, simulate
from ccqns_sim.engines.model import sampled_model
from ccqns_sim.engines.qiskit_dynamics_import import qiskit_dynamics
from ccqns_sim.noise.plan import sampled_plan
from ccqns_sim.noise.traces import MAX_BATCH, spline_basis
from ccqns_sim.operators import PAULIS, on_bloch_vector, sandwich
from ccqns_sim.timeline import Timeline

DEVICE = bundled_device("gaussian-line")
TRACES = 1 << 18
ACCURACY = 3e-4
BARE_STEP = 1.3e-9
CHECKED = 2
PEER_BATCH = 128


class Case:
    """One sequence with a batch of traces. Times here are in ns, which suits the peers' tolerances."""

    def __init__(self, sequence: PulseSequence) -> None:
        timeline = Timeline.of(sequence)
        plan = sampled_plan(DEVICE, timeline)
        # The peers solve for pure states, so all go without the white level that stands in for the far tail.
        plan = replace(plan, channels=[replace(channel, white=0.0) for channel in plan.channels])
        model = sampled_model(DEVICE, timeline, "fast", plan)
        self.sequence, self.solver = sequence, model.solver
        self.cells, self.end = plan.cells * sequence.repetitions, round(sequence.duration * 1e9)
        self.batches = list(model.sampler.replicate(np.random.default_rng(1), MAX_BATCH))
        self.traces = self.batches[0].traces()
        self.exact = self._exact_maps()

    def signals(self, times: Floats, count: int) -> tuple[Floats, Floats]:
        """The drive, and that many traces, in rad/ns."""
        position = times / self.end * self.cells
        cell = np.minimum(position.astype(int), self.cells - 1)
        taps = self.traces[0, :, :count].T[:, cell[:, None] + np.arange(3)]
        noise = np.einsum("ltk,tk->lt", taps, spline_basis(position - cell))
        return self.sequence.drive(times * 1e-9 % self.sequence.cycle).imag * 1e-9, noise * 1e-9

    def error(self, unitaries: np.ndarray) -> float:
        maps = [on_bloch_vector(sandwich(unitary))[1:, 1:] for unitary in np.asarray(unitaries[:CHECKED])]
        return float(np.abs(maps - self.exact[: len(maps)]).max())

    def _exact_maps(self) -> Floats:
        """The product of 2¹⁷ short rotations."""
        step = self.end / (1 << 17)
        drive, noises = self.signals(step * (np.arange(1 << 17) + 0.5), CHECKED)
        maps = []
        for noise in noises:
            turns = Rotation.from_rotvec(step * np.column_stack([0 * drive, drive, 2 * noise])).as_matrix()
            while len(turns) > 1:
                turns = turns[1::2] @ turns[::2]
            maps.append(turns[0])
        return np.array(maps)


@cache
def jax_solver(step: float, end: int) -> Any:
    jax.config.update("jax_enable_x64", True)
    solver = qiskit_dynamics.Solver(hamiltonian_operators=[PAULIS[2] / 2, PAULIS[3]], array_library="jax")

    def solve(drive: Any, noise: Any) -> Any:
        signals = [
            qiskit_dynamics.Signal(lambda t, row=row: row[jax.numpy.round(2 * t / step).astype(int)])
            for row in (drive, noise)
        ]
        start = np.eye(2, dtype=complex)
        return solver.solve([0.0, end], start, signals, method="jax_RK4", max_dt=step).y[-1]

    return jax.jit(jax.vmap(solve, in_axes=(None, 0)))


def time_jax(case: Case) -> tuple[float, float]:
    """Seconds a trace and the error, with the longest step that is accurate enough."""
    for step in (1.5, 1.0, 0.8, 0.64, 0.5, 0.4, 0.25):
        signals = case.signals(np.arange(round(2 * case.end / step) + 1) * step / 2, CHECKED)
        if (error := case.error(jax_solver(step, case.end)(*signals))) <= ACCURACY:
            break
    return jax_step_time() * case.end / step, error


@cache
def jax_step_time() -> float:
    """Seconds a step and trace. With fixed steps that does not depend on the sequence."""
    case = Case(paper_sequences()[0])
    signals = case.signals(np.arange(2 * case.end + 1) / 2, PEER_BATCH)
    compiled = jax_solver(1.0, case.end).lower(*signals).compile()
    return spread_time(lambda: compiled(*signals).block_until_ready(), 2) / PEER_BATCH / case.end


def time_qutip(case: Case) -> tuple[float, float]:
    """Likewise, with the loosest tolerance that is accurate enough."""
    times = np.linspace(0, case.end, 2 * case.end + 1)
    drive, noises = case.signals(times, 1)
    hamiltonian = qutip.QobjEvo([[qutip.sigmay() / 2, drive], [qutip.sigmaz(), noises[0]]], tlist=times)
    narrowest = min(pulse.width for pulse in case.sequence.pulses) * 1e9
    for tolerance in 10.0 ** -np.arange(6, 11, 0.5):
        options = {"rtol": tolerance, "atol": tolerance, "nsteps": 10**7, "max_step": narrowest / 2}
        solve = partial(qutip.sesolve, hamiltonian, qutip.qeye(2), [0, case.end], options=options)
        if (error := case.error(solve().final_state.full()[None])) <= ACCURACY:
            break
    return spread_time(solve, 2), error


def rows() -> Iterator[Row]:
    sequences = paper_sequences()
    cases = [Case(sequence) for sequence in sequences]
    run = partial(simulate, sequences, DEVICE, shots=0, traces=TRACES, seed=1)
    reached = np.array([row.stderr for row in run().rows]).reshape(len(cases), -1).max(axis=1)
    ours = best_time(run, 2) / TRACES / len(cases)
    maps = [case.solver.maps(case.batches)[:, 1:, 1:] for case in cases]
    error = max(np.abs(found[:CHECKED] - case.exact).max() for found, case in zip(maps, cases, strict=True))
    yield Row(
        "Monte Carlo, `fast`, noise generation included",
        f"{duration(ours)} a trace, error {error:.0e}",
        f"error ≤ {ACCURACY:.0e}",
        error <= ACCURACY,
    )
    for name, timer, target in (
        ("qiskit-dynamics `jax_RK4`", time_jax, 300),
        ("QuTiP `sesolve`", time_qutip, 10_000),
    ):
        seconds, errors = np.array([timer(case) for case in cases]).T
        detail = f"{duration(seconds.mean())} a trace, error {errors.max():.0e}"
        yield speed_up(name, detail, seconds.mean() / ours, target)
    cells = np.mean([case.cells for case in cases])
    step = ours * usable_cores() / cells
    alone = (
        np.mean([best_time(partial(case.solver.maps, case.batches), 20) for case in cases])
        / MAX_BATCH
        / cells
    )
    yield Row(
        f"One step on one core ({cells:.0f} steps a trace)",
        f"{duration(step)}, {step / BARE_STEP:.1f}× the bare stepper's {duration(BARE_STEP)}; "
        f"{duration(alone)} without the Fourier record",
    )
    gains = np.array([found.var(axis=0, ddof=1).max() for found in maps]) / TRACES / reached**2
    yield Row("Independent traces that one of ours is worth", f"{gains.min():.0f} to {gains.max():.0f}")
