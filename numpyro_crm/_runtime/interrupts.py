"""Ctrl-C that no callback can swallow.

Python prints and drops an exception that is raised in a `ctypes` callback, a finaliser or a hook of
the garbage collector. Numba's compiler, JAX's tracer and our own native code all run those.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Raise at the end what an interrupt raised inside. Yields a function that does so at once."""
    raised: list[BaseException] = []

    def check() -> None:
        if raised:
            raise raised[0]

    def handler(*arguments: Any) -> None:
        try:
            previous(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    previous: Any = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield check
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, previous)
        check()
