"""A quantity along an axis, and what is found in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import Coordinate
from ccqns_lab.core.records import Estimate

Group = tuple[tuple[str, Coordinate], ...]
"""The values of the other columns that tell one series from another, such as the qubit."""


def is_decay_time(quantity: str) -> bool:
    """These have errors in proportion to their size, so their logarithms are compared."""
    return quantity.endswith("_s") and not quantity.endswith("_per_s")


def unit_of(quantity: str) -> str:
    return "s" if is_decay_time(quantity) else "1/s" if quantity.endswith("_per_s") else "Hz"


def additive(quantity: str, value: Floats, stderr: Floats) -> tuple[Floats, Floats]:
    """The values on the scale on which their errors are nearest to Gaussian, with those errors."""
    return (np.log(value), stderr / value) if is_decay_time(quantity) else (value, stderr)


def natural(quantity: str, level: Estimate) -> Estimate:
    """The inverse of `additive`."""
    if not is_decay_time(quantity):
        return Estimate(level.value, level.stderr, unit_of(quantity))
    return Estimate(value := float(np.exp(level.value)), value * level.stderr, "s")


@dataclass(frozen=True, eq=False)
class Trace:
    """One quantity, such as `t1_s`, at rising places on the axis.

    Attributes:
        common: The share of each error that neighbours have in common, through the levels that they share.
    """

    quantity: str
    at: Floats
    value: Floats
    stderr: Floats
    group: Group = ()
    common: Floats | None = None

    @property
    def additive(self) -> tuple[Floats, Floats]:
        return additive(self.quantity, self.value, self.stderr)


class Event(NamedTuple):
    """A jump of a quantity from one level to another. `at` is the first place of the new level."""

    at: float
    quantity: str
    before: Estimate
    after: Estimate
    group: Group = ()


class Defect(NamedTuple):
    """A two-level system into which the qubit relaxes. All are in Hz: g/2π, and the FWHM."""

    center: Estimate
    coupling: Estimate
    linewidth: Estimate


class Stability(NamedTuple):
    """An Allan deviation against the averaging time, or a two-sided spectrum against the frequency in Hz."""

    x: Floats
    value: Floats
    stderr: Floats
    shot_noise: Floats
