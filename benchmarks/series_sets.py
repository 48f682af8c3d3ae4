"""Decay tables along time, frequency and flux. They come from closed forms, and share no code with ccqns."""

import numpy as np
import pandas as pd

T1 = 60e-6


def curves(
    rng: np.random.Generator,
    family: str,
    delays: np.ndarray,
    left: np.ndarray,
    shots: int,
    errors: tuple[float, float] = (0.03, 0.05),
    **columns: np.ndarray,
) -> pd.DataFrame:
    """`left` is the remaining coherence, with a row for each value of the columns."""
    ones = errors[0] + (1 - sum(errors)) * (left if family == "t1" else (1 - left) / 2)
    table = {name: np.repeat(values, left.shape[1]) for name, values in columns.items()}
    table |= {"family": family, "pulses": int(family == "echo"), "shots": shots}
    table["total_us"] = np.broadcast_to(delays, left.shape).ravel() * 1e6
    return pd.DataFrame(table | {"ones": rng.binomial(shots, ones).ravel()})


def relaxation(
    rng: np.random.Generator, t1: np.ndarray, shots: int = 200, **columns: np.ndarray
) -> pd.DataFrame:
    delays = np.linspace(1e-6, 4 * T1, 20)
    return curves(rng, "t1", delays, np.exp(-delays / t1[:, None]), shots, **columns)


def night(rng: np.random.Generator, count: int, halved_from: int | None = None) -> pd.DataFrame:
    t1 = np.where(np.arange(count) < (halved_from or count), T1, T1 / 2)
    return relaxation(rng, t1, time_s=60.0 * np.arange(count))


def frequency_sweep(rng: np.random.Generator, defects: int) -> tuple[pd.DataFrame, np.ndarray]:
    """With each defect's centre, g/2π and FWHM. They raise the rate 2 to 6 times, over 2 to 6 steps."""
    hertz = np.linspace(4.8e9, 5.0e9, 201)
    centres = rng.uniform(4.805e9, 4.995e9, defects)
    widths, heights = rng.uniform(2e6, 6e6, defects), rng.uniform(1, 5, defects) / T1
    gamma, detuning = np.pi * widths, 2 * np.pi * (hertz[:, None] - centres)
    g = np.sqrt(heights * gamma / 2)
    rates = (1 + (hertz - 4.9e9) / 1e9) / T1 + (2 * g**2 * gamma / (gamma**2 + detuning**2)).sum(axis=1)
    return relaxation(rng, 1 / rates, 500, qubit_hz=hertz), np.column_stack(
        [centres, g / (2 * np.pi), widths]
    )


def flux_sweep(rng: np.random.Generator, noise_uphi0: float, sweet_spot: float) -> pd.DataFrame:
    """Echoes of a transmon, each swept to three times its decay."""
    flux = np.linspace(-0.2, 0.2, 21)
    angle = np.pi * (flux - sweet_spot)
    hertz, slope = (
        5.2e9 * np.sqrt(np.cos(angle)) - 2e8,
        2.6e9 * np.pi * np.sin(angle) / np.sqrt(np.cos(angle)),
    )
    rate = 2 * np.pi * np.abs(slope)[:, None] * noise_uphi0 * 1e-6 * np.sqrt(np.log(2))
    delays = np.linspace(0.02, 3, 30) / np.hypot(rate, 1 / T1)
    left = np.exp(-delays / T1 - (rate * delays) ** 2)
    return curves(rng, "echo", delays, left, 1000, flux_phi0=flux, qubit_hz=hertz)
