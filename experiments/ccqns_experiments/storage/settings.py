"""The content of settings.json: how a folder's data were measured and analysed."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from pydantic import Field, field_validator

from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, DriveLimits, Logarithm, Method, Target
from ccqns_lab.io.results import FORMAT
from ccqns_lab.io.settings import StrictModel, validate

_RAD_PER_S_PER_MHZ = 2e6 * math.pi


def _tidy(value: float) -> float:
    """Drop what a change of units leaves in the last digits."""
    return float(f"{value:.14g}")


class LimitsTable(StrictModel):
    """`DriveLimits` in the units of files."""

    min_width_ns: float = Field(default=_tidy(DriveLimits.min_width * 1e9), gt=0)
    max_rabi_mhz: float | None = Field(default=None, gt=0)
    max_pulses: int | None = Field(default=None, gt=0)
    grid_ns: float = Field(default=_tidy(DriveLimits.grid * 1e9), gt=0)
    one_pulse: bool = False

    @classmethod
    def of(cls, limits: DriveLimits) -> LimitsTable:
        return cls(
            min_width_ns=_tidy(limits.min_width * 1e9),
            max_rabi_mhz=limits.max_rabi and _tidy(limits.max_rabi / _RAD_PER_S_PER_MHZ),
            max_pulses=limits.max_pulses,
            grid_ns=_tidy(limits.grid * 1e9),
            one_pulse=limits.one_pulse,
        )

    def limits(self) -> DriveLimits:
        return DriveLimits(
            min_width=self.min_width_ns / 1e9,
            max_rabi=self.max_rabi_mhz and self.max_rabi_mhz * _RAD_PER_S_PER_MHZ,
            max_pulses=self.max_pulses,
            grid=self.grid_ns / 1e9,
            one_pulse=self.one_pulse,
        )


class ChoicesTable(StrictModel):
    """The options that leave open what is measured first."""

    method: Method = AnalysisOptions.method
    precision: float = Field(default=AnalysisOptions.precision, gt=0, lt=1)
    budget: int = Field(default=AnalysisOptions.budget, ge=0)
    logarithm: Logarithm = AnalysisOptions.logarithm
    model: str | None = None

    @field_validator("model")
    @classmethod
    def _require_known_terms(cls, description: str | None) -> str | None:
        """A slip must show now, not after the first round has been measured."""
        if description is not None:
            from ccqns_lab.spectra.parametric import named_model

            named_model(description)
        return description


class OptionsTable(ChoicesTable):
    """`AnalysisOptions` in the units of files."""

    target: Target = AnalysisOptions.target
    limits: LimitsTable | None = None
    t1_us: float | None = Field(default=None, gt=0)

    @classmethod
    def of(cls, options: AnalysisOptions) -> OptionsTable:
        fields = asdict(options) | {"limits": options.limits and LimitsTable.of(options.limits)}
        del fields["t1"]
        return validate(cls, fields | {"t1_us": options.t1 and _tidy(options.t1 * 1e6)})

    def changed(self, choices: dict[str, Any]) -> OptionsTable:
        return validate(OptionsTable, self.model_dump() | choices)

    def options(self) -> AnalysisOptions:
        limits = self.limits.limits() if self.limits else None
        return AnalysisOptions(
            **self.model_dump(exclude={"limits", "t1_us"}), limits=limits, t1=self.t1_us and self.t1_us / 1e6
        )


class RunState(StrictModel):
    """A live run.

    Attributes:
        setup: What decides the counts, and so must not change when the run is resumed.
        analysis: The options that steer the loop.
        rounds: For each round, the shots of each setting by sequence name.
    """

    setup: dict[str, Any]
    analysis: OptionsTable
    rounds: list[dict[str, int]] = Field(default_factory=list)

    def continuing(self, earlier: RunState | None) -> RunState:
        """This state with the rounds of an earlier one, which must have the same setup."""
        if earlier is None:
            return self
        for key in self.setup | earlier.setup:
            began, now = earlier.setup.get(key), self.setup.get(key)
            # A file may move or be renamed: its content decides.
            if began != now and f"{key}_digest" not in earlier.setup:
                what = key.removesuffix("_digest").replace("_", " ")
                values = "" if key.endswith("_digest") else f" from {began} to {now}"
                raise InputError(f"A run must be resumed as it began, but its {what} changed{values}.")
        return self.model_copy(update={"rounds": earlier.rounds})


class FolderSettings(StrictModel):
    """The whole file.

    Attributes:
        analysis: The options of the results that the folder holds.
        run: Set if the counts were measured into this folder.
        copies: The SHA-256 of each table that is only a copy, and may be replaced while it is unchanged.
    """

    format: int = FORMAT
    analysis: OptionsTable = OptionsTable()
    run: RunState | None = None
    copies: dict[str, str] = Field(default_factory=dict)
