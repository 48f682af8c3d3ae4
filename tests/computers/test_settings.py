"""A lab's own settings neither spoil our results nor are changed by them."""

import io
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.style
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from numba.core.caching import CacheImpl
from threadpoolctl import threadpool_info, threadpool_limits

from ccqns_lab import DecayPoint, analyze_decay
from ccqns_lab.core.jit import compiled
from ccqns_lab.core.parallel import ordered_map, serial_algebra
from ccqns_lab.plot.canvas import own_style, png
from ccqns_lab.plot.figures import result_plots
from ccqns_sim import Device, load_device

LAB_STYLE = ["dark_background", {"text.usetex": True, "font.size": 22, "axes.grid": True, "savefig.dpi": 30}]


def test_plots_look_the_same_under_a_labs_style():
    result = analyze_decay([DecayPoint(1, t, np.exp(-t / 2e-5), 0.01) for t in np.linspace(1e-6, 6e-5, 12)])

    def drawn():
        figure = result_plots(result, ())[0].figure()
        figure.savefig(saved := io.BytesIO())
        return png(figure), saved.getvalue(), result._repr_html_()

    usual = drawn()
    with matplotlib.style.context(LAB_STYLE):
        before = matplotlib.rcParams.copy()
        assert drawn() == usual
        assert matplotlib.rcParams.copy() == before


def test_a_setting_that_the_user_changes_while_we_draw_stays_changed():
    with matplotlib.style.context(LAB_STYLE):
        with own_style():
            matplotlib.rcParams.update({"font.size": 7, "lines.linewidth": 9})
        assert [matplotlib.rcParams[key] for key in ("font.size", "lines.linewidth", "axes.grid")] == [
            7,
            9,
            True,
        ]


@pytest.mark.parametrize(
    "second", [lambda work: serial_algebra(work)(), lambda work: next(ordered_map(lambda _: work(), [0]))]
)
def test_overlapping_analyses_leave_blas_as_it_was(second):
    def threads():
        # Aer brings a BLAS that is built without threads, and so has no setting to restore.
        pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    first_is_in, second_is_in = threading.Event(), threading.Event()

    def outlast():
        second_is_in.set()
        first.result()
        return threads()

    def in_ended_thread(limit):
        """A limit that no living thread has a claim on, like the one that a process starts with."""
        with ThreadPoolExecutor() as pool:
            pool.submit(threadpool_limits, limit, "blas").result()

    usual = max(threads())
    in_ended_thread(2)
    try:
        with ThreadPoolExecutor() as pool:
            first = pool.submit(serial_algebra(lambda: (first_is_in.set(), second_is_in.wait(60))))
            first_is_in.wait(60)
            assert (second(outlast), threads()) == ({1}, {2})
    finally:
        in_ended_thread(usual)


def test_code_compiles_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert compiled(nogil=True)(lambda x: 2 * x)(21) == 42


def test_qcodes_loads_where_the_home_folder_cannot_be_written(tmp_path):
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if key != "QCODES_USER_PATH"}
    environment |= {"HOME": str(tmp_path / "home"), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    program = "from ccqns_drivers import Calibration"
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0


@pytest.mark.parametrize("content", [b"", b"\r\n", b"\xef\xbb\xbf", b"\xff\xfe", b"# A perfect qubit"])
def test_an_empty_device_file_is_a_perfect_qubit(tmp_path, content):
    (tmp_path / "qubit.toml").write_bytes(content)
    assert load_device(tmp_path / "qubit.toml") == Device()
