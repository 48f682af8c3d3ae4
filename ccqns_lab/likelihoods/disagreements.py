"""Trains that should give one spectrum and do not, for a cause that the model lacks.

Each side of a disagreement gets an error of its own on its decay exponents, with one spread that the evidence
chooses. The spectrum's errors there then cover all sides, and the other bands keep theirs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from ccqns_lab.likelihoods.terms import Term, family

if TYPE_CHECKING:
    from ccqns_lab.likelihoods.ladder import LadderLikelihood

SPREADS = np.geomspace(0.02, 1.5, 7)
"""Of the sides' exponents, as shares of them."""

SCATTERS = np.geomspace(0.002, 0.7, 24)
"""Of single rows, as shares of the contrast."""

WAYS = {
    "cpmg": "CPMG",
    "triple": "CPMG of π, −π, π",
    "wide": "CPMG of wide pulses",
    "xy": "XY8",
    "lock": "spin locks",
}
"""The ways to measure one band, which share the spectrum and little else."""

_WHAT = {
    "way": "a disagreement between kinds of train",
    "round": "a disagreement between rounds",
    "length": "a disagreement between short and long trains",
    "train": "scatter beyond the shot noise",
}
# A train's signal changes by at most this share of the contrast for a relative change of 1 in its exponent.
_LARGEST_SLOPE = np.exp(-1)


@dataclass(frozen=True)
class Disagreement:
    """Among the driven trains with their fundamental from `low` to `high`, unless `only` names others.

    Attributes:
        by: What sets the sides apart. Under `train` all rows scatter by themselves, and may also err
            together.
        only: A kind of row, the number of a round, or the name of one train.
        scatter: For `train`, as a share of the contrast.
    """

    by: Literal["way", "round", "length", "train"]
    low: float = 0.0
    high: float = np.inf
    only: str | int | None = None
    scatter: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.by}:{self.low:.3g}:{self.high:.3g}:{self.only}"

    def described(self) -> str:
        """It completes "allow for …"."""
        if self.only is not None:
            where = f"in round {self.only}" if isinstance(self.only, int) else f"in the `{self.only}` rows"
        elif self.low:
            where = f"from {self.low / (2 * np.pi):.3g} to {self.high / (2 * np.pi):.3g} Hz"
        else:
            where = "in all bands"
        return f"{_WHAT[self.by]} {where}"

    def rows(self, data: LadderLikelihood) -> np.ndarray:
        if isinstance(self.only, int):
            return data.round_of == self.only
        if self.only:
            return (data.kinds == self.only) | (data.train_names[data.point_of] == self.only)
        return ((data.fundamentals > self.low) & (data.fundamentals <= self.high))[data.point_of]

    def sides(self, data: LadderLikelihood) -> dict[str, np.ndarray]:
        """The rows of each side, by its name."""
        rows = self.rows(data)
        if self.by == "train":
            return {"all": rows}
        if self.by == "round":
            return {f"round {n}": rows & (data.round_of == n) for n in np.unique(data.round_of[rows])}
        labels = (data.ways if self.by == "way" else data.lengths)[data.point_of]
        return {
            WAYS.get(label, label): rows & (labels == label) for label in np.unique(labels[rows]).tolist()
        }

    def term(self, data: LadderLikelihood) -> Term | None:
        if not (sides := self.sides(data)):
            return None
        columns = np.column_stack(list(sides.values())) * data.exponents[data.point_of, None]
        stds = [min(self.scatter / _LARGEST_SLOPE, SPREADS[-1])] if self.by == "train" else list(SPREADS)
        return Term(
            family([f"{self.name}:{side}" for side in sides], stds, len(stds) * 2 // 3), "decay", columns
        )


def best_scatter(misses: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """The likeliest further error of these rows, and the log likelihood that it gains."""
    widened = variances + SCATTERS[:, None] ** 2
    gains = (misses**2 * (1 / variances - 1 / widened) - np.log(widened / variances)).sum(axis=1) / 2
    return float(SCATTERS[gains.argmax()]), float(gains.max())
