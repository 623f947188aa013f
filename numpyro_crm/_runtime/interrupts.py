"""Ctrl-C that no callback can swallow.

Python prints and drops an exception that is raised in a `ctypes` callback, a finaliser or a hook of
the garbage collector. Numba's compiler, JAX's tracer and our own native code all run those.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Raise at the end an interrupt that was dropped. Yields a function that does so at once."""
    dropped: list[BaseException] = []
    previous = sys.unraisablehook

    def check() -> None:
        if dropped:
            raise dropped[0]

    def hook(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            dropped.append(unraisable.exc_value)
        else:
            previous(unraisable)

    # No other thread is interrupted.
    if threading.current_thread() is not threading.main_thread():
        yield check
        return
    try:
        sys.unraisablehook = hook
        yield check
    finally:
        sys.unraisablehook = previous
        check()
