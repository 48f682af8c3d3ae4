"""Our solver beside scipy's `least_squares`, and our derivatives beside JAX's.

Run `python benchmarks/libraries_fitting.py`, with the `bench` extra. docs/architecture.md quotes it.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from decay_sets import decay_set
from scipy.optimize import least_squares

from ccqns_lab import paper_sequences
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.fitting.fit import Hypothesis
from ccqns_lab.fitting.multistart import Multistart, guesses
from ccqns_lab.fitting.solver import Laplace
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


def by_scipy(start: Hypothesis, own: Laplace) -> float:
    """The cost that `least_squares` reaches from the same start, with the same Jacobian and priors."""
    indices = np.concatenate([each.indices for each in own.blocks])
    mean = np.concatenate([each.prior.means[each.member] for each in own.blocks])
    whitener = np.linalg.cholesky(own.prior_precision[np.ix_(indices, indices)]).T
    lower = np.concatenate([np.full(len(each.indices), each.prior.lower) for each in own.blocks])
    steps, scale = np.concatenate([each.prior.step for each in own.blocks]), own.variance_scale**-0.5

    def full(free: tuple[float, ...]) -> np.ndarray:
        values = start.values
        values[indices] = free
        return values

    evaluate = lru_cache(1)(lambda free: start.evaluate(full(free)))
    found = least_squares(
        lambda free: np.append(-scale * evaluate(tuple(free)).residual, whitener @ (free - mean)),
        start.values[indices],
        lambda free: np.vstack([scale * evaluate(tuple(free)).jacobian[:, indices], whitener]),
        (lower, np.inf),
        x_scale=steps,
        ftol=1e-4,
    )
    return replace(own, values=full(found.x), evaluation=evaluate(tuple(found.x))).cost


@serial_algebra
def solvers(sets: int) -> str:
    rows = []
    for made in map(decay_set, range(sets)):
        held = {"relaxation": 1 / made.t1} if made.t1 else {}
        starts = Multistart(DecayLikelihood(made.points), held=held)
        start = starts.hypothesis(next(guesses(starts.data, held))[0])
        start.solve(rounds=1)  # Fills the caches that both solvers use.
        ours, fit = timed(lambda start=start: start.solve(rounds=1))
        theirs, cost = timed(lambda start=start, fit=fit: by_scipy(start, fit.laplace))
        rows.append((theirs / ours, cost - fit.laplace.cost))
    ratios, excess = np.transpose(rows)
    return (
        f"| `least_squares` | {np.median(ratios):.1f} times our time. Of {sets} decay fits it ends "
        f"worse by more than 1 in log p on {(excess > 1).sum()}, and better on {(excess < -1).sum()} |"
    )


@serial_algebra
def derivatives() -> str:
    response = Response(paper_sequences())
    spline = Spline.covering(response.bins)
    noise = Noise(
        np.append(np.zeros(len(STATIC_PARAMETERS)), np.full(len(spline.nodes), np.log(5e4))),
        (Background(spline),),
    )

    def analytic() -> np.ndarray:
        maps, by_generator, _ = response.evolve(response.generators(noise), np.eye(4))
        return response.by_noise(by_generator, maps.swapaxes(1, 2).reshape(-1, 12), noise)

    def compiled() -> Callable[[], np.ndarray]:
        import jax

        jax.config.update("jax_enable_x64", True)
        basis, kernel = spline.basis(response.bins.centres), response.kernel()

        def maps(nodes: Any) -> Any:
            generators = (kernel @ jax.numpy.exp(basis @ nodes)).reshape(-1, 3, 3)
            return response.rotations @ jax.vmap(jax.scipy.linalg.expm)(generators)

        jacobian = jax.jit(jax.jacfwd(maps))
        jacobian(noise.values[len(STATIC_PARAMETERS) :]).block_until_ready()
        return lambda: np.asarray(jacobian(noise.values[len(STATIC_PARAMETERS) :]))

    setup, automatic = timed(compiled)
    found = analytic().reshape(-1, 4, 3, len(noise.values))[:, :3, :, len(STATIC_PARAMETERS) :].swapaxes(1, 2)
    ours, theirs = (min(timed(each)[0] for _ in range(20)) for each in (analytic, automatic))
    return (
        f"| JAX | {1e3 * theirs:.1f} ms a Jacobian against our {1e3 * ours:.1f} ms, after {setup:.1f} s "
        f"to import and compile. They agree to {np.abs(found - automatic()).max():.0e} |"
    )


if __name__ == "__main__":
    print(solvers(45))
    print(derivatives())
