"""Worker processes: how many the machine can run at once, and how each ends with its parent."""

import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.process import BaseProcess

_MOST_ON_WINDOWS = 61  # processes in one pool


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool_size(wanted: int) -> int:
    return min(wanted, _MOST_ON_WINDOWS) if sys.platform == "win32" else wanted


def follow_parent() -> None:
    """Call this first in a worker. Ctrl-C reaches every process of the terminal, and the parent alone answers it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: BaseProcess) -> None:
    """A parent that is killed has no chance to end its workers."""
    parent.join()
    os._exit(1)
