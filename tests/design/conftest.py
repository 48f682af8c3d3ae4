import numpy as np
import pytest


@pytest.fixture(scope="session")
def assert_within():
    def check(sequence, limits, *, periodic=True):
        starts, areas, widths = (
            np.array([(p.start, p.area, p.width) for p in sequence.pulses]).reshape(-1, 3).T
        )
        samples = np.concatenate([starts, widths, [sequence.cycle]]) / limits.grid
        np.testing.assert_allclose(samples, np.round(samples), atol=1e-6)
        assert (widths >= limits.min_width * (1 - 1e-9)).all()
        assert (np.abs(areas) <= np.pi).all()
        assert len(areas) <= (limits.max_pulses or np.inf)
        drive = np.abs(sequence.drive(np.linspace(0, sequence.cycle, 20_001)))
        assert drive.max() <= (limits.max_rabi or np.inf) * (1 + 1e-4)
        if periodic:
            assert sequence.drives_y_only
            assert np.sin(areas.sum() / 2) == pytest.approx(0, abs=1e-8)

    return check
