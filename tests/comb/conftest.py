import pytest

from ccqns_lab.io.counts import read_measurements
from ccqns_sim import Device

SPACING_HZ = 1 / 960e-9


@pytest.fixture(scope="session")
def reference(data_dir):
    return read_measurements(data_dir / "gaussian_line" / "expectations.csv")


@pytest.fixture(scope="session")
def device():
    """The reference background, with the reference line at each position, other noise, and other keys."""

    def build(*positions, noise=(), **keys):
        background = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2 * SPACING_HZ}
        line = {"kind": "gaussian_line", "height_per_s": 111384.62, "fwhm_hz": 0.18 * SPACING_HZ}
        lines = [line | {"center_hz": each * SPACING_HZ} for each in positions]
        return Device(noise=[background, *lines, *noise], **keys)

    return build
