"""Imitations of what QUAlibrate, Tergite, QICK, Bruker and Qudi save, after their formats' descriptions."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import DoubtfulResult, InputError, analyze_decay, import_decay, read_decay

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

NANOSECONDS = 16 + 800 * np.arange(60)
LEFT = np.exp(-NANOSECONDS / np.array([[8e3], [15e3]]))


def volts(left):
    noise = np.random.default_rng(0).normal(0, 0.004, (*left.shape, 2)) @ [1, 1j]
    return 1e-3 * (left + noise + 0.5j) * np.exp(2j)


def estimate(points, key):
    return analyze_decay(points).estimates[key].value


def node(folder, name, readings, *, idle=NANOSECONDS, **further):
    folder.mkdir()
    axes = ("qubit", "idle_time", *further)
    parts = {"I": readings.real, "Q": readings.imag, "IQ_abs": abs(readings), "phase": np.angle(readings)}
    coordinates = {"qubit": ["qA1", "qA10"], "idle_time": ("idle_time", idle, {"units": "ns"}), **further}
    data = xr.Dataset({part: (axes, values) for part, values in parts.items()}, coordinates)
    data.to_netcdf(folder / "ds_raw.h5", engine="scipy")
    if name:
        about = {"created_at": "1970-01-01T02:00:00+01:00", "metadata": {"name": name}}
        (folder / "node.json").write_text(json.dumps(about))
    return folder


def test_a_qualibrate_node_is_named_beside_its_data_or_by_its_folder(tmp_path):
    points = import_decay(node(tmp_path / "copy", "05_T1", volts(LEFT)), where={"qubit": "qA10"})
    assert dict(points[0].coordinates) == {"qubit": "qA10", "time_s": 3600}
    assert estimate(points, "t1_s") == pytest.approx(15e-6, rel=0.03)
    points = import_decay(node(tmp_path / "#7_06b_echo_101500", None, volts(LEFT)), dataset="qA1")
    assert estimate(points, "t2_echo_s") == pytest.approx(8e-6, rel=0.03)
    with pytest.warns(DoubtfulResult, match="--swept half-spacing"):
        import_decay(node(tmp_path / "old", "06b_echo", volts(LEFT), idle=NANOSECONDS + 4))


def test_the_two_detunings_of_a_qualibrate_ramsey_are_two_curves(tmp_path):
    fringes = LEFT[..., None] * np.cos(2e-9 * np.pi * np.outer(NANOSECONDS, [180e3, 220e3]))
    folder = node(tmp_path / "node", "06a_ramsey", volts(fringes), detuning_signs=[-1, 1])
    estimates = analyze_decay(import_decay(folder, where={"qubit": "qA10"})).estimates
    found = [estimates[key].value for key in ("fringe_hz", "ramsey2_fringe_hz", "t2_star_s")]
    assert found == pytest.approx([180e3, 220e3, 15e-6], rel=0.03)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(("name", "key"), [("T1", "t1_s"), ("T2", "t2_star_s"), ("T2_echo", "t2_echo_s")])
def test_tergite_gives_each_qubit_its_own_delays(tmp_path, engine, name, key):
    data = xr.Dataset(attrs={"name": name, "tuid": "20240826-164721-601"})
    for qubit, readings, count in zip(("q06", "q16"), volts(LEFT), (60, 50), strict=True):
        data.coords[f"delays{qubit}"] = (f"delays{qubit}", 1e-9 * NANOSECONDS[:count], {"units": "NA"})
        parts = np.stack([readings.real, readings.imag], axis=-1)[:count, None]
        data[f"y{qubit}"] = ((f"delays{qubit}", f"repeat{qubit}", "ReIm"), parts)
    data.to_netcdf(tmp_path / "dataset_0.hdf5", engine=engine)
    assert len(read_decay(tmp_path / "dataset_0.hdf5")) == 110
    points = import_decay(tmp_path / "dataset_0.hdf5", where={"qubit": "q16"})
    assert estimate(points, key) == pytest.approx(15e-6, rel=0.04)


def test_qick_keeps_its_channels_apart_and_slab_gives_the_unit(tmp_path):
    readings = volts(LEFT)[:, None]
    returned = {"x_pts": NANOSECONDS, "avgi": readings.real, "avgq": readings.imag}
    points = import_decay(returned, time_unit="ns", family="t1", where={"channel": 1})
    assert estimate(points, "t1_s") == pytest.approx(15e-6, rel=0.03)
    with h5py.File(path := tmp_path / "00003.h5", "w") as file:
        file["xpts"], file["avgi"], file["avgq"] = NANOSECONDS / 1e3, readings[0, 0].real, readings[0, 0].imag
        file["amps"], file.attrs["config"] = abs(readings[0, 0]), json.dumps({"expt": {"qubit": [2]}})
    with pytest.warns(DoubtfulResult, match="read in µs"):
        points = import_decay(path, family="t1")
    assert points[0].coordinates == (("qubit", "q2"),)
    assert estimate(points, "t1_s") == pytest.approx(8e-6, rel=0.03)


def bes3t(stem, readings, order=">", item="D", *, uneven=False, title="Hahn echo decay", first=16):
    """x runs fastest, and the parts of a complex value alternate."""
    kind, is_complex = order + {"D": "f8", "F": "f4", "I": "i4"}[item], np.iscomplexobj(readings)
    keys = {
        "BSEQ": "BIG" if order == ">" else "LIT",
        "IKKF": "CPLX" if is_complex else "REAL",
        "XTYP": "IGD" if uneven else "IDX",
        "YTYP": "IDX" if readings.ndim > 1 else "NODATA",
        **dict.fromkeys(["IRFMT", "IIFMT"][: 1 + is_complex], item),
        **{"XFMT": "D", "XPTS": 60, "XMIN": first, "XWID": 1 if uneven else np.ptp(NANOSECONDS)},
        **{"YPTS": 2, "YMIN": 3400, "YWID": 50, "YNAM": "'Field'", "YUNI": "'G'"},
        **{"TITL": f"'{title}'", "XNAM": "'Time'", "XUNI": "'ns'", "IRNAM": "'Intensity'"},
        "PlsSPELGlbTxt": "\\\n; defs\\n\\\nXPTS 7\\n\\\n",
    }
    lines = ["#DESC\t1.2 * DESCRIPTOR INFORMATION", "*", *(f"{key}\t{value}" for key, value in keys.items())]
    stem.with_suffix(".DSC").write_text("\n".join(lines))
    (readings.view(float) if is_complex else readings).astype(kind).tofile(stem.with_suffix(".DTA"))
    NANOSECONDS.astype(f"{order}f8").tofile(stem.with_suffix(".XGF"))
    return stem.with_suffix(".DTA")


@given(st.sampled_from("<>"), st.sampled_from("DFI"), st.booleans(), st.booleans())
def test_bruker_in_any_byte_order_item_and_axis(tmp_path_factory, order, item, is_complex, uneven):
    readings = 1e7 * LEFT * (np.exp(0.7j) if is_complex else 1)
    path = bes3t(tmp_path_factory.mktemp("epr") / "scan", readings, order, item, uneven=uneven)
    points = import_decay(path, swept="half-spacing", where={"field": 3450})
    assert [point.total for point in points] == pytest.approx(2e-9 * NANOSECONDS)
    assert [point.value for point in points] == pytest.approx(1e7 * LEFT[1], rel=1e-4)
    assert (points[0].kind, points[0].coordinates) == ("echo", (("Field", 3450),))


def test_what_a_bruker_file_leaves_open_or_lacks_is_named(tmp_path):
    path = bes3t(tmp_path / "scan", LEFT[0], first=0)
    with pytest.raises(InputError, match="--swept must say"):
        import_decay(path)
    with pytest.warns(DoubtfulResult, match="--time-offset-ns"):
        import_decay(path.with_suffix(".DSC"), swept="total")
    assert import_decay(path, swept="half-spacing", time_offset=200e-9)[0].total == pytest.approx(400e-9)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="the 480 bytes that its descriptor states, but has 472"):
        import_decay(path)
    with pytest.raises(InputError, match="names a stimulated echo"):
        import_decay(bes3t(tmp_path / "other", LEFT[0], title="3P_ESEEM"))
    path = bes3t(tmp_path / "lone", LEFT[0])
    path.with_suffix(".DSC").unlink()
    with pytest.raises(InputError, match=r"lone\.DSC beside"):
        import_decay(path)


def qudi(path, name, axis, values):
    header = (
        f"column_headers='{axis};;Signal ()'\nalternating=False\n"
        f"generation method parameters={{'name': '{name}', 'xy8_order': 4}}\n---- END HEADER ----"
    )
    np.savetxt(path, np.column_stack([values, LEFT[0]]), delimiter="\t", header=header)
    return path


def test_qudi_sweeps_the_frequency_of_a_train(tmp_path):
    hertz = np.linspace(0.5e6, 2e6, 60)
    points = read_decay(qudi(tmp_path / "scan.dat", "xy8_freq", "Frequency (Hz)", hertz))
    assert {(point.family, point.pulses) for point in points} == {("xy8", 32)}
    assert [point.total for point in points] == pytest.approx(32 / (2 * hertz))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("rot_echo", "a rotary echo"), ("xy8_corr_spec", "correlation"), ("HHtau", "must have a Rabi rate")],
)
def test_qudi_names_that_only_look_like_an_echo_or_a_train(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_decay(qudi(tmp_path / "echo.dat", name, "Tau (s)", 1e-9 * NANOSECONDS))
