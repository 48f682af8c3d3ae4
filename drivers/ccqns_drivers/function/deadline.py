"""A limit on how long somebody else's code may run."""

import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait


class Overdue(BaseException):
    """Raised inside the code, so that its own clean-up runs. `except Exception` does not catch it."""


# If the code catches even that, or its clean-up hangs too, it is interrupted again after so many seconds.
_AGAIN = 10.0


def run_within(seconds: float, work: Callable[[], None]) -> None:
    """Raises Overdue if the work takes longer.

    Where there is no alarm signal, as on Windows, it runs on a thread, which is then left behind.
    """
    if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
        _with_alarm(seconds, work)
    else:
        _on_thread(seconds, work)


def _with_alarm(seconds: float, work: Callable[[], None]) -> None:
    def interrupt(*_: object) -> None:
        raise Overdue

    handler, began = signal.signal(signal.SIGALRM, interrupt), time.monotonic()
    earlier, interval = signal.setitimer(signal.ITIMER_REAL, seconds, _AGAIN)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler or signal.SIG_DFL)
        if earlier:
            signal.setitimer(signal.ITIMER_REAL, max(earlier - (time.monotonic() - began), 1e-3), interval)


def _on_thread(seconds: float, work: Callable[[], None]) -> None:
    outcome = Future[None]()

    def run() -> None:
        try:
            work()
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    end = time.monotonic() + seconds
    # Windows delivers Ctrl-C only between two waits.
    while not wait([outcome], 0.05).done:
        if time.monotonic() > end:
            raise Overdue
    outcome.result()
