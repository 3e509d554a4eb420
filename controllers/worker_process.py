"""How a spawned worker process ends: when its parent says so, or is gone."""

import multiprocessing
import os
import signal
import threading
from multiprocessing.process import BaseProcess


def follow_parent() -> None:
    """Call this first in a worker. Ctrl-C reaches every process of the terminal, and the parent alone answers it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: BaseProcess) -> None:
    """A parent that is killed has no chance to end its workers."""
    parent.join()
    os._exit(1)
