"""Making sure that Ctrl-C ends a command."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

# The seconds that a command gets to end, before it is interrupted again.
_AGAIN = 0.5


@contextlib.contextmanager
def insisting() -> Iterator[None]:
    """Repeat Ctrl-C until the block is left. Python drops an exception that lands in a finaliser or a callback."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, left, usual_hook = threading.Event(), threading.Event(), sys.unraisablehook

    def interrupt(*_: Any) -> None:
        if not left.is_set():
            pressed.set()
            raise KeyboardInterrupt

    def repeat() -> None:
        pressed.wait()
        while not left.wait(_AGAIN):
            _thread.interrupt_main()

    def hook(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            usual_hook(dropped)

    repeater = threading.Thread(target=repeat, daemon=True)
    repeater.start()
    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = hook
    try:
        yield
        if pressed.is_set():
            raise KeyboardInterrupt
    finally:
        left.set()
        pressed.set()
        repeater.join()
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
