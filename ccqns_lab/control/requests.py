"""Requests for sequences, and the settings to measure for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.core.options import Target
from ccqns_lab.core.pairs import PAIR_REFERENCES, PAIR_SETTINGS

Role = Literal[
    "base",
    "holdout",
    "adaptive",
    "line",
    "shorter",
    "longer",
    "slow_noise",
    "resample",
    "alias",
    "gap",
    "auto",
    "axes",
]

_ALONG_Y = (Setting("y+", "y"), Setting("y-", "y"))
_OF_AUTO = {
    "turns": (Setting("z+", "z"), Setting("z+", "x")),
    "ramsey": (Setting("x+", "x"), Setting("x+", "y")),
    "t1": (Setting("z-", "z"),),
    "ground": (Setting("z+", "z"),),
    **dict.fromkeys(("echo", "cpmg", "scan", "lock", "triple", "wide", "xy"), _ALONG_Y),
}
# In `auto`, the `reference` rows get this share of a round's other shots.
_REFERENCE_SHARE = 0.1

# Below this |F(0)|/T, a detuning barely turns the Bloch vector out of the xz plane.
_BLIND_TO_DETUNING = 0.05

_ALONG = tuple(setting for setting in ALL_SETTINGS if setting.prepare[0] == setting.measure)
_UNMIXED = tuple(
    setting for setting in ALL_SETTINGS if (setting.prepare[0] == "y") == (setting.measure == "y")
)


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
        role, number, _ = sequence.purpose
        return cls(
            sequence, shots, number, "holdout" if role == "holdout" else "adaptive" if number else "base"
        )


def required_settings(target: Target, sequence: PulseSequence | None) -> tuple[Setting, ...]:
    """The settings to measure for one sequence, or for the `reference` rows if it is None.

    At second order, y pulses never mix y with x or z, which leaves 10 of the 18 settings. The other 8
    carry the cross-spectra with y, and odd orders: the bispectrum, and the detuning if the filter
    reaches zero frequency.
    """
    if target == "cross":
        return PAIR_SETTINGS if sequence else PAIR_REFERENCES
    if sequence is None:
        return _ALONG
    if kind := sequence.purpose.kind:
        return _OF_AUTO[kind]
    if target in ("bispectrum", "axes") or sequence.purpose.role == "axes" or not sequence.drives_y_only:
        return ALL_SETTINGS
    static = np.linalg.norm(train_filter(sequence, 0.0)) / sequence.duration
    return ALL_SETTINGS if static > _BLIND_TO_DETUNING else _UNMIXED


def reference_shots(requests: Sequence[Request]) -> int:
    """For each `reference` setting, in a round of these requests."""
    if not all(request.sequence.purpose.kind for request in requests):
        return max(request.shots for request in requests)
    return max(int(_REFERENCE_SHARE * _own_shots(requests, "psd") / len(_ALONG)), 1)


def shots_of_round(requests: Sequence[Request], target: Target = "psd") -> int:
    """Over all settings, with the `reference` rows."""
    return _own_shots(requests, target) + len(required_settings(target, None)) * reference_shots(requests)


def _own_shots(requests: Sequence[Request], target: Target) -> int:
    return sum(request.shots * len(required_settings(target, request.sequence)) for request in requests)
