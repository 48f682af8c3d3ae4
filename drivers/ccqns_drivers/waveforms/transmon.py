"""Driving the lowest two levels of a transmon, whose third lies the anharmonicity α from resonance.

In the rotating frame H = α|2⟩⟨2| + (u·a† + u*·a)/2, with a|2⟩ = √2|1⟩ and u = Ω_x + iΩ_y.
"""

import math
import warnings

import numpy as np

from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import DoubtfulResult, InputError

# Designs keep the Rabi rate below |α|/8, and pulses 8 periods of α long. `benchmarks/hardware.py leakage`
# prints what is left of the errors there, and how fast they grow beyond.
DESIGN_MARGIN = 8
# Leaked population reads as decay, so this much biases a decay exponent of 0.5 by about 2%.
MAX_LEAKAGE = 0.01
# A turn that is off by less hides in the shot noise of 10⁴ shots, or in a calibration good to 10⁻⁴.
_ANGLE_FLOOR, _ANGLE_SHARE = 0.01, 1e-4
# At five standard errors, the fit would take it for noise or be refuted by it.
_REFUSED_FROM = 5
_BLOCK = 1 << 16


def corrected(rabi: Complexes, slope: Complexes, anharmonicity: float) -> Complexes:
    """The drive u that turns the qubit as `rabi` would turn two levels. `slope` is its time derivative.

    u = Ω·(1 + r²/8 − 9r⁴/128) − i·Ω̇/2α, with r = |Ω|/α. The first term inverts the splitting of the dressed
    levels, u − u³/8α² + 15u⁵/128α⁴. The second is DRAG with the weight that cancels the Stark shift |Ω|²/2α.
    Cancelling that by a phase ramp would give each cycle of a train other samples.
    """
    load = (np.abs(rabi) / anharmonicity) ** 2
    return rabi * (1 + load / 8 - 9 * load**2 / 128) - 0.5j * slope / anharmonicity


def residual_errors(
    rabi: Complexes, drive: Complexes, dt: float, repeats: int, anharmonicity: float
) -> tuple[float, float]:
    """The most that leaks while `drive` is repeated, and the angle by which it misses the turn of `rabi`."""
    cycle = _propagator(drive, dt, [0.0, 0.0, anharmonicity])
    counts = np.unique(np.geomspace(1, repeats, 64).round().astype(int))
    leaked = [np.sum(np.abs(np.linalg.matrix_power(cycle, count)[2, :2]) ** 2) for count in counts]
    # Noise spoils the phases by which the leaks of successive cycles cancel, and they then add up.
    leakage = min(max(*leaked, repeats * leaked[0]), 1.0)
    ideal = np.linalg.matrix_power(_propagator(rabi, dt, [0.0, 0.0]), repeats)
    first, second = np.linalg.eigvals(ideal.conj().T @ np.linalg.matrix_power(cycle, repeats)[:2, :2])
    return float(leakage), abs(float(np.angle(first * second.conjugate())))


def require_two_levels(
    rabi: Complexes, drive: Complexes, dt: float, repeats: int, anharmonicity: float, what: str
) -> None:
    leakage, angle = residual_errors(rabi, drive, dt, repeats, anharmonicity)
    hertz = abs(anharmonicity) / math.tau
    advice = (
        f"With an anharmonicity of {anharmonicity / math.tau / 1e6:g} MHz, keep the Rabi rate within "
        f"{hertz / DESIGN_MARGIN / 1e6:.4g} MHz and pulses at least {DESIGN_MARGIN / hertz * 1e9:.4g} ns "
        "wide, as designs for this station do. If they are, lengthen the cycle by a sample or shorten the "
        "train."
    )
    if leakage > MAX_LEAKAGE:
        raise InputError(
            f"At most {MAX_LEAKAGE:.0%} may leak to the transmon's third level, "
            f"but {what} leaks {leakage:.1%}. {advice}"
        )
    tolerated = _ANGLE_FLOOR + _ANGLE_SHARE * repeats * dt * np.abs(rabi).sum()
    fault = f"turns {what} by {angle:.2g} rad, even with DRAG. {advice}"
    if angle > _REFUSED_FROM * tolerated:
        raise InputError(
            f"The transmon's third level must add at most {_REFUSED_FROM * tolerated:.2g} rad, but {fault}"
        )
    if angle > tolerated:
        warnings.warn(f"The transmon's third level {fault}", DoubtfulResult, stacklevel=1)


def _propagator(drive: Complexes, dt: float, energies: list[float]) -> Complexes:
    """Of a ladder with these levels, under a drive that is held for each sample."""
    levels = len(energies)
    raising = np.diag(np.sqrt(np.arange(1, levels)), -1)
    total = np.eye(levels, dtype=complex)
    for block in np.array_split(drive, 1 + drive.size // _BLOCK):
        starts = np.flatnonzero(np.diff(block, prepend=np.nan) != 0)
        durations = np.diff(starts, append=block.size) * dt
        coupling = block[starts, None, None] * raising / 2
        values, vectors = np.linalg.eigh(np.diag(energies) + coupling + coupling.conj().mT)
        steps = (vectors * np.exp(-1j * values * durations[:, None])[:, None]) @ vectors.conj().mT
        while len(steps) > 1:
            paired = len(steps) // 2 * 2
            steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        total = steps[0] @ total
    return total
