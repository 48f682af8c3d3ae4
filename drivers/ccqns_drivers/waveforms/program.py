"""A waveform as loops of samples, and its regrouping into the lengths that a sequencer takes."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError

Inexact = TypeVar("Inexact", Floats, Complexes)

MAX_SAMPLES = 64_000_000
"""The most samples that are ever held for one waveform. No supported instrument stores more."""


class TooLarge(InputError):
    """More than an instrument's memory holds. Fewer circuits at a time may still fit."""


class Segment(NamedTuple):
    """Samples I + iQ, as fractions of full scale, played `repeats` times without a gap."""

    samples: Complexes
    repeats: int = 1

    @property
    def length(self) -> int:
        return self.samples.size * self.repeats


Program = tuple[Segment, ...]


def require_room(what: str, needed: int, available: int) -> None:
    if needed > available:
        raise TooLarge(f"The {what} must number at most {available:,}, but {needed:,} are needed.")


def idle(samples: int) -> Segment:
    return Segment(np.zeros(1, dtype=complex), samples)


def length_of(program: Program) -> int:
    return sum(segment.length for segment in program)


def unroll(program: Program) -> Complexes:
    require_room("samples of one waveform", length_of(program), MAX_SAMPLES)
    return np.concatenate([np.zeros(0, dtype=complex), *(np.tile(*segment) for segment in program)])


def bursts(samples: Complexes, gap: int) -> list[tuple[int, int]]:
    """The start and end of each stretch between silences of at least `gap` samples."""
    loud = np.flatnonzero(samples)
    stretches = np.split(loud, np.flatnonzero(np.diff(loud) > gap) + 1)
    return [(int(stretch[0]), int(stretch[-1]) + 1) for stretch in stretches if stretch.size]


def quantise(samples: Inexact, steps: int) -> Inexact:
    """The samples on a converter's levels, 1/steps apart, with their running sum kept.

    Rounding each by itself repeats one error all along a flat drive, and a train adds it up to a rotation.
    """
    # The first rounding gives the same levels to pulses that differ only in their last digits.
    levels: Inexact = np.diff(np.rint(np.cumsum(np.round(samples * steps, 4))), prepend=0)
    levels /= steps
    levels += 0.0  # No negative zeros.
    return levels


def regroup(
    program: Program, *, minimum: int, granule: int = 1, unlooped: int | None = None
) -> tuple[Program, int]:
    """The same samples in segments of at least `minimum` that are multiples of `granule`.

    Short loops are partly unrolled, and short segments borrow from the next one. Zeros are only added
    before the program and after it, so no time within it changes. Also returns the number added before.

    With `unlooped`, no zeros are added before, and segments that are played once may be that short.
    """

    def shortfall(size: int) -> int:
        return size and math.ceil(max(size, unlooped or minimum) / granule) * granule - size

    segments = [segment for segment in program if segment.length]
    # Leading zeros spare the next segment from lending, so all settings of a train share its loop.
    lead = shortfall(segments[0].length) if segments and segments[0].repeats == 1 and not unlooped else 0
    if lead:
        segments[0] = Segment(unroll((idle(lead), segments[0])))
    grouped: list[Segment] = []
    pending = unroll(())
    for segment in segments:
        lent = min(shortfall(pending.size), segment.length)
        pending = np.concatenate([pending, _window(segment, 0, lent)])
        if shortfall(pending.size):
            continue
        step = math.lcm(segment.samples.size, granule)
        size = step * math.ceil(minimum / step)
        loops, rest = divmod(segment.length - lent, size)
        grouped.append(Segment(pending))
        if loops:
            grouped.append(Segment(_window(segment, lent, size), loops))
        pending = _window(segment, segment.length - rest, rest)
    grouped.append(Segment(np.pad(pending, (0, shortfall(pending.size)))))
    return tuple(segment for segment in grouped if segment.length), lead


def silence_note(samples: int, sample_rate: float) -> str:
    """For the comments of an exported program. A basis pulse that follows it comes this much too late."""
    return f"It adds no silence before the train, and {samples / sample_rate * 1e9:.4g} ns after it."


def _window(segment: Segment, start: int, size: int) -> Complexes:
    require_room("samples of one waveform", size, MAX_SAMPLES)
    return np.resize(np.roll(segment.samples, -start), size)
