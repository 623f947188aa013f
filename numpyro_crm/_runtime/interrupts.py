"""Ctrl-C that no callback can swallow.

Python prints and drops an exception that is raised in a `ctypes` callback, a finaliser or a hook of
the garbage collector. Numba's compiler, JAX's tracer and our own native code all run those.
"""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: -1
# Room for any system's `struct sigaction`, which is only handed back.
_Action = ctypes.c_uint64 * 64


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
    # A handler that was set in C, as polars' is, is unknown to Python, which would not put it back.
    action = _Action()
    is_saved = _sigaction(signal.SIGINT, None, action) == 0
    try:
        signal.signal(signal.SIGINT, handler)
        yield check
    finally:
        try:
            signal.signal(signal.SIGINT, previous)
        finally:
            if is_saved:
                _sigaction(signal.SIGINT, action, None)
        check()
