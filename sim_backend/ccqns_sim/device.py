"""The simulated qubit and its environment, as a device file describes them."""

import math
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import DoubtfulResult, InputError, require_one_of
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.settings import StrictModel, read_toml, validate
from ccqns_sim.baths import BathQubit, FiniteBath, Transmon
from ccqns_sim.drift import Drift
from ccqns_sim.drive import Compression, DriveNoise, PulseErrors
from ccqns_sim.noise.gaussian import GaussianLine, PowerLaw, Tabulated, White
from ccqns_sim.noise.markov import Lorentzian, SquaredOU, Telegraph
from ccqns_sim.noise.source import Finite, Positive, Source
from ccqns_sim.noise.tone import Tone
from ccqns_sim.operators import LOWERING, Operator
from ccqns_sim.tuning import Defect, Flux, FluxNoise

if TYPE_CHECKING:
    from ccqns_sim.pair.device import PairDevice

Noise = Annotated[
    Lorentzian | GaussianLine | White | PowerLaw | Tabulated | SquaredOU | Telegraph | Tone | FluxNoise,
    Field(discriminator="kind"),
]
ErrorRate = Annotated[float, Field(ge=0, le=0.5)]

_BUNDLED = Path(__file__).with_name("devices")


class Gates(StrictModel):
    """Makes the backend gate-level: sx and x are cosine pulses of one duration, and rz takes no time."""

    duration_ns: Positive
    dt_ns: Positive

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if not math.isclose(self.ticks * self.dt_ns, self.duration_ns, rel_tol=1e-6):
            raise ValueError(
                f"duration_ns must be a multiple of dt_ns, {self.dt_ns:g}, but is {self.duration_ns:g}"
            )
        return self

    @property
    def dt(self) -> float:
        return self.dt_ns / 1e9

    @property
    def ticks(self) -> int:
        """A gate's duration in dt."""
        return round(self.duration_ns / self.dt_ns)


class Hyperfine(StrictModel):
    """Each shot finds the qubit on one of 2 or 3 equally likely lines about its frequency."""

    splitting_hz: Positive
    lines: Literal[2, 3] = 3

    @property
    def offsets_hz(self) -> Floats:
        return self.splitting_hz * (np.arange(self.lines) - (self.lines - 1) / 2)


class Device(StrictModel):
    """A qubit with its noise. `Device(**tables)` takes the keys of a device file.

    In the rotating frame H = (Ω_x σx + Ω_y σy)/2 − π·detuning_hz·σz + σz ⊗ B(t), with Ω and B in rad/s.

    Attributes:
        noise: Independent processes, which add up.
        detuning_hz: The qubit's frequency less the drive's. It adds −π·detuning_hz·σz to the Hamiltonian.
        t1_us: The time of decay to equilibrium. None means no decay.
        thermal_population: That of |1⟩ in equilibrium, which is also where each shot starts.
        hyperfine: A nuclear spin that splits the qubit's line.
        pulse_errors: The loss and the leakage of pulses, and the loss of spin locks.
        amplitude_error: Pulses are this fraction too strong. Gates and φ_R stay ideal.
        preparation_error: The probability of starting in |1⟩.
        read_1_given_0: The probability of reading 1 from |0⟩.
        read_0_given_1: The probability of reading 0 from |1⟩.
        bath_qubit: A second qubit whose operator multiplies the noise.
        bath: Any finite bath, for the `dynamics` engine.
        transmon: A third level, for the `dynamics` engine.
        compression: Makes the Rabi rate Ω·(1 − fraction·|Ω/Ω_ref|²), after overlapping pulses have added.
        drive_noise: Independent processes whose sum ε(t) makes the drive (1 + ε)·Ω.
        drift: How the detuning, the amplitude error, T1 and the readout change over a run.
        limits: What its drive can play. Designs and adaptive rounds keep to them.
        rep_delay_us: The time from one shot's end to the next one's start, for readout and reset.
        gates: With it, `SimulatedBackend` offers only gates that take time, through a sampler.
        flux: The bias of a tunable qubit, which sets its frequency and its flux noise.
        qubit_hz: The frequency of one that is not tunable. Only defects depend on it.
        defects: Two-level systems that add to 1/T1 near their frequencies.

    Examples:
        At its cutoff, a Lorentzian has S̃⁽⁺⁾ = level/(1 + i):

        >>> device = Device(noise=[{"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2e6}], t1_us=80)
        >>> complex(device.spectrum(2 * np.pi * 2e6).round())
        (50000-50000j)
        >>> device.relaxation_rate
        12500.0
    """

    noise: tuple[Noise, ...] = ()
    detuning_hz: Finite = 0.0
    t1_us: Positive | None = None
    amplitude_error: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    preparation_error: ErrorRate = 0.0
    read_1_given_0: ErrorRate = 0.0
    read_0_given_1: ErrorRate = 0.0
    bath_qubit: BathQubit | None = None
    bath: FiniteBath | None = None
    transmon: Transmon | None = None
    compression: Compression | None = None
    drive_noise: tuple[DriveNoise, ...] = ()
    drift: Drift | None = None
    limits: LimitsTable | None = None
    rep_delay_us: Positive = 250.0
    gates: Gates | None = None
    thermal_population: ErrorRate = 0.0
    hyperfine: Hyperfine | None = None
    pulse_errors: PulseErrors | None = None
    flux: Flux | None = None
    qubit_hz: Positive | None = None
    defects: tuple[Defect, ...] = ()

    @model_validator(mode="after")
    def _check_tuning(self) -> Self:
        if self.flux and self.qubit_hz:
            raise ValueError("a device must have at most one of qubit_hz and [flux], but has both")
        if self.defects and not (self.flux or self.qubit_hz):
            raise ValueError("a device with defects must have qubit_hz or [flux], but has neither")
        if any(own.jump_times_s for own in self.defects) and not self.drift:
            raise ValueError("a defect that jumps must have the clock of [drift], but there is none")
        if any(own.wander_hz for own in self.defects) and not (self.drift and self.drift.correlation_time_s):
            raise ValueError("a defect that wanders must have correlation_time_s in [drift], but has none")
        if self.drift and self.drift.flux_rms_phi0 and not self.flux:
            raise ValueError("flux_rms_phi0 must come with [flux], but there is none")
        if self.flux:
            others = (source for source in self.noise if not isinstance(source, FluxNoise))
            vars(self)["noise"] = (*others, *self.flux.sources())
        return self

    def at_flux(self, bias_phi0: float) -> Self:
        """The same qubit at another bias."""
        if self.flux is None:
            raise InputError("A device must have [flux] to be biased, but has none.")
        return self.model_validate(dict(self) | {"flux": dict(self.flux) | {"bias_phi0": bias_phi0}})

    @property
    def frequency_hz(self) -> float:
        """The qubit's, with its detuning. Without `qubit_hz` or `flux`, that is all there is."""
        return (self.flux.frequency() if self.flux else self.qubit_hz or 0.0) + self.detuning_hz

    @model_validator(mode="after")
    def _check_baths(self) -> Self:
        if self.bath and self.bath_qubit:
            raise ValueError("a device must have at most one of [bath] and [bath_qubit], but has both")
        return self

    @property
    def relaxation_rate(self) -> float:
        """1/T1 in 1/s."""
        of_defects = sum(defect.rate(self.frequency_hz) for defect in self.defects)
        return (1e6 / self.t1_us if self.t1_us else 0.0) + of_defects

    @property
    def polarization(self) -> float:
        """⟨σz⟩ at the start of a shot."""
        return (1 - 2 * self.preparation_error) * (1 - 2 * self.thermal_population)

    def jumps(self, lowering: Operator = LOWERING) -> list[Operator]:
        """The Lindblad operators of T1."""
        shares = (1 - self.thermal_population, lowering), (self.thermal_population, lowering.T)
        return [math.sqrt(self.relaxation_rate * share) * jump for share, jump in shares if share]

    def hyperfine_lines(self) -> list[Self]:
        """The device on each of its lines."""
        if self.hyperfine is None:
            return [self]
        detunings = (self.detuning_hz + self.hyperfine.offsets_hz).tolist()
        return [self.model_copy(update={"detuning_hz": own, "hyperfine": None}) for own in detunings]

    def without(self, keys: Collection[str], reason: str) -> Self:
        """With these keys at their defaults, and a warning that gives the reason if any was not."""
        if given := [key for key in keys if getattr(self, key)]:
            warnings.warn(f"{reason}, so it leaves out {', '.join(given)}.", DoubtfulResult, stacklevel=3)
        return self.model_copy(update={key: type(self).model_fields[key].default for key in given})

    @property
    def static_field(self) -> Floats:
        """The steady rotation of the Bloch vector in rad/s: the detuning and the mean classical noise."""
        means = [2 * each.mean * np.array(each.axis) for each in self.noise if not self.passes_bath(each)]
        return sum(means, np.array([0.0, 0.0, -math.tau * self.detuning_hz]))

    def drifted(self, shots: float, entropy: int) -> Self:
        """The steady device that this one is after so many shots, on the path that `entropy` seeds."""
        if self.drift is None:
            return self
        detuning, amplitude = self.drift.offsets(shots, entropy)
        if self.flux:
            detuning += self.flux.frequency(self.drift.flux_shift(shots, entropy)) - self.flux.frequency()
        longer, *misread = self.drift.factors(shots, entropy)
        error = self.amplitude_error + amplitude
        if not abs(error) < 1:
            raise InputError(
                f"With [drift] the amplitude error must stay between -1 and 1, "
                f"but is {error:.3g} after {shots:,.0f} shots."
            )
        changes: dict[str, object] = {"detuning_hz": self.detuning_hz + detuning, "amplitude_error": error}
        changes |= {"drift": None, "defects": self.drift.moved(self.defects, shots, entropy)}
        changes["t1_us"] = self.t1_us and self.t1_us * longer
        for key, factor in zip(("read_1_given_0", "read_0_given_1"), misread, strict=True):
            changes[key] = min(getattr(self, key) * factor, 0.5)
        return self.model_copy(update=changes)

    def passes_bath(self, source: Source) -> bool:
        return source.through_bath and self.bath_qubit is not None

    def spectrum(self, omega: ArrayLike) -> Complexes:
        """The true spectrum of the coupling to σz: S̃⁽⁺⁾(ω) = ∫₀^∞ e^{−iωτ} ⟨B(τ)B(0) + B(0)B(τ)⟩ dτ.

        Args:
            omega: Angular frequencies in rad/s, of any shape.

        Returns:
            Complex values in 1/s, of the same shape. The mean of B and delta lines are left out.
        """
        omega = np.asarray(omega, dtype=float)
        total = np.zeros(omega.shape, dtype=complex)
        for source in self.noise:
            bands = self.bath_qubit.sidebands() if self.bath_qubit and source.through_bath else [(0.0, 1.0)]
            for shift, weight in bands:
                total += weight * source.axis[2] ** 2 * source.spectrum(np.asarray(omega - shift))
        if self.bath:
            total += self.bath.axis[2] ** 2 * self.bath.spectrum(omega)
        return total


def load_device(path: str | Path) -> "Device | PairDevice":
    """Read a device file.

    Args:
        path: A TOML file with the keys of `Device`. Each key's name ends in its unit. An empty file is a
            perfect qubit. One with the keys of `PairDevice` gives that.

    Returns:
        The device.

    Raises:
        InputError: With the line and the cause, if a key is unknown or a value is not allowed.

    Examples:
        A T1 of 50 µs is a rate of 20,000 /s:

        >>> _ = Path("qubit.toml").write_text("t1_us = 50")
        >>> load_device("qubit.toml").relaxation_rate
        20000.0
    """
    from ccqns_sim.pair.device import PairDevice

    tables = read_toml(path)
    if tables.keys() & PairDevice.model_fields.keys():
        return validate(PairDevice, tables, source=path)
    return validate(Device, tables, source=path)


def bundled_names() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def bundled_device(name: str) -> "Device | PairDevice":
    """The device of a bundled protocol, or a typical qubit of some kind.

    Args:
        name: `gaussian-line`, `quantum-bath`, `bispectrum` or `cross`. Or `transmon`, `flux-transmon`,
            `spin`, `nv` or `ion`.

    Returns:
        The device that `--device NAME` simulates.

    Examples:
        Far below its line, `gaussian-line` has only its Lorentzian's level of 10⁵ /s:

        >>> round(float(bundled_device("gaussian-line").spectrum(0.0).real))
        100000
    """
    require_one_of("A bundled device", name, bundled_names())
    return load_device(_BUNDLED / f"{name}.toml")
