"""Where a sweep's runs go: local processes, or a Dask cluster."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from controllers.worker_process import follow_parent, pool_size, usable_cores
from domain.errors import InputError

_CONNECT_SECONDS = 10
_LEAST_CLUSTER = 16  # runs to offer a cluster however small it is now, so that one that scales up has a reason to


@contextmanager
def open_executor(
    runs: int, workers: int | None, scheduler: str | None, say: Callable[[str], None]
) -> Iterator[tuple[Executor, int]]:
    """The executor, and how many runs it can work on at once."""
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes, so it cannot go with --scheduler")
    with _local(runs, workers) if scheduler is None else _cluster(scheduler, say) as opened:
        yield opened


@contextmanager
def _local(runs: int, workers: int | None) -> Iterator[tuple[Executor, int]]:
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    count = pool_size(min(workers or usable_cores(), runs))
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer=follow_parent) as pool:
        try:
            yield pool, count
        except BaseException:  # or else leaving would wait for every run that has begun
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


@contextmanager
def _cluster(address: str, say: Callable[[str], None]) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install it with pip install "watermaster[dask]"') from None
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        threads = sum(client.nthreads().values())
        if not threads:
            say(f"The scheduler at {address} has no workers yet. Waiting for some.")
        yield client.get_executor(pure=False), max(threads, _LEAST_CLUSTER)
