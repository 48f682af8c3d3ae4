"""The π gate by `qopt`, which optimises the same fitted noise's filter function.

It is favoured: its drive may jump from one step to the next, where ours must follow the narrowest pulse.
"""

import contextlib
import io

import numpy as np

from ccqns_lab import DriveLimits, NoiseModel, Pulse, PulseSequence

STEPS, STARTS = (6, 7, 8, 10, 12), 3  # A step lasts half the narrowest pulse.
FINE = 10  # The cosine pulses that play one step.


def qopt_gate(model: NoiseModel, limits: DriveLimits) -> PulseSequence:
    """The best of some lengths and random starts. Times are in steps, and rates in radians a step."""
    import qopt

    step, random, found = limits.min_width / 2, np.random.default_rng(0), []
    x, y, z = (getattr(qopt.DenseOperator, f"pauli_{axis}")() for axis in "xyz")
    # The static variance goes into a narrow box at 0. Its integral is over ω ≥ 0, so spectra are one-sided.
    slowest = model.bins.edges[1]
    omega = np.append(np.linspace(0.001, 0.999, 3) * slowest, np.geomspace(slowest, 40 / step, 150))
    spectrum = model.spectrum(np.maximum(omega, slowest / 2)).real
    spectrum += (omega < slowest) * np.pi * model.noise.static("static_variance") / slowest

    def polar(values: np.ndarray) -> np.ndarray:
        return values[:, :1] * np.column_stack([np.cos(values[:, 1]), np.sin(values[:, 1])])

    def slopes(values: np.ndarray) -> np.ndarray:
        size, cos, sin = values[:, 0], np.cos(values[:, 1]), np.sin(values[:, 1])
        return np.array([[cos, sin], [-size * sin, size * cos]]).transpose(2, 0, 1)

    for count in STEPS:
        solver = qopt.SchroedingerSolver(
            h_ctrl=[0.5 * x, 0.5 * y],
            h_drift=[0 * z],
            tau=np.ones(count),
            filter_function_h_n=[[z.data, np.ones(count), "z"]],
            amplitude_function=qopt.CustomAmpFunc(polar, slopes),
        )
        costs = [
            qopt.OperationInfidelity(solver, target=x),
            qopt.OperatorFilterFunctionInfidelity(solver, lambda _: 2 * spectrum * step, omega * step),
        ]
        optimizer = qopt.ScalarMinimizingOptimizer(
            qopt.Simulator([solver], costs),
            bounds=[(0, limits.max_rabi * step)] * count + [(-10, 10)] * count,
            cost_func_weights=[3e4, 1e4],
            termination_cond={"min_cost_gain": 1e-7, "max_iterations": 200, "max_wall_time": np.inf},
        )
        for _ in range(STARTS):
            start = np.column_stack(
                [np.full(count, limits.max_rabi * step), random.normal(0, 0.9, count).cumsum()]
            )
            with contextlib.redirect_stdout(io.StringIO()):
                result = optimizer.run_optimization(start)
            found.append((np.sum(result.final_cost), result.final_parameters))
    values, fine = min(found, key=lambda each: each[0])[1].repeat(FINE, axis=0), step / FINE
    pulses = (
        Pulse(k * fine, size / FINE, 2 * fine, np.pi / 2 - phase) for k, (size, phase) in enumerate(values)
    )
    return PulseSequence("qopt", (len(values) + 1) * fine, pulses=tuple(pulses))
