"""Files that do not mark their arrays: naming them, being told what to type, and what is refused."""

import gzip
import io
import json
import pickle
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from ccqns_lab import DoubtfulResult, InputError, import_decay, read_decay, read_measurements
from ccqns_lab.core import caps

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")

DELAY, POPULATION = np.arange(1, 13) * 1.25, np.round(np.exp(-np.arange(1, 13) / 4), 4)
ARRAYS = {"delay": DELAY, "pop": POPULATION}
FRAME = pd.DataFrame(ARRAYS)
NAMED = {"time": "delay", "signal": "pop", "time_unit": "us", "family": "t1"}


def hdf5(path, **options):
    with h5py.File(path, "w", **options) as file:
        file["settings/power"] = -20
        for name, values in ARRAYS.items():
            file.create_dataset(f"scan 1/{name}", data=values[None], compression="gzip")


def binary(write):
    def save(path):
        write(stream := io.BytesIO())
        path.write_bytes(stream.getvalue())

    return save


WRITERS = {
    "hdf5": hdf5,
    "matlab 7.3": lambda path: hdf5(path, userblock_size=512),
    "npz": binary(lambda stream: np.savez_compressed(stream, **ARRAYS, note=np.array({}, dtype=object))),
    "npy columns": binary(lambda stream: np.save(stream, FRAME.to_numpy())),
    "npy rows": binary(lambda stream: np.save(stream, FRAME.to_numpy().T)),
    "npy records": binary(lambda stream: np.save(stream, FRAME.to_records(index=False))),
    "mat": binary(lambda stream: savemat(stream, {"scan": ARRAYS, "who": "me"}, do_compression=True)),
    "json": lambda path: path.write_text(json.dumps({"run": FRAME.to_dict("list"), "gain": 3}), "utf-16"),
    **{
        f"json {how}": lambda path, how=how: FRAME.to_json(path, orient=how)
        for how in ("records", "columns", "split")
    },
    "csv": lambda path: FRAME.to_csv(path),
    "german": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16"),
    "gzip": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv(index=False).encode())),
    "savetxt": lambda path: np.savetxt(path, FRAME, header="Cooldown 3, 20 mK\ndelay pop"),
    "untitled": lambda path: np.savetxt(path, FRAME),
    "numbered": lambda path: pd.DataFrame(FRAME.to_numpy()).to_csv(path, index=False),
    "xlsx": binary(lambda stream: FRAME.to_excel(stream, startrow=2, index=False)),
}


def is_the_decay(points):
    return np.array([(each.total * 1e6, each.value) for each in points]) == pytest.approx(FRAME.to_numpy())


@pytest.mark.parametrize("kind", WRITERS)
def test_the_command_that_is_shown_reads_the_file(ccqns, kind):
    WRITERS[kind](Path("my file.bin"))
    code, said = ccqns("import 'my file.bin' --out table.csv")
    assert code == 2
    assert "12" in said
    assert not Path("table.csv").exists()
    assert ccqns(said.splitlines()[-1].replace("UNIT", "us").replace("FAMILY", "t1"))[0] == 0
    assert is_the_decay(read_decay("table.csv"))


@pytest.mark.parametrize(
    "header", ["Delay (µs),P", "delay_us,P", "Delay [usec],P", "t/us,P", "Delay,P\nµs,V"]
)
def test_a_title_gives_the_unit(tmp_path, header):
    (path := tmp_path / "scan.csv").write_text(
        f"{header}\n{FRAME.to_csv(index=False, header=False)}", "utf-8"
    )
    assert is_the_decay(import_decay(path, time=header.split(",")[0], signal="P", family="t1"))


def test_units_that_disagree_or_are_unlikely(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["t_ns"], file["t"], file["pop"] = DELAY, DELAY * 1e3, POPULATION
        file["t_ns"].attrs["units"] = file["t"].attrs["units"] = "seconds"
    with pytest.raises(InputError, match="gives 's or ns'"):
        import_decay(path, time="t_ns", signal="pop", family="t1")
    with pytest.warns(DoubtfulResult, match="suggests another unit"):
        import_decay(path, time="t", signal="pop", family="t1")
    with pytest.warns(DoubtfulResult, match="although the file says s"):
        assert is_the_decay(import_decay(path, time="t", signal="pop", family="t1", time_unit="ns"))


def test_analyze_shows_how_to_import_a_labs_table(ccqns):
    FRAME.to_csv("scan.csv")
    code, said = ccqns("analyze --decay scan.csv --out result")
    assert (code, Path("result").exists()) == (2, False)
    assert "ccqns import scan.csv --time delay --signal pop --time-unit UNIT --family FAMILY" in said


def test_the_time_of_a_train_is_never_guessed():
    train = NAMED | {"family": "cpmg", "pulses": 4}
    with pytest.raises(InputError, match="--swept must say"):
        import_decay(ARRAYS, **train)
    totals = [
        import_decay(ARRAYS, **train, swept=each)[0].total for each in ("total", "spacing", "half-spacing")
    ]
    assert totals == pytest.approx([1.25e-6, 5e-6, 10e-6])


def test_a_second_axis_must_be_explained():
    scan = {"delay": DELAY, "pop": np.outer([1, -1, 1], POPULATION)}
    with pytest.raises(InputError, match="one value for each time"):
        import_decay(scan, **NAMED)
    assert is_the_decay(import_decay(scan, **NAMED | {"signal": "pop[2]"}))
    assert len(import_decay(scan, **NAMED, average=True)) == 36
    points = import_decay(
        scan | {"n": [2, 4, 8]}, **NAMED | {"family": "xy", "pulses": "n", "swept": "spacing"}
    )
    assert (points[13].pulses, points[13].total, points[13].signal) == pytest.approx(
        (4, 10e-6, -POPULATION[1])
    )
    with pytest.raises(InputError, match="must run along one axis"):
        import_decay(scan | {"pop": np.eye(12)}, **NAMED, average=True)


def test_the_qubits_of_a_long_table_are_not_mixed(ccqns):
    pd.concat([FRAME.assign(qubit="a b"), FRAME.assign(qubit="$(c)", delay=DELAY + 1)]).to_csv(
        "t.csv", index=False
    )
    code, said = ccqns("import t.csv --time delay --signal pop --time-unit us --family t1 --out o.csv")
    assert code == 0
    assert {dict(point.coordinates)["qubit"] for point in read_decay("o.csv")} == {"a b", "$(c)"}
    code, refusal = ccqns("analyze --decay o.csv --out result")
    assert code == 2
    assert refusal.splitlines()[-1].strip() == said.splitlines()[-1].removeprefix("Next: ")
    assert ccqns(refusal.splitlines()[-1])[0] == 0
    assert is_the_decay(read_decay("result/decay.csv"))


def test_counts_and_single_shots():
    bits = np.arange(50)[:, None] < np.arange(12) * 4
    expected = [(50, 4 * index) for index in range(12)]
    counted = import_decay(
        {"delay": DELAY, "n1": bits.sum(axis=0)}, **NAMED | {"signal": None}, ones="n1", shots=50.0
    )
    single = import_decay({"delay": DELAY, "pop": bits}, **NAMED, average=True)
    assert (
        [(each.shots, each.ones) for each in counted]
        == [(each.shots, each.ones) for each in single]
        == expected
    )


def test_arrays_under_our_own_titles_need_no_names(tmp_path):
    np.savez(tmp_path / "a.npz", pulses=0, total_us=DELAY, signal=POPULATION, family=["t1"] * 12)
    points = read_decay(tmp_path / "a.npz")
    assert is_the_decay(points)
    assert points[0].family == "t1"


@given(
    st.sets(st.integers(0, 11), min_size=1, max_size=5),
    st.sampled_from(["", "NaN", "nan", "#N/A"]),
    st.booleans(),
)
def test_empty_points_are_left_out_with_a_warning(tmp_path_factory, gaps, blank, own_titles):
    path, frame = tmp_path_factory.mktemp("gaps") / "scan.csv", FRAME.assign(pulses=0, stderr=0.1)
    frame.loc[list(gaps), ["pop", "stderr"]] = np.nan
    titles = {"delay": "total_us", "pop": "signal"} if own_titles else {}
    frame.rename(columns=titles).to_csv(path, index=False, na_rep=blank)
    with pytest.warns(DoubtfulResult, match=f"{len(gaps)} of 12"):
        points = import_decay(path, **{} if own_titles else NAMED)
    assert [each.value for each in points] == list(np.delete(POPULATION, list(gaps)))


def test_mostly_empty_or_misspelt_points_are_refused(tmp_path):
    with pytest.raises(InputError, match="but 11 of 12 are empty"):
        import_decay(ARRAYS | {"pop": np.append(np.full(11, np.nan), 1)}, **NAMED)
    for line, number, spoilt in [
        (7, "0.2231", "0.22x1"),
        (2, "0.7788", "#DIV/0!"),
        (2, "1.25,", "about 1.25,"),
    ]:
        (path := tmp_path / "scan.csv").write_text(FRAME.to_csv(index=False).replace(number, spoilt, 1))
        with pytest.raises(InputError, match=rf", line {line}: \w+ must be a finite number"):
            import_decay(path, **NAMED)


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_nothing_is_unpickled(ccqns):
    np.savez("a.npz", delay=DELAY, pop=np.array([Trap()] * 12))
    Path("b.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npz", "b.npy"):
        code, said = ccqns(f"import {name} --time delay --signal pop --time-unit us --family t1 --out t.csv")
        assert code == 2
        assert "could run any code" in said
    assert not Path("unpickled").exists()


def test_hdf5_does_not_reach_into_other_files(tmp_path):
    hdf5(tmp_path / "other.h5")
    POPULATION.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["delay"], file["linked"] = DELAY, h5py.ExternalLink(tmp_path / "other.h5", "scan 1/pop")
        file.create_dataset("pop", (12,), float, external=[(tmp_path / "raw", 0, 96)])
    with pytest.raises(InputError, match="must be one of 'delay', but is 'pop'"):
        import_decay(tmp_path / "scan.h5", **NAMED)


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(caps, "FILE_BYTES", 20_000)
    large = {"delay": DELAY, "pop": np.zeros((12, 1000))}
    np.savez_compressed(tmp_path / "a.npz", **large)
    savemat(tmp_path / "a.mat", large, do_compression=True)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n" * 9999))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in large.items():
            file.create_dataset(name, data=values, compression="gzip")
    for path in tmp_path.iterdir():
        assert path.stat().st_size < caps.FILE_BYTES
        with pytest.raises(InputError, match="unpacked size in bytes must be at most 20,000"):
            import_decay(path, **NAMED)


def test_a_header_that_claims_a_huge_array_allocates_nothing(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("pop.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        )
    with pytest.raises(InputError, match="must be at most 25,000,000"):
        import_decay(tmp_path / "a.npz", **NAMED | {"time": "pop"})


@pytest.mark.parametrize("kind", ["hdf5", "npz", "npy records", "mat", "json records", "gzip"])
def test_a_file_that_was_cut_short_is_named(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "scan")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: "):
        import_decay(path, **NAMED)


def test_a_file_of_the_wrong_kind_is_called_what_it_is(tmp_path):
    hdf5(tmp_path / "counts.csv")
    with pytest.raises(InputError, match="must be text, but is HDF5"):
        read_measurements(tmp_path / "counts.csv")


def test_import_overwrites_no_measurement(ccqns):
    for name in ("a.h5", "b.h5"):
        hdf5(name)
    before, flags = Path("b.h5").read_bytes(), "--time delay --signal pop --time-unit us --family t1"
    assert [ccqns(f"import a.h5 {flags} --out {out}")[0] for out in ("a.h5", "b.h5", "t.csv", "t.csv")] == [
        2,
        2,
        0,
        0,
    ]
    assert Path("a.h5").read_bytes() == Path("b.h5").read_bytes() == before
