"""Monte Carlo on the paper's sequences, beside three peers on the same traces."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numba
import numpy as np
import qutip
from scipy import fft
from scipy.spatial.transform import Rotation
from speed_timing import Row, duration, speed_up, spread_time

from ccqns_lab import paper_sequences
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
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
CHECKED = 2
PEER_BATCH = 128
# The settings of each peer, the cheapest first. Times are in ns.
PLAIN_STEPS = (16, 12, 8, 6, 4, 3, 2, 1.5, 1, 0.75, 0.5, 0.25)
DYNAMICS_STEPS = (4.0, 3.0, 2.0, 1.5, 1.0, 0.8, 0.64, 0.5, 0.4, 0.25)
DYNAMICS_METHODS: dict[str, list[dict[str, Any]]] = {
    "jax_RK4": [{"max_dt": step} for step in DYNAMICS_STEPS[3:]],
    "jax_expm": [{"max_dt": step, "magnus_order": 2} for step in DYNAMICS_STEPS],
    "jax_expm_parallel": [{"max_dt": step, "magnus_order": 2} for step in DYNAMICS_STEPS],
    "jax_odeint": [{"rtol": 10.0**-k, "atol": 10.0**-k, "hmax": 5.0} for k in range(6, 11)],
}
DRIVE_GRID, NOISE_GRID = 1 / 16, 1 / 4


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


@numba.njit(fastmath=True)
def plain_stepper(turns: np.ndarray, kicks: np.ndarray) -> np.ndarray:
    """Each trace's quaternion, from the drive's turns about y and, between them, the noise's about z."""
    lanes = kicks.shape[1]
    s, x = np.ones(lanes, np.float32), np.zeros(lanes, np.float32)
    y, z = np.zeros(lanes, np.float32), np.zeros(lanes, np.float32)
    for step in range(len(kicks)):
        cosine, sine = turns[step]
        for lane in range(lanes):
            a, b = cosine * s[lane] - sine * y[lane], cosine * x[lane] + sine * z[lane]
            c, d = cosine * y[lane] + sine * s[lane], cosine * z[lane] - sine * x[lane]
            kick = kicks[step, lane]
            s[lane], x[lane], y[lane], z[lane] = a - kick * d, b - kick * c, c + kick * b, d + kick * a
    return np.stack((s, x, y, z), axis=1)


def time_plain_noise(steps: int, step: float) -> float:
    """Seconds to draw a trace by an FFT, in single precision and no longer than the train."""
    size, random = fft.next_fast_len(steps, real=True), np.random.default_rng(1)
    density = DEVICE.spectrum(2 * np.pi * fft.rfftfreq(size, step)).real
    scale = np.sqrt(density * size * step / 2).astype(np.float32)

    def draw() -> np.ndarray:
        white = random.standard_normal((PEER_BATCH, 2 * len(scale)), np.float32).view(np.complex64)
        return fft.irfft(white * scale, size)

    return spread_time(draw, 10) / PEER_BATCH


def time_plain(case: Case) -> tuple[float, float, float, float]:
    """Seconds a trace to step and to draw, the error and the steps, at the longest step that is accurate."""
    sequence = case.sequence
    for step in PLAIN_STEPS:
        middles = np.arange(step / 2, case.end, step)
        cycles, inside = np.divmod(np.r_[0, middles, case.end] * 1e-9, sequence.cycle)
        area = cycles * sequence.drive_area(np.array([sequence.cycle])) + sequence.drive_area(inside)
        half = np.diff(area.imag) / 2
        turns = np.column_stack([np.cos(half), np.sin(half)]).astype(np.float32)
        kicks = np.zeros((len(turns), PEER_BATCH), np.float32)
        kicks[:-1] = case.signals(middles, PEER_BATCH)[1].T * step
        found = plain_stepper(turns, kicks)[:CHECKED, [1, 2, 3, 0]]
        if (error := np.abs(Rotation.from_quat(found).as_matrix() - case.exact).max()) <= ACCURACY:
            break
    stepping = spread_time(partial(plain_stepper, turns, kicks), 20) / PEER_BATCH
    return stepping, time_plain_noise(len(middles), step * 1e-9), error, len(middles)


@cache
def dynamics_solver(method: str, setting: int, end: int) -> Any:
    jax.config.update("jax_enable_x64", True)
    solver = qiskit_dynamics.Solver(hamiltonian_operators=[PAULIS[2] / 2, PAULIS[3]], array_library="jax")

    def between_samples(samples: Any, grid: float, time: Any) -> Any:
        index = jax.numpy.clip(jax.numpy.floor(time / grid).astype(int), 0, len(samples) - 2)
        return samples[index] + (time / grid - index) * (samples[index + 1] - samples[index])

    def solve(drive: Any, noise: Any) -> Any:
        signals = [
            qiskit_dynamics.Signal(partial(between_samples, samples, grid))
            for samples, grid in ((drive, DRIVE_GRID), (noise, NOISE_GRID))
        ]
        options = DYNAMICS_METHODS[method][setting]
        return solver.solve([0.0, end], np.eye(2, dtype=complex), signals, method=method, **options).y[-1]

    return jax.jit(jax.vmap(solve, in_axes=(None, 1)))


def dynamics_signals(case: Case, count: int) -> tuple[Floats, Floats]:
    drive = case.signals(np.arange(case.end / DRIVE_GRID + 1) * DRIVE_GRID, 1)[0]
    return drive, case.signals(np.arange(case.end / NOISE_GRID + 1) * NOISE_GRID, count)[1].T


@cache
def dynamics_batch_time(case: Case, method: str, setting: int) -> float:
    signals = jax.device_put(dynamics_signals(case, PEER_BATCH))
    compiled = dynamics_solver(method, setting, case.end).lower(*signals).compile()
    return spread_time(lambda: compiled(*signals).block_until_ready())


def time_dynamics(case: Case, method: str, first: Case) -> tuple[float, float]:
    """Seconds a trace and the error, with the method's cheapest setting that is accurate enough."""
    signals = dynamics_signals(case, CHECKED)
    for setting in range(len(DYNAMICS_METHODS[method])):
        if (error := case.error(dynamics_solver(method, setting, case.end)(*signals))) <= ACCURACY:
            break
    # All sequences are equally long, so with fixed steps they take the same time.
    timed = case if method == "jax_odeint" else first
    return dynamics_batch_time(timed, method, setting) / PEER_BATCH, error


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


def beside(peer: str, seconds: Floats, errors: Floats, ours: float, target: int = 0) -> Row:
    detail = f"{duration(seconds.mean())} a trace, error {errors.max():.0e}"
    return speed_up(peer, detail, seconds.mean() / ours, target)


def rows() -> Iterator[Row]:
    sequences = paper_sequences()
    cases = [Case(sequence) for sequence in sequences]
    run = partial(simulate, sequences, DEVICE, shots=0, traces=TRACES, seed=1)
    reached = np.array([row.stderr for row in run().rows]).reshape(len(cases), -1).max(axis=1)
    ours = spread_time(run, 2) / TRACES / len(cases)
    maps = [case.solver.maps(case.batches)[:, 1:, 1:] for case in cases]
    error = max(np.abs(found[:CHECKED] - case.exact).max() for found, case in zip(maps, cases, strict=True))
    yield Row(
        "Monte Carlo, `fast`, noise generation included",
        f"{duration(ours)} a trace, error {error:.0e}",
        f"error ≤ {ACCURACY:.0e}",
        error <= ACCURACY,
    )
    stepping = (
        np.mean([spread_time(partial(case.solver.maps, case.batches), 20) for case in cases]) / MAX_BATCH
    )
    steps = np.mean([case.cells for case in cases])
    yield Row(f"Its stepping alone, in {steps:,.0f} steps", f"{duration(stepping)} a trace")
    seconds, drawing, errors, steps = np.array([time_plain(case) for case in cases]).T
    yield beside("A plain compiled stepper, noise generation included", seconds + drawing, errors, ours)
    yield beside(f"Its stepping alone, in {steps.mean():,.0f} steps", seconds, errors, stepping)
    # The two methods that win a race on one sequence run on all, and the quicker counts for each.
    race = {each: time_dynamics(cases[0], each, cases[0])[0] for each in DYNAMICS_METHODS}
    best = sorted(race, key=race.__getitem__)[:2]
    seconds, errors = np.array(
        [min(time_dynamics(case, each, cases[0]) for each in best) for case in cases]
    ).T
    yield beside(f"qiskit-dynamics, the quicker of `{best[0]}` and `{best[1]}`", seconds, errors, ours, 300)
    yield Row("Its methods on `s1`", ", ".join(f"`{each}` {duration(race[each])}" for each in race))
    seconds, errors = np.array([time_qutip(case) for case in cases]).T
    yield beside("QuTiP `sesolve`", seconds, errors, ours, 10_000)
    gains = np.array([found.var(axis=0, ddof=1).max() for found in maps]) / TRACES / reached**2
    yield Row("Independent traces that one of ours is worth", f"{gains.min():.0f} to {gains.max():.0f}")
