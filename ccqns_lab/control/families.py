"""The standard families of sequences, built within a drive's limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.bounds import even_nodes, narrowest_samples, on_grid, require_within, shortest_width
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError, require_one_of, require_whole
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.scalars import takes_numbers

_X, _Y = math.pi / 2, 0.0
_SLEPIAN_HALF_BANDWIDTH = 2.0  # In harmonics.
_SLEPIAN_DEPTH = 0.8
_SLEPIAN_PULSES_PER_TURN = 12


@takes_numbers("order", "repetitions")
def standard_sequence(
    family: str,
    *,
    cycle: float,
    order: int = 1,
    repetitions: int = 1,
    limits: DriveLimits | None = None,
    name: str | None = None,
) -> PulseSequence:
    """One sequence of a standard family. Its π pulses are as short as the limits allow.

    In a cycle of length T, pulse j = 1 … n is centred at (j − ½)T/n for `cpmg`, `xy4` and `xy8`, and at
    T sin²(πj/(2n + 2)) for `uhrig`, to the nearest sample. `spin_locking` drives at a Rabi rate of about
    2π·order/T.

    Args:
        family: `ramsey`, `echo`, `cpmg`, `xy4`, `xy8`, `uhrig`, `walsh`, `spin_locking` or `slepian`.
        cycle: The length T of one cycle in seconds. It is rounded to the limits' grid.
        order: The pulses in a cycle for `cpmg` and `uhrig`, the blocks for `xy4` and `xy8`, the sign changes
            for `walsh`, and the harmonic of the filter's peak for `spin_locking` and `slepian`.
            `ramsey` and `echo` have none.
        repetitions: How often the cycle is played.
        limits: What the drive can play. The default is `DriveLimits()`.
        name: By default the family and its order.

    Returns:
        The sequence. Its φ_R is π/2 for `slepian`, and otherwise 0.

    Raises:
        InputError: If the pulses do not fit. The message names the limit that binds.

    Examples:
        Two CPMG pulses lie at a quarter and at three quarters of the cycle:

        >>> cpmg = standard_sequence("cpmg", cycle=1e-6, order=2, limits=DriveLimits(min_width=20e-9))
        >>> cpmg.name, [round((pulse.start + pulse.width / 2) * 1e9) for pulse in cpmg.pulses]
        ('cpmg_2', [250, 750])
    """
    require_one_of("family", family, tuple(FAMILIES))
    require_whole("order", order, 1)
    caps.require_at_most("order", order, caps.PULSES_PER_CYCLE)
    limits = limits or DriveLimits()
    name = name or (family if family in ("ramsey", "echo") else f"{family}_{order}")
    cycle = on_grid(PulseSequence(name, cycle).cycle, limits)
    pulses = FAMILIES[family](_Cycle(cycle, int(order), limits))
    sequence = PulseSequence(name, cycle, repetitions, pulses, math.pi / 2 if family == "slepian" else 0.0)
    require_within(sequence, limits)
    return sequence


@dataclass(frozen=True)
class _Cycle:
    length: float
    order: int
    limits: DriveLimits

    def flips(self, centres: Floats, phases: tuple[float, ...] = (_Y,)) -> tuple[Pulse, ...]:
        """π pulses centred at these shares of the cycle, with phases that repeat."""
        grid, width = self.limits.grid, shortest_width(math.pi, self.limits)
        by_drive = width > (narrowest_samples(self.limits) + 0.5) * grid
        starts = np.floor((centres * self.length - width / 2) / grid + 0.5 + 1e-6) * grid
        if np.diff(starts, prepend=-width, append=self.length).min() < width - grid / 2:
            raise InputError(
                f"{len(starts)} π pulses must fit in the cycle of {self.length * 1e9:g} ns, but the limit "
                f"{'max_rabi' if by_drive else 'min_width'} makes each {width * 1e9:g} ns wide."
            )
        return tuple(Pulse(start, math.pi, width, phases[i % len(phases)]) for i, start in enumerate(starts))

    def even_flips(self, phases: tuple[float, ...]) -> tuple[Pulse, ...]:
        count = self.order * len(phases)
        return self.flips((np.arange(count) + 0.5) / count, phases)


def _uhrig(cycle: _Cycle) -> tuple[Pulse, ...]:
    return cycle.flips(np.sin(np.pi * np.arange(1, cycle.order + 1) / (2 * cycle.order + 2)) ** 2)


def _walsh(cycle: _Cycle) -> tuple[Pulse, ...]:
    """The Walsh function is the product of the square waves that the order's Gray code picks."""
    bits, gray = cycle.order.bit_length(), cycle.order ^ (cycle.order >> 1)
    slots = np.arange(1 << bits)
    parity = np.sum([slots >> (bits - 1 - bit) for bit in range(bits) if gray >> bit & 1], axis=0) % 2
    return cycle.flips((np.flatnonzero(np.diff(parity)) + 1) / len(slots))


def _slepian(cycle: _Cycle) -> tuple[Pulse, ...]:
    """From φ_R = π/2, steer y_z = cos φ along a carrier under the most concentrated Slepian taper."""
    from scipy.signal.windows import dpss

    count = _SLEPIAN_PULSES_PER_TURN * max(cycle.order, 4)
    nodes = even_nodes(cycle.length, min(count, cycle.limits.max_pulses or count), cycle.limits)
    if len(nodes) - 2 < 4 * cycle.order:
        binding = "max_pulses" if len(nodes) - 2 == cycle.limits.max_pulses else "min_width"
        raise InputError(
            f"Slepian modulation at harmonic {cycle.order} needs {4 * cycle.order} pulses, "
            f"but the limit {binding} allows {len(nodes) - 2}."
        )
    shares = np.concatenate([[0], (nodes[1:-2] + nodes[2:-1]) / (2 * cycle.length), [1]])
    taper = np.interp(shares, np.linspace(0, 1, 513), dpss(513, _SLEPIAN_HALF_BANDWIDTH))
    areas = -np.diff(np.arcsin(_SLEPIAN_DEPTH * taper * np.sin(2 * np.pi * cycle.order * shares)))
    return tuple(map(Pulse, nodes, areas, nodes[2:] - nodes[:-2]))


FAMILIES: dict[str, Callable[[_Cycle], tuple[Pulse, ...]]] = {
    "ramsey": lambda cycle: (),
    "echo": lambda cycle: cycle.flips(np.array([0.5])),
    "cpmg": lambda cycle: cycle.even_flips((_Y,)),
    "xy4": lambda cycle: cycle.even_flips((_X, _Y, _X, _Y)),
    "xy8": lambda cycle: cycle.even_flips((_X, _Y, _X, _Y, _Y, _X, _Y, _X)),
    "uhrig": _uhrig,
    "walsh": _walsh,
    "spin_locking": lambda cycle: spin_lock_pulses(cycle.order, cycle.length, cycle.limits),
    "slepian": _slepian,
}
