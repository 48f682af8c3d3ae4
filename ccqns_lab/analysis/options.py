"""The choices that an analysis takes."""

from dataclasses import dataclass
from typing import Literal, get_args

from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.errors import InputError, require_one_of

Target = Literal["psd", "quantum", "bispectrum"]
Method = Literal["continuous", "comb"]
Logarithm = Literal["map", "axis"]


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions:
    """How to analyse, and when to stop asking for more.

    Attributes:
        target: The spectra to estimate.
        method: The adaptive rule that picks the next sequences.
        precision: The relative standard error asked of each line's weight. Its width gets twice this.
        budget: The most extra sequences to ask for, those already measured included.
        logarithm: The logarithm of the whole Bloch map, or the paper's, one axis at a time.
        limits: What the next sequences obey. None stays within what the given sequences use.
        model: A named model to fit as well, such as `lorentzian + white + line`.
    """

    target: Target = "psd"
    method: Method = "continuous"
    precision: float = 0.05
    budget: int = 12
    logarithm: Logarithm = "map"
    limits: DriveLimits | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        for name, kind in (("target", Target), ("method", Method), ("logarithm", Logarithm)):
            require_one_of(name, getattr(self, name), get_args(kind))
        if not 0 < self.precision < 1:
            raise InputError(f"precision must lie between 0 and 1, but is {self.precision}.")
        if self.budget < 0:
            raise InputError(f"budget must not be negative, but is {self.budget}.")
