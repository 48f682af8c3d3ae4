"""Requests for sequences, and the settings to measure for each.

A sequence's name records its round and whether it is held out, so that the two tables of a run hold the
loop's whole state.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.core.options import Target

Role = Literal[
    "base", "holdout", "adaptive", "line", "shorter", "longer", "slow_noise", "resample", "alias", "gap"
]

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


def adaptive_name(round_number: int, index: int) -> str:
    return f"next{round_number}_{index + 1}"


def holdout_name(index: int) -> str:
    return f"{_HOLDOUT}{index + 1}"


def is_holdout(name: str) -> bool:
    return name.startswith(_HOLDOUT)


@dataclass(frozen=True)
class Request:
    """A sequence to measure, and the shots suggested for each setting.

    Attributes:
        round: The adaptive round that asks for it. The first sequences have round 0.
        role: What it is for. A file keeps only `base`, `holdout`, and `adaptive` for all other roles.
    """

    sequence: PulseSequence
    shots: int
    round: int = 0
    role: Role = "base"

    @classmethod
    def by_name(cls, sequence: PulseSequence, shots: int) -> Request:
        """With the round and the role that the sequence's name records."""
        number = round_of(sequence.name)
        role: Role = "holdout" if is_holdout(sequence.name) else "adaptive" if number else "base"
        return cls(sequence, shots, number, role)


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
