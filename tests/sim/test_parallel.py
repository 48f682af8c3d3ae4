import os
import signal
import socket
import threading
import time

import pytest

from ccqns_lab import paper_sequences
from ccqns_lab.core import parallel
from ccqns_lab.core.errors import InputError
from ccqns_sim import bundled_device, simulate


def job(client=None):
    device = bundled_device("gaussian-line")
    return simulate(paper_sequences()[:3], device, shots=0, traces=1 << 16, seed=1, client=client).rows


def test_answers_keep_their_order_and_tasks_are_taken_as_needed():
    tasks = iter(range(100_000))
    answers = parallel.ordered_map(lambda task: time.sleep(0.01 * (task == 0)) or -task, tasks)
    assert [next(answers) for _ in range(5)] == [0, -1, -2, -3, -4]
    answers.close()
    assert next(tasks) < 50_000


def test_one_seed_gives_the_same_numbers_on_any_workers_even_if_one_is_killed(monkeypatch):
    distributed = pytest.importorskip("distributed")
    on_threads = job()
    monkeypatch.setattr(parallel, "usable_cores", lambda: 1)
    assert job() == on_threads
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(2, threads_per_worker=1, **settings) as cluster,
        parallel.connect(cluster.scheduler_address) as client,
    ):
        victim, killed, finished = cluster.workers[0], threading.Event(), threading.Event()

        def kill_once_busy():
            while not finished.wait(0.01):
                if client.processing().get(victim.worker_address):
                    os.kill(victim.pid, signal.SIGKILL)
                    killed.set()
                    return

        killer = threading.Thread(target=kill_once_busy)
        killer.start()
        try:
            on_cluster = job(client)
        finally:
            finished.set()
            killer.join()
    assert killed.is_set()
    assert on_cluster == on_threads


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="must answer"), parallel.connect(address):
            pass
