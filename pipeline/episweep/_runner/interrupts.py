"""Makes Ctrl-C act once, and surely."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_TO_CLEAN_UP = 10


@contextmanager
def one_interrupt() -> Iterator[None]:
    """Ctrl-C often comes twice, from a wrapper or an impatient hand, and would cut the cancelling short."""
    deaf_until = 0.0

    def interrupt(*_: object) -> None:
        nonlocal deaf_until
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + _SECONDS_TO_CLEAN_UP
            raise KeyboardInterrupt

    with _handled_by(interrupt):
        yield


@contextmanager
def remembered_interrupt() -> Iterator[Callable[[], None]]:
    """Gives a function that raises KeyboardInterrupt again if there has been one.

    Inside a compiled call, Numba turns it into a SystemError, which would pass for one fit's fault.
    """
    has_come = False

    def interrupt(*_: object) -> None:
        nonlocal has_come
        has_come = True
        raise KeyboardInterrupt

    def stop_if_interrupted() -> None:
        if has_come:
            raise KeyboardInterrupt

    with _handled_by(interrupt):
        yield stop_if_interrupted


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    """A program's own handler stays."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
