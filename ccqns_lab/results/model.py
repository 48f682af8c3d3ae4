"""The fitted noise, and what it predicts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.channels import CHANNELS, CROSS_CHANNELS
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError, require_one_of
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_AFFINE, Expectation, Measurements
from ccqns_lab.core.records import Estimate, Line, Shape
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.forward.bloch_maps import Evolution, Response
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.forward.readout import Readout
from ccqns_lab.forward.short_trains import FineResponse
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.formula import NoiseComponent, Tabulated
from ccqns_lab.spectra.lines import SpectralLine, TriggeredTone
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.pulse_errors import PulseErrors

_BATCH = 32
_TABLE = ("fitted", "omega", "table")
_FALLEN = np.exp(-1)
# From this 𝒢₄ on, the orders past it would show, so lines are drawn.
_STRONG = 0.02
# T2 is looked for within this many decades of the longest train.
_DECADES, _TIMES_PER_DECADE, _FINE_TIMES = 4, 16, 9
# A line that can add this much to the exponent may end the coherence between two of those times.
_DEEP, _MOST_TIMES = 0.05, 1000


@dataclass(frozen=True, eq=False)
class PredictedMap:
    """r → matrix[:, :3] @ r + matrix[:, 3] in the rotating frame, and the covariance of `matrix.ravel()`."""

    matrix: Floats
    covariance: Floats

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(3, 4)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The posterior of classical noise, with a static detuning, T1 and a drive amplitude error.

    Predictions are for the qubit itself, without preparation and readout errors, and their errors are
    posterior standard deviations. Get a model from `Result.model` or `read_model`: its fields are not part of
    the API.

    Examples:
        White noise of 10⁴ /s leaves exp(−2·10⁴·T), so T2 is 50 µs:

        >>> import numpy as np
        >>> from ccqns_lab import analyze_decay
        >>> times = np.linspace(2e-6, 150e-6, 30)
        >>> model = analyze_decay([DecayPoint(1, t, np.exp(-2e4 * t), 0.002) for t in times]).model
        >>> round(model.t2().value * 1e6), round(model.spectrum(6e4).real / 1e3)
        (50, 10)
    """

    noise: Noise
    covariance: Floats
    bins: FrequencyBins
    readout: Readout = field(default_factory=Readout)

    def __repr__(self) -> str:
        return f"<NoiseModel: a background and {len(self.noise.lines)} line(s)>"

    @property
    def lines(self) -> tuple[Line, ...]:
        """Largest weight first."""
        parts = ((line, self.noise.line_slice(index)) for index, line in enumerate(self.noise.lines))
        found = (line.estimate(self.noise.values[part], self.covariance[part, part]) for line, part in parts)
        slowest = self.noise.backgrounds[0].spline.scale if self._has_record else self.bins.resolution
        peaks = (line for line in found if line.is_peak(slowest))
        return tuple(sorted(peaks, key=lambda line: -line.weight.value))

    @property
    def detuning(self) -> Estimate:
        """2⟨B⟩, which is the drive's angular frequency less the qubit's: −2π times `detuning_hz`."""
        return self._static("detuning", "rad/s")

    @property
    def relaxation(self) -> Estimate:
        """1/T1."""
        return self._static("relaxation", "1/s")

    @property
    def amplitude_error(self) -> Estimate:
        """The share by which the drive is too strong."""
        return self._static("amplitude_error", "")

    @property
    def pulse_error(self) -> Estimate:
        """The share of the coherence that one π pulse loses. It is 0 ± 0 if the fit did not hold one."""
        return self._static("pulse_error", "") if self.noise.all(PulseErrors) else Estimate(0.0, 0.0)

    def with_statics(self, **statics: float) -> NoiseModel:
        """The same noise with another `detuning`, `relaxation` or `amplitude_error`."""
        return replace(self, noise=self.noise.with_statics(**statics))

    def spectrum(self, omega: ArrayLike, channel: str = "z") -> Complexes:
        """S̃⁽⁺⁾(ω) = ∫₀^∞ e^{−iωτ} ⟨B(τ)B(0) + B(0)B(τ)⟩ dτ in 1/s, at ω in rad/s of any shape.

        The `channel` is `z`, `x`, `y`, or `amplitude` for the drive's relative error in 1/Hz. `xy`, `xz` and
        `yz` give the cross-spectrum ∫ e^{−iωτ} ⟨B_p(τ)B_q(0)⟩ dτ. What the fit does not hold is 0.
        """
        return self.spectrum_with_stderr(omega, channel)[0]

    def spectrum_stderr(self, omega: ArrayLike, channel: str = "z") -> Complexes:
        """The standard errors of Re and Im S̃⁽⁺⁾(ω), as the two parts of a complex array."""
        return self.spectrum_with_stderr(omega, channel)[1]

    def spectrum_with_stderr(self, omega: ArrayLike, channel: str = "z") -> tuple[Complexes, Complexes]:
        require_one_of("channel", channel, (*CHANNELS, "xy", "xz", "yz"))
        omega = np.asarray(omega, dtype=float)
        noise, static = self.noise, self.noise.static("static_variance")
        if self._has_record and static:
            # Trains take the slowest noise for static, and a record puts the same noise in the spectrum.
            first, scale = self.bins.edges[1], noise.backgrounds[0].spline.scale
            slow = FrequencyBins(np.append(0, np.geomspace(scale / 10, first, 400)), scale, first)
            twice = (noise.on_bins(slow)[0] @ slow.widths - noise.on_bins(self.bins)[0][0] * first) / np.pi
            noise = noise.with_statics(static_variance=np.clip(static - twice, 0, static))
        if channel in CHANNELS:
            value, jacobian = noise.causal(omega.ravel(), CHANNELS[channel])
        else:
            parts = (
                noise.cross(omega.ravel(), CROSS_CHANNELS[f"{part}_s_{channel}"]) for part in ("re", "im")
            )
            value, jacobian = (real + 1j * imaginary for real, imaginary in zip(*parts, strict=True))
        stderr = self._stderr(jacobian.real) + 1j * self._stderr(jacobian.imag)
        return value.reshape(omega.shape)[()], stderr.reshape(omega.shape)[()]

    def response(
        self, sequences: Sequence[PulseSequence], *, draws: bool = False, kind: type[Response] = Response
    ) -> tuple[Response, Floats]:
        """The sequences' response, and their toggling-frame generators under this noise, shape (n, 4, 4)."""
        response = kind.in_frame_of(self.noise, sequences, self.bins, refine=True, draws=draws)
        response = response.with_higher_orders(self.noise)
        return response, response.generators(self.noise)

    def bloch_map(self, sequence: PulseSequence) -> PredictedMap:
        """The affine map R·exp(𝒢) of a train. A single spin enters as Gaussian noise of its weight."""
        return next(self._bloch_maps([sequence]))

    def expectations(self, sequences: Sequence[PulseSequence]) -> Measurements:
        """All 18 settings of each sequence, with standard errors."""
        pick = np.einsum("ab,pk->pabk", np.eye(3), PREPARED_AFFINE).reshape(18, 12)
        rows = []
        for sequence, bloch in zip(sequences, self._bloch_maps(sequences), strict=True):
            means = np.clip(pick @ bloch.matrix.ravel(), -1, 1)
            errors = np.sqrt(np.maximum(np.diag(pick @ bloch.covariance @ pick.T), 0))
            rows += [
                Expectation(sequence.name, *setting, float(mean), float(error))
                for setting, mean, error in zip(ALL_SETTINGS, means, errors, strict=True)
            ]
        return Measurements(rows)

    def gate_infidelity(self, gate: PulseSequence) -> Estimate:
        """1 − F = (3 − tr RᵀM)/6 of a sequence's map M, against its rotation R without noise."""
        bloch = self.bloch_map(gate)
        ideal = np.pad(ideal_rotation(gate), ((0, 0), (0, 1))).ravel() / 6
        variance = max(float(ideal @ bloch.covariance @ ideal), 0)
        return Estimate(float(0.5 - ideal @ bloch.matrix.ravel()), float(np.sqrt(variance)))

    @takes_numbers("pulses")
    def t2(self, pulses: int = 1) -> Estimate:
        """When the coherence first falls to 1/e under short π pulses, in seconds, with T1 and their loss.

        0 pulses is Ramsey's T2*, 1 an echo, and more CPMG.
        """
        noise = self.noise.with_statics(relaxation=max(self.relaxation.value, 0))
        longest = 2 * np.pi / self.bins.resolution
        # Each decade past the longest train needs finer bins than the one before.
        spans = [(-_DECADES, 0), *((decade, decade + 1) for decade in range(_DECADES))]
        for low, high in spans:
            times = longest * np.logspace(low, high, (high - low) * _TIMES_PER_DECADE + 1)
            bins = FrequencyBins.covering(2 * np.pi / times[-1], self.bins.top) if high else self.bins
            if (fallen := self.decay_response(pulses, times, bins).coherence(noise)[0] < _FALLEN).any():
                break
        if not fallen.any() or (fallen[0] and high == 0):
            shortest, last = longest * 10.0**-_DECADES, longest * 10.0**_DECADES
            raise InputError(f"T2 must lie between {shortest:g} and {last:g} s for these data to give it.")
        past = max(int(fallen.argmax()), 1)
        if count := self._dips_before(pulses, times[past]):
            times = np.linspace(0, times[past], count + 1)
            past = int(np.argmax(self.decay_response(pulses, times, bins).coherence(noise)[0] < _FALLEN))
        times = np.linspace(times[past - 1], times[past], _FINE_TIMES)
        coherence, jacobian = self.decay_response(pulses, times, bins).coherence(noise)
        past = max(int(np.argmax(coherence < _FALLEN)), 1)
        rate = (coherence[past - 1] - coherence[past]) / (times[1] - times[0])
        time = times[past] - (_FALLEN - coherence[past]) / rate
        stderr = self._stderr(jacobian())[past] / abs(rate)
        return Estimate(float(time), float(stderr), "s")

    def _dips_before(self, pulses: int, time: float) -> int:
        """How many even steps up to this time would show each dip of a line that can matter."""
        lines = map(self.noise.line, range(len(self.noise.lines)))
        deep = [center for center, _, weight in lines if weight * (4 * max(pulses, 1) / center) ** 2 > _DEEP]
        return min(int(2 * max(deep, default=0) * time), _MOST_TIMES)

    def decay_response(self, pulses: int, times: Floats, bins: FrequencyBins | None = None) -> DecayResponse:
        return DecayResponse(
            [DecayPoint(pulses, time, 1.0) for time in times], bins or self.bins, triggered=True
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, in seconds and rad/s. `names` labels the values and the covariance's rows."""
        noise, omega = self.noise, self.bins.centres
        if self._has_record:
            omega = np.append(np.geomspace(noise.backgrounds[0].spline.scale, omega[0], 400)[:-1], omega)
        tables = (Tabulated.of(own, noise.values_of(own), omega) for own in noise.all(NoiseComponent))
        others = [{key: np.asarray(value).tolist() for key, value in vars(own).items()} for own in tables]
        return {
            "backgrounds": [
                {
                    "channel": background.channel.name,
                    "scale": background.spline.scale,
                    "nodes": background.spline.nodes.tolist(),
                }
                for background in noise.backgrounds
            ],
            "coherencies": [each.channel.name for each in noise.all(Coherency)],
            **({"others": others} if others else {}),
            "fluctuators": len(noise.all(Fluctuator)),
            **({"pulse_width": errors[0].width} if (errors := noise.all(PulseErrors)) else {}),
            "lines": [
                {"channel": line.channel.name, "shape": line.shape}
                | ({"triggered": True} if isinstance(line, TriggeredTone) else {})
                for line in noise.lines
            ],
            "names": list(noise.names),
            "values": noise.values.tolist(),
            "covariance": self.covariance.tolist(),
            "resolution": self.bins.resolution,
            "top": self.bins.top,
            "readout": asdict(self.readout),
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> NoiseModel:
        """From what `to_dict` gave, in this release or an earlier one."""
        try:
            fields = fields if "backgrounds" in fields else _from_format_1(fields)
            backgrounds = tuple(
                Background(
                    Spline(float(each["scale"]), np.array(each["nodes"], float)), CHANNELS[each["channel"]]
                )
                for each in fields["backgrounds"]
            )
            lines = tuple(
                (TriggeredTone if own.get("triggered") else SpectralLine)(
                    own["shape"], CHANNELS[own["channel"]], slot=slot
                )
                for slot, own in enumerate(fields["lines"])
            )
            coherencies = tuple(
                Coherency.beside(CROSS_CHANNELS[name], backgrounds[0].spline)
                for name in fields.get("coherencies", ())
            )
            others = (
                Tabulated(own["name"], tuple(own["labels"]), *(np.array(own[key], float) for key in _TABLE))
                for own in fields.get("others", ())
            )
            jumping = (Fluctuator() for _ in range(fields.get("fluctuators", 0)))
            errors = [PulseErrors(float(fields["pulse_width"]))] if "pulse_width" in fields else []
            form = Noise.of(*errors, *backgrounds, *coherencies, *others, *jumping, *lines)
            size = len(form.names)
            values = np.array(fields["values"], dtype=float).reshape(size)
            covariance = np.array(fields["covariance"], dtype=float).reshape(size, size)
            finite = np.isfinite(values).all() and np.isfinite(covariance).all()
            if not (finite and all(line.shape in get_args(Shape) for line in lines)):
                raise ValueError("a number is not finite, or a line's shape is unknown")
            bins = FrequencyBins.covering(float(fields["resolution"]), float(fields["top"]))
            return cls(replace(form, values=values), covariance, bins, Readout(**fields["readout"]))
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"A stored noise model must be complete, but this one is not: {error}."
            ) from error

    @property
    def _has_record(self) -> bool:
        """Whether the spectrum reaches far below what the trains resolve."""
        return any(background.spline.scale < self.bins.edges[1] for background in self.noise.backgrounds)

    def _static(self, name: str, unit: str) -> Estimate:
        index = self.noise.names.index(name)
        return Estimate(self.noise.static(name), float(np.sqrt(self.covariance[index, index])), unit)

    def _stderr(self, jacobian: Floats) -> Floats:
        return np.sqrt(np.maximum((jacobian @ self.covariance * jacobian).sum(axis=1), 0))

    def _bloch_maps(self, sequences: Sequence[PulseSequence]) -> Iterator[PredictedMap]:
        for first in range(0, len(sequences), _BATCH):
            batch, noise = sequences[first : first + _BATCH], self.noise
            response, generators = self.response(batch, kind=FineResponse)
            coherent = noise.all(Fluctuator) or any(line.shape == "tone" for line in noise.lines)
            if coherent or (noise.lines and np.abs(response.fourth).max() > _STRONG):
                response, generators = self.response(batch, draws=True, kind=FineResponse)
                response = response.with_more_realisations(generators, noise)
            evolved = response.evolve(generators, np.eye(4), noise)
            maps, count = evolved.values, len(generators)
            # The derivatives run through the maps column by column.
            by_generator, by_drawn = (
                each.reshape(count, 4, 3, *each.shape[2:]).swapaxes(1, 2).reshape(each.shape)
                for each in evolved[1:]
            )
            entries = Evolution(maps.reshape(-1, 12), by_generator, by_drawn)
            jacobians = response.by_noise(entries, noise)
            shared, own = response.truncation_errors(entries, noise)
            cuts = (shared**2).sum(axis=-1) + own[:, None] ** 2
            for matrix, jacobian, cut in zip(response.mean(maps, self.noise), jacobians, cuts, strict=True):
                yield PredictedMap(matrix, jacobian @ self.covariance @ jacobian.T + np.diag(cut))


def _from_format_1(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 knew only dephasing, and had no static variance."""
    place, covariance = (
        STATIC_PARAMETERS.index("static_variance"),
        np.array(fields["covariance"], dtype=float),
    )
    return {
        **fields,
        "backgrounds": [{"channel": "z", "scale": fields["scale"], "nodes": fields["nodes"]}],
        "lines": [{"channel": "z", "shape": shape} for shape in fields["shapes"]],
        "values": np.insert(np.array(fields["values"], dtype=float), place, 0),
        "covariance": np.insert(np.insert(covariance, place, 0, axis=0), place, 0, axis=1),
    }
