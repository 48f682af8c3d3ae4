"""Names of the sequences that the loop adds.

A name records a sequence's role and round, so the two files of a run hold the loop's whole state.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.core.options import Target

_EXTRA = re.compile(r"next(\d{1,6})_\d+")
_HOLDOUT = "holdout"

# Below this |F(0)|/T, a detuning barely turns the Bloch vector out of the xz plane.
_BLIND_TO_DETUNING = 0.05

_ALONG = tuple(each for each in ALL_SETTINGS if each.prepare[0] == each.measure)
_UNMIXED = tuple(each for each in ALL_SETTINGS if (each.prepare[0] == "y") == (each.measure == "y"))


def round_of(name: str) -> int:
    """The adaptive round that asked for this sequence, or 0 for any other."""
    match = _EXTRA.fullmatch(name)
    return int(match[1]) if match else 0


def next_names(taken: Iterable[str], count: int) -> list[str]:
    """Names for the next round, none of which is taken."""
    coming = max(map(round_of, taken), default=0) + 1
    return [f"next{coming}_{index + 1}" for index in range(count)]


def holdout_name(index: int) -> str:
    return f"{_HOLDOUT}{index + 1}"


def is_holdout(name: str) -> bool:
    return name.startswith(_HOLDOUT)


@dataclass(frozen=True)
class Request:
    """A sequence to measure next, and the shots suggested for each setting."""

    sequence: PulseSequence
    shots: int


def required_settings(target: Target, sequence: PulseSequence | None) -> tuple[Setting, ...]:
    """The settings to measure for one sequence, or for the `reference` rows if it is None.

    At second order, y pulses never mix y with x or z, which leaves 10 of the 18 settings. The other 8
    carry odd orders: the bispectrum, and the detuning if the filter reaches zero frequency.
    """
    if sequence is None:
        return _ALONG
    if target == "bispectrum" or not sequence.drives_y_only:
        return ALL_SETTINGS
    static = np.linalg.norm(train_filter(sequence, 0.0)) / sequence.duration
    return ALL_SETTINGS if static > _BLIND_TO_DETUNING else _UNMIXED
