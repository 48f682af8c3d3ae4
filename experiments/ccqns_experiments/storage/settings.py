"""settings.json, jobs.json and qubit_time.json: how a folder's data were measured and analysed."""

from __future__ import annotations

from typing import Any

from pydantic import Field, field_validator

from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, Logarithm, Method, Target
from ccqns_lab.io.limits import LimitsTable, tidy
from ccqns_lab.io.results import FORMAT
from ccqns_lab.io.settings import StrictModel, validate

QUBIT_TIME = "qubit_time.json"


class ChoicesTable(StrictModel):
    """The options that leave open what is measured first."""

    method: Method = AnalysisOptions.method
    precision: float = Field(default=AnalysisOptions.precision, gt=0, lt=1)
    budget: int = Field(default=AnalysisOptions.budget, ge=0)
    logarithm: Logarithm = AnalysisOptions.logarithm
    model: str | None = None
    max_evaluations: int | None = Field(default=None, gt=0)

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
    total_shots: int | None = Field(default=None, gt=0)
    record_s: float = Field(default=0, ge=0)

    @classmethod
    def of(cls, options: AnalysisOptions) -> OptionsTable:
        """A user's components and policies are code, which no folder holds."""
        fields = vars(options) | {"limits": options.limits and LimitsTable.of(options.limits)}
        del fields["t1"], fields["components"], fields["policies"]
        if options.max_evaluations == AnalysisOptions.max_evaluations:
            del fields["max_evaluations"]
        fields["record_s"] = fields.pop("record")
        return validate(cls, fields | {"t1_us": options.t1 and tidy(options.t1 * 1e6)})

    def changed(self, choices: dict[str, Any]) -> OptionsTable:
        return validate(OptionsTable, self.model_dump() | choices)

    def options(self) -> AnalysisOptions:
        limits = self.limits.limits() if self.limits else None
        return AnalysisOptions(
            **self.model_dump(exclude={"limits", "t1_us", "record_s", "max_evaluations"}),
            max_evaluations=self.max_evaluations or AnalysisOptions.max_evaluations,
            limits=limits,
            record=self.record_s,
            t1=self.t1_us and self.t1_us / 1e6,
        )


class OldSigns(StrictModel):
    """What a run holds from format 1, which had other signs.

    Attributes:
        rows: So many of the first rows of counts.csv were measured then.
        sequences: These were planned then.
        mirrored: Whether a real qubit saw them, mirrored in y. A simulated one had its detuning reversed.
    """

    rows: int = Field(ge=1)
    sequences: list[str]
    mirrored: bool


class RunState(StrictModel):
    """A live run.

    Attributes:
        setup: What decides the counts, and so must not change when the run is resumed.
        analysis: The options that steer the loop.
        rounds: For each round, the shots of each setting by sequence name.
        old_signs: Set if the run was begun in format 1.
        max_seconds: The cap on its qubit time, over all sessions.
        run_options: Those that the command line passes to the backend.
    """

    setup: dict[str, Any]
    analysis: OptionsTable
    rounds: list[dict[str, int]] = Field(default_factory=list)
    old_signs: OldSigns | None = None
    max_seconds: float | None = Field(default=None, gt=0)
    run_options: dict[str, Any] = Field(default_factory=dict)

    @property
    def reverses_detuning(self) -> bool:
        """Whether a simulated qubit must go on with the sign that `detuning_hz` had when the run began."""
        return self.old_signs is not None and not self.old_signs.mirrored

    def continuing(self, earlier: RunState | None) -> RunState:
        """This state with the rounds of an earlier one, which must have the same setup."""
        if earlier is None:
            return self
        for key in self.setup | earlier.setup:
            began, now = earlier.setup.get(key), self.setup.get(key)
            # A function that failed is mended or replaced, and each session tests it anew.
            if key == "function" and began and now:
                continue
            # A file may move or be renamed: its content decides.
            if began != now and f"{key}_digest" not in earlier.setup:
                what = key.removesuffix("_digest").replace("_", " ")
                values = "" if key.endswith("_digest") else f" from {began} to {now}"
                raise InputError(f"A run must be resumed as it began, but its {what} changed{values}.")
        kept = {
            "max_seconds": self.max_seconds or earlier.max_seconds,
            "run_options": earlier.run_options | self.run_options,
        }
        return self.model_copy(update={"rounds": earlier.rounds, "old_signs": earlier.old_signs} | kept)


class JobsFile(StrictModel):
    """jobs.json: the ids of all of a run's jobs, and the rest of the last one's `SubmittedJob`."""

    format: int = FORMAT
    job_ids: list[str] = Field(min_length=1)
    rows_before: int = Field(ge=0)
    readings: list[tuple[int, int, str, str, str]]
    circuits: int | None = None


class TimeFile(StrictModel):
    """qubit_time.json: the `Cost` of the run so far, with the last job that was begun."""

    format: int = FORMAT
    playing_s: float = Field(ge=0)
    loading_s: float = Field(ge=0)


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
