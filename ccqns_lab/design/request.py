"""The one entry for designs."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from ccqns_lab.control.bounds import on_grid
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_one_of, require_whole
from ccqns_lab.core.options import DriveLimits, Target
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.design.axes import design_axes
from ccqns_lab.design.bispectrum import design_bispectrum
from ccqns_lab.design.pairs import design_cross
from ccqns_lab.design.result import Design
from ccqns_lab.design.second_order import design_second_order


@takes_numbers("harmonics", "repetitions", "seed", "shots")
def design_sequences(
    target: Target,
    harmonics: int,
    *,
    cycle: float = 960e-9,
    repetitions: int = 10,
    limits: DriveLimits | None = None,
    seed: int | None = None,
    shots: int = 10_000,
    client: Any = None,
) -> Design:
    """Sequences that measure the target at the harmonics ω_k = 2πk/cycle, k < `harmonics`.

    Args:
        target: `psd` gives one sequence for each harmonic. `quantum` adds each again with twice the
            repetitions. `bispectrum` gives a set for the principal domains of S̃_zzz and S̃_xzz. These
            three drive y alone. `axes` gives about five for each harmonic, about x and y. `cross` gives
            spin locks on two qubits, on the harmonics and between them.
        harmonics: How many, with k = 0 counted.
        cycle: In seconds. It is rounded to the limits' grid.
        repetitions: How often each cycle is played. The comb's teeth narrow as its inverse.
        limits: What the drive can play. The default is `DriveLimits()`.
        seed: Picks the search's starting points. None is seed 0, so a request always gives one design.
        shots: For each setting. It sets the expected errors, not the sequences.
        client: A Dask client. By default the starts run on threads.

    Returns:
        The `sequences`, with their `leakage` past the highest harmonic, the comb's `matrices`, and the
        `expected` standard errors on a nominal spectrum, in 1/s.

    Raises:
        InputError: If the request cannot be met. The message names the limit that binds.

    Examples:
        With a cycle of 1 µs, the filter of sequence k peaks at k MHz:

        >>> import numpy as np
        >>> from ccqns_lab import cycle_filter
        >>> design = design_sequences("psd", 3, cycle=1e-6)
        >>> omega = 2 * np.pi * 1e6 * np.arange(6)
        >>> {each.name: int(np.abs(cycle_filter(each, omega)[2]).argmax()) for each in design.sequences}
        {'h0': 0, 'h1': 1, 'h2': 2}
    """
    require_one_of("target", target, get_args(Target))
    seed, limits = seed or 0, limits or DriveLimits()
    for name, value, least in (("harmonics", harmonics, 1), ("shots", shots, 1), ("seed", seed, 0)):
        require_whole(name, value, least)
    caps.require_at_most("The number of harmonics", harmonics, caps.HARMONICS)
    if limits.one_pulse and target == "bispectrum":
        raise InputError("A design of one pulse must be for `psd` or `quantum`, but is for `bispectrum`.")
    cycle = on_grid(PulseSequence("design", cycle, repetitions).cycle, limits)
    if target == "axes":
        return design_axes(harmonics, cycle=cycle, repetitions=repetitions, limits=limits, shots=shots)
    make: Callable[..., Design] = (
        design_bispectrum if target == "bispectrum" else partial(design_second_order, target)
    )
    if target == "cross":
        make = design_cross
    return make(
        harmonics, cycle=cycle, repetitions=repetitions, limits=limits, seed=seed, shots=shots, client=client
    )
