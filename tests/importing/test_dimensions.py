"""Further dimensions go on as columns, and how a file is laid out changes no answer."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from ccqns_lab import DoubtfulResult, InputError, analyze_decay, import_decay, read_decay
from ccqns_lab.io.decay import write_decay

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

DELAYS, FLUXES, T1 = np.arange(1, 25) * 4e-6, [-0.1, 0.25], {"q1": 10e-6, "q2": 20e-6, "q10": 30e-6}
UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
ECHO = {"time": "delay_us", "signal": "v", "family": "echo"}
DECAY = 0.1 + 0.8 * np.exp(-DELAYS / 20e-6) + np.random.default_rng(3).normal(0, 0.01, 24)


def chip():
    """T1 is halved at the second flux. Each qubit has its own axis in the IQ plane."""
    times = np.outer(list(T1.values()), [1, 0.5])[..., None]
    noise = np.random.default_rng(0).normal(0, 0.005, (3, 2, 48)).view(complex)
    volts = (np.exp(-DELAYS / times) + 0.3j + noise) * np.exp(1j * np.array([0.3, 2, 4]))[:, None, None]
    axes = ("qubit", "flux_phi0", "delay")
    return xr.Dataset(
        {"I": (axes, volts.real), "Q": (axes, volts.imag)},
        {"qubit": list(T1), "flux_phi0": FLUXES, "delay": ("delay", DELAYS, {"units": "s"})},
        {"name": "T1"},
    )


def table(points):
    """The points in an order of their own: their coordinates, and their times in µs and readings."""
    rows = sorted((point.coordinates or (), point.total * 1e6, point.value) for point in points)
    return [row[0] for row in rows], np.array([row[1:] for row in rows])


def assert_same(points, expected):
    assert table(points)[0] == table(expected)[0]
    assert table(points)[1] == pytest.approx(table(expected)[1])


@given(
    axes=st.permutations(["qubit", "flux_phi0", "delay"]),
    seed=st.integers(0, 99),
    unit=st.sampled_from([*UNITS, "timedelta"]),
    masked=st.integers(0, 40),
    form=st.sampled_from(["scipy", "h5netcdf", "object", "csv", "frame"]),
)
def test_no_order_unit_or_masked_point_changes_a_point(tmp_path_factory, axes, seed, unit, masked, form):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("chip") / "scan"
    data = chip().reindex(delay=np.append(DELAYS, (np.arange(masked) + 0.5) * 4e-6))
    data = data.isel({axis: random.permutation(data.sizes[axis]) for axis in axes}).transpose(*axes)
    delays, names = data["delay"].values, {}
    if unit == "timedelta":
        data["delay"] = (delays * 1e9).round().astype("m8[ns]")
    else:
        data["delay"] = ("delay", delays * UNITS[unit], {"units": unit})
    if form in ("csv", "frame"):
        names = {"time": "delay", "signal": "I", "quadrature": "Q", "family": "t1"}
        names |= {"time_unit": unit} if unit in UNITS else {"time_unit": "s"}
        data = data.to_dataframe().reset_index().sample(frac=1, random_state=seed)
    if form == "csv":
        data.assign(delay=data["delay"].dt.total_seconds() if unit == "timedelta" else data["delay"]).to_csv(
            path
        )
    elif form in ("scipy", "h5netcdf"):
        data.to_netcdf(path, engine=form)
    with warnings.catch_warnings(record=True, action="always") as caught:
        points = import_decay(data if form in ("object", "frame") else path, **names)
    assert [f"left out, {6 * masked} of" in str(warning.message) for warning in caught] == [True] * bool(
        masked
    )
    assert_same(points, import_decay(chip()))


@settings(max_examples=6)
@given(st.sampled_from(list(T1)), st.sampled_from(FLUXES), st.randoms(use_true_random=False))
def test_each_qubit_and_flux_has_its_own_time_in_any_order(qubit, flux, random):
    points = import_decay(chip(), where={"qubit": qubit, "flux_phi0": flux})
    found = analyze_decay(points).estimates["t1_s"]
    assert abs(found.value - T1[qubit] / (1 + (flux > 0))) < 3.5 * found.stderr < 0.15 * found.value
    assert analyze_decay(random.sample(points, len(points))).estimates["t1_s"].value == pytest.approx(
        found.value
    )


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8), st.floats(-1e9, 1e9))
def test_a_table_keeps_its_further_columns(tmp_path_factory, name, number):
    path, text = (
        tmp_path_factory.mktemp("table") / "decay.csv",
        f"={name} #3".encode("ascii", "replace").decode(),
    )
    frame = pd.DataFrame({"pulses": 1, "total_s": DELAYS, "signal": DECAY, "=note": text, "gate": number})
    write_decay(path, read_decay(frame))
    (coordinates,) = {point.coordinates for point in read_decay(path)}
    assert dict(coordinates) == {"=note": text, "gate": pytest.approx(number)}
    assert ",=" not in path.read_text()


def test_columns_get_their_fixed_names_and_units():
    further = {"Qubit": "Q3", "Qubit frequency (GHz)": 5.1, "time": "1970-01-02 00:00:01", "Flux (Φ₀)": 0.25}
    frame = pd.DataFrame({"pulses": 1, "total_s": DELAYS, "signal": DECAY, **further})
    expected = {"qubit": "Q3", "qubit_hz": 5.1e9, "time_s": 86401, "flux_phi0": 0.25}
    for points in (read_decay(frame), import_decay(frame, time="total_s", signal="signal", family="echo")):
        assert dict(points[0].coordinates) == expected


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_repeats_keep_their_dates_and_a_bare_dimension_its_index(tmp_path, engine):
    started = np.datetime64("1970-01-01T01:00") + np.arange(30) * np.timedelta64(90, "s")
    data = xr.Dataset(
        {"v": (("repetition", "gate", "delay"), np.broadcast_to(DECAY, (30, 2, 24)))},
        {"delay": ("delay", DELAYS, {"units": "s"}), "started": ("repetition", started)},
    )
    data.to_netcdf(tmp_path / "scan", engine=engine)
    points = import_decay(tmp_path / "scan", family="echo")
    assert len(points) == 30 * 2 * 24
    assert dict(points[-1].coordinates) == {"gate": 1, "time_s": 3600 + 29 * 90}


def test_shots_are_pooled_aloud_and_qubits_never():
    shots = np.random.default_rng(0).random((2, 50, 24)) < np.array([0.1, 0.9])[:, None, None]
    data = xr.Dataset(
        {"state": (("qubit", "shot", "delay"), shots)},
        {"qubit": ["a", "b"], "delay": ("delay", DELAYS, {"units": "s"})},
    )
    with pytest.warns(DoubtfulResult, match="50 readings, which are pooled"):
        points = import_decay(data, family="t1")
    assert [point.ones for point in points] == shots.sum(axis=1).ravel().tolist()
    assert import_decay(data, family="t1", average=True) == points


def test_several_files_are_told_apart(tmp_path):
    paths = [tmp_path / f"{name}.nc" for name in ("monday", "tuesday")]
    for path in paths:
        chip().to_netcdf(path, engine="scipy")
    points = import_decay(paths, where={"qubit": 2, "flux_phi0": -0.1})
    assert analyze_decay(points).estimates.keys() >= {"t1_s", "t1_monday_s", "t1_tuesday_s"}
    assert len(import_decay(paths, where={"file": "monday"})) == 3 * 2 * 24
    with pytest.raises(InputError, match="must be given once"):
        import_decay(paths * 2)


def test_our_own_titles_on_a_grid_keep_its_qubits(tmp_path):
    signal, titles = np.outer([1, 2], DECAY), {"pulses": 1, "total_s": DELAYS}
    np.savez(tmp_path / "named.npz", **titles, signal=signal, qubit=["a", "b"])
    np.savez(tmp_path / "bare.npz", **titles, signal=signal)
    assert read_decay(tmp_path / "named.npz")[-1].coordinates == (("qubit", "b"),)
    assert read_decay(tmp_path / "bare.npz")[-1].coordinates == (("axis0", 1),)


def test_what_no_column_can_carry_is_refused():
    frame = pd.DataFrame({"delay_us": np.tile(DELAYS * 1e6, 2), "v": np.tile(DECAY, 2)})
    for name, values in {"experiment": ["T1", "echo"], "n_pulses": [1, 8]}.items():
        with pytest.raises(InputError, match=f"differ in '{name}'"):
            import_decay(frame.assign(**{name: np.repeat(values, 24)}), **ECHO)
    with pytest.raises(InputError, match=r"signal='v\[0,:\]'"):
        import_decay({"delay_us": np.outer([1e6, 1.1e6], DELAYS), "v": np.outer([1, 2], DECAY)}, **ECHO)
    apart = xr.Dataset({"v": ("row", DECAY)}, {"delay": ("delay", DELAYS, {"units": "s"})})
    with pytest.raises(InputError, match="which of their values belong together"):
        import_decay(apart, family="echo")


@pytest.mark.parametrize(
    "times",
    [
        (DELAYS * 1e9).round().astype("m8[ns]"),
        pd.to_timedelta(DELAYS, unit="s"),
        [datetime.timedelta(seconds=delay) for delay in DELAYS],
    ],
    ids=["numpy", "pandas", "python"],
)
def test_a_type_of_time_outweighs_the_title(times):
    for source in ({"delay_us": times, "v": DECAY}, pd.DataFrame({"delay_us": times, "v": DECAY})):
        assert [point.total for point in import_decay(source, **ECHO)] == pytest.approx(DELAYS)
    own = {"pulses": 1, "total_us": times, "signal": DECAY}
    for points in (import_decay(own), read_decay(pd.DataFrame(own))):
        assert [point.total for point in points] == pytest.approx(DELAYS)


def test_dates_are_no_swept_time():
    with pytest.raises(InputError, match="holds dates"):
        import_decay({"delay_us": np.arange(24).astype("M8[s]"), "v": DECAY}, **ECHO)


def test_masked_and_unwritten_values_are_left_out(tmp_path):
    fifth = np.arange(24) == 5
    masked = np.ma.masked_equal(np.where(fifth, -9999, DECAY), -9999)
    unwritten = xr.Dataset(
        {"v": ("delay_us", np.where(fifth, 9.969209968386869e36, DECAY))}, {"delay_us": DELAYS * 1e6}
    )
    unwritten.to_netcdf(tmp_path / "scan", engine="scipy", encoding={"v": {"_FillValue": None}})
    for source in (
        {"delay_us": DELAYS * 1e6, "v": masked},
        {"delay_us": DELAYS * 1e6, "v": list(masked)},
        tmp_path / "scan",
    ):
        with pytest.warns(DoubtfulResult, match="1 of 24"):
            assert [point.value for point in import_decay(source, **ECHO)] == list(DECAY[~fifth])
    with pytest.warns(DoubtfulResult, match="1 of 24"):
        assert len(read_decay({"pulses": 1, "total_s": DELAYS, "signal": masked})) == 23


@given(st.integers(8, 21), st.booleans(), st.integers(0, 9))
def test_the_zeros_of_a_sweep_that_was_broken_off_are_left_out(filled, times_too, seed):
    measured, order = np.arange(24) < filled, np.random.default_rng(seed).permutation(24)
    scan = {"delay_us": (1e6 * DELAYS * (measured | (not times_too)))[order], "v": (DECAY * measured)[order]}
    with pytest.warns(DoubtfulResult, match=f"{24 - filled} of 24 points are exactly 0"):
        assert table(import_decay(scan, **ECHO))[1][:, 1] == pytest.approx(DECAY[:filled])


@given(st.integers(0, 99), st.sampled_from([20, 100, 1000]))
def test_a_population_that_has_truly_reached_zero_is_kept(seed, shots):
    counted = np.random.default_rng(seed).binomial(shots, np.exp(-DELAYS / 8e-6)) / shots
    assert len(import_decay({"delay_us": DELAYS * 1e6, "v": counted}, **ECHO)) == 24


def test_a_constant_is_no_result_and_a_huge_reading_is_refused():
    assert (
        analyze_decay(import_decay({"delay_us": DELAYS * 1e6, "v": np.ones(24)}, **ECHO)).status
        == "inconsistent"
    )
    with pytest.raises(InputError, match="The largest reading must lie between"):
        analyze_decay(import_decay({"delay_us": DELAYS * 1e6, "v": DECAY * 1e200}, **ECHO))


def test_a_fixed_spacing_must_fit_the_times():
    train = {"time": "t_us", "signal": "v", "family": "xy8"}
    points = import_decay(
        {"t_us": np.arange(24), "v": DECAY}, **train, time_scale=16, time_offset=16e-6, spacing=2e-6
    )
    assert [(point.pulses, point.total) for point in points[:2]] == [
        (8, pytest.approx(16e-6)),
        (16, pytest.approx(32e-6)),
    ]
    with pytest.raises(InputError, match="multiples of its spacing of 3000 ns"):
        import_decay({"t_us": DELAYS * 1e6, "v": DECAY}, **train, spacing=3e-6)
    with pytest.raises(InputError, match="A fixed spacing must be"):
        import_decay({"t_us": DELAYS * 1e6, "v": DECAY}, **train, spacing=4e-6, pulses=8)


def test_a_spoilt_or_empty_cell_does_not_make_a_column_vanish(tmp_path):
    frame = pd.DataFrame({"pulses": 1, "total_s": np.tile(DELAYS, 2), "signal": np.tile(DECAY, 2)})
    named, path = {"time": "total_s", "signal": "signal", "family": "echo"}, tmp_path / "scan.csv"
    for first, doubt in (("about 0.1", "kept as text"), ("", "empty in some rows")):
        frame.assign(flux_phi0=[first, *["0.1"] * 23, *["0.2"] * 24]).to_csv(path, index=False)
        for choices in ({}, named):
            with pytest.warns(DoubtfulResult, match=doubt):
                assert len(import_decay(path, **choices, where={"flux_phi0": 0.2})) == 24


def test_two_decays_at_interleaved_times_are_not_explained_by_a_line():
    times = np.concatenate([DELAYS, DELAYS + 1e-6])
    left = np.exp(-times / np.repeat([30e-6, 12e-6], 24)) + np.random.default_rng(0).normal(0, 0.01, 48)
    scan = {"delay_us": 1e6 * times, "v": left, "power": np.repeat([1 / 3, 2], 24)}
    result = analyze_decay(import_decay(scan, **ECHO))
    found = [result.estimates[f"t2_echo_power={power}_s"].value for power in (0.333333, 2)]
    assert (result.status, found) == ("inconsistent", pytest.approx([30e-6, 12e-6], rel=0.1))


def test_a_qubit_without_readings_is_named_and_too_large_a_grid_is_refused(monkeypatch):
    with (
        pytest.warns(DoubtfulResult, match="48 of 144"),
        pytest.warns(DoubtfulResult, match="of the qubit q2"),
    ):
        import_decay(chip().where(chip()["qubit"] != "q2"))
    monkeypatch.setattr("ccqns_lab.core.caps.TABLE_LINES", 100)
    with pytest.raises(InputError, match="at most 100, but is 144"):
        import_decay(chip())
    assert len(import_decay(chip(), where={"qubit": "q1"})) == 48
