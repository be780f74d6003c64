"""Ctrl-C in the middle of a run."""

import _thread
import gc
import signal
import threading
from contextlib import contextmanager

import pytest


@contextmanager
def ends_by_ctrl_c():
    """The block must be interrupted, and leave no thread behind."""
    running, alarm = threading.active_count(), threading.Timer(0.3, _thread.interrupt_main)
    # A process in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    # Python drops an interrupt that arrives while it finalizes the garbage of earlier tests.
    gc.disable()
    try:
        alarm.start()
        with pytest.raises(KeyboardInterrupt):
            yield
        alarm.join()
    finally:
        alarm.cancel()
        gc.enable()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() == running
