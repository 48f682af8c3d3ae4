"""The parts of a result. Frequencies are in rad/s and spectra in 1/s."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ccqns_lab.core.arrays import Floats

Verdict = Literal["pass", "warn", "fail", "skipped"]


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One quantity from one estimator.

    Attributes:
        quantity: `re_` or `im_`, then `s_plus`, `s_minus`, `s_zzz` or `s_xzz`.
        estimator: `comb`, `kk` (inferred from the conjugate part) or `continuous`.
        omega: Shape (n,), or (n, 2) for a bispectrum.
        resolved: False where the data say nothing and the value comes from smoothness alone.
    """

    quantity: str
    estimator: str
    omega: Floats
    value: Floats
    stderr: Floats
    resolved: np.ndarray | None = None


@dataclass(frozen=True)
class Line:
    """A narrow line at ±center. `height` is above the background, and `weight` is ∫dω of one line."""

    center: Estimate
    fwhm: Estimate
    height: Estimate
    weight: Estimate
    shape: Literal["gaussian", "lorentzian"] = "gaussian"


@dataclass(frozen=True)
class Check:
    """A test of the result against its own data. Keys of `figures` carry their unit, as in files."""

    name: str
    verdict: Verdict
    message: str
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iteration:
    """One pass of the adaptive loop, with the Kramers–Kronig scores that it saw.

    Attributes:
        chi: The paper's χ*, on the scale of `threshold`. None where the sequences form no comb.
        interval: The flagged interval, if any.
        action: What the loop did next.
        omega: Where the residual was read, shape (n,).
        residual: Δ there, in 1/s.
        scale: What Δ is divided by to give η.
        scores: χ_j of the intervals between, shape (n − 1,).
    """

    chi: float | None
    interval: tuple[float, float] | None
    action: str
    threshold: float | None = None
    omega: Floats = field(default_factory=lambda: np.zeros(0))
    residual: Floats = field(default_factory=lambda: np.zeros(0))
    scale: Floats = field(default_factory=lambda: np.zeros(0))
    scores: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class CombMatrix:
    """A G matrix, sequences by comb points, with the label that the report gives it."""

    label: str
    values: Floats
    sequences: tuple[str, ...]
    points: tuple[str, ...]
    condition: float


@dataclass(frozen=True, eq=False)
class Series:
    """Points of a diagnostic plot: measured ones have `stderr` or markers, model ones are a curve."""

    label: str
    x: Floats
    y: Floats
    stderr: Floats | None = None
    curve: bool = False


@dataclass(frozen=True, eq=False)
class Diagnostic:
    """Data for one diagnostic plot, in the units that its axis labels name."""

    name: str
    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_x: bool = False
    log_y: bool = False
