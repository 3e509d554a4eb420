"""What a run needs of the caller's process, for as long as it runs and no longer."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib import import_module
from multiprocessing import spawn
from typing import Any

_BLAS_THREADS = "OPENBLAS_NUM_THREADS"
_SET_BY_THREADPOOLCTL = "KMP_DUPLICATE_LIB_OK"  # on its import

_inside_a_run = ContextVar("inside_a_run", default=False)
_lock = threading.Lock()
_undo = ExitStack()
_runs = 0


@contextmanager
def process_settings() -> Iterator[None]:
    """Runs may overlap in threads: the first to begin makes the changes, and the last to end undoes them."""
    global _runs
    token = _inside_a_run.set(True)
    try:
        with _lock:
            _runs += 1
            if _runs == 1:
                _undo.enter_context(_one_blas_thread())
                _undo.enter_context(_workers_without_main())
        yield
    finally:
        _inside_a_run.reset(token)
        with _lock:
            _runs -= 1
            if _runs == 0:
                _undo.close()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The matrices are small and the work is spread over processes, so BLAS threads only get in each other's way."""
    if _BLAS_THREADS in os.environ:  # the user has chosen, or the command line has
        yield
        return
    had_openmp_setting = _SET_BY_THREADPOOLCTL in os.environ
    from threadpoolctl import threadpool_limits

    # NumPy's and SciPy's BLAS read the variable once, on loading, so they must load before it is set for workers.
    import_module("scipy.linalg")
    os.environ[_BLAS_THREADS] = "1"
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        os.environ.pop(_BLAS_THREADS, None)
        if not had_openmp_setting:
            os.environ.pop(_SET_BY_THREADPOOLCTL, None)


@contextmanager
def _workers_without_main() -> Iterator[None]:
    """Keep a run's workers from importing `__main__`, which would run an unguarded script again in each of them.

    They need nothing from it. `multiprocessing` has no option for this, so the entry is taken out of what it sends to
    a new process. Processes that the caller's other threads start meanwhile keep it.
    """
    original, start_method = spawn.get_preparation_data, multiprocessing.get_start_method(allow_none=True)

    def preparation_data(name: str) -> dict[str, Any]:
        data = original(name)
        if _inside_a_run.get():
            data.pop("init_main_from_name", None)
            data.pop("init_main_from_path", None)
        return data

    spawn.get_preparation_data = preparation_data
    try:
        yield
    finally:
        spawn.get_preparation_data = original
        if start_method is None:  # starting a process settles it, and the caller could then never choose one
            multiprocessing.set_start_method(None, force=True)
