"""Independent pieces of work, run through any `concurrent.futures.Executor`.

A task is a function of no arguments that can be sent to another process. Its seed comes from its
name, not from the order of the work, so results do not depend on the executor. A task that fails
yields its error, and the others go on.
"""

import contextlib
import hashlib
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from copulazoo.errors import InputError, NumericalError, collected_warnings, warn

Task = Callable[[], Any]
_MOST_PENDING = 64
_PATIENCE = 10  # seconds
_ONE_AT_A_TIME = threading.Lock()  # a process has one set of warning filters for all its threads


@dataclass(frozen=True)
class Outcome:
    """What a task returned, or else why it failed, and the warnings that it gave."""

    value: Any = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


class Progress:
    """Where a run reports as it goes. This one shows nothing but warnings."""

    def note(self, message: str) -> None:
        """Say what was done."""

    def warn(self, message: str) -> None:
        """Say what is doubtful."""
        warn(message)

    def track(self, finished: Iterable[Any], label: str, total: int) -> Iterator[Any]:
        """Pass on the names and outcomes of so many tasks."""
        yield from finished


def as_seed(random_seed: int | np.random.Generator) -> int:
    """Return the integer from which the tasks' generators are made."""
    return int(
        random_seed.integers(2**63) if isinstance(random_seed, np.random.Generator) else random_seed
    )


def generator_for(seed: int, *names: object) -> np.random.Generator:
    """Return the generator that belongs to a task."""
    digest = hashlib.sha256(repr(names).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:8], "little")])


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(
    tasks: Mapping[Any, Task], executor: Executor | None
) -> Iterator[tuple[Any, Outcome]]:
    """Yield each task's name and outcome as it finishes; with no executor, run them in turn.

    An outcome is let go once it has been yielded, so memory does not grow with the work done.
    """
    if executor is None:
        yield from ((name, _attempt(task)) for name, task in tasks.items())
        return
    waiting, running = iter(tasks.items()), dict[Future[Outcome], Any]()
    try:
        for _ in range(len(tasks)):
            for name, task in itertools.islice(waiting, _MOST_PENDING - len(running)):
                running[_submit(executor, task)] = name
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            error = future.exception()
            lost = Outcome(error=f"its process was lost ({type(error).__name__})")
            yield running.pop(future), lost if error else future.result()
    finally:
        for future in running:
            future.cancel()


def results_of(finished: Iterable[tuple[Any, Outcome]], progress: Progress) -> dict[Any, Any]:
    """Return the values of the tasks that succeeded, and pass on every failure and warning."""
    values = {}
    for name, outcome in finished:
        for message in (
            *outcome.warnings,
            *([f"It failed: {outcome.error}"] if outcome.error else []),
        ):
            progress.warn(f"{label_of(name)}: {message}")
        if not outcome.error:
            values[name] = outcome.value
    return values


def label_of(name: Any) -> str:
    """Write a task's name for people to read."""
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _submit(executor: Executor, task: Task) -> Future[Outcome]:
    try:
        with warnings.catch_warnings():  # the workers use no thread pool that fork could break
            warnings.filterwarnings("ignore", ".*is multi-threaded", DeprecationWarning)
            return executor.submit(_receive, cloudpickle.dumps(task))
    except RuntimeError as error:  # the pool is broken
        failed = Future[Outcome]()
        failed.set_exception(error)
        return failed


def _receive(task: bytes) -> Outcome:
    with _ONE_AT_A_TIME:
        return _attempt(cloudpickle.loads(task))  # sent by cloudpickle, which can carry a lambda


def _attempt(task: Task) -> Outcome:
    with collected_warnings() as messages, threadpool_limits(1):
        try:
            value, reason = task(), None
        except (InputError, NumericalError) as error:
            value, reason = None, str(error)
        except Exception as error:
            value, reason = None, f"{type(error).__name__}: {error}"
    return Outcome(value, reason, tuple(messages))


@contextlib.contextmanager
def local_processes(cores: int | None = None) -> Iterator[Executor | None]:
    """Yield a pool of processes, none of which outlives the block or its parent."""
    cores = cores or available_cores()
    if cores == 1 or multiprocessing.current_process().daemon:
        yield None
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    earlier = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(cores, context, initializer=_follow_parent)
    try:
        yield pool
    except BaseException:
        for process in set(multiprocessing.active_children()) - earlier:
            process.kill()
        # The pool may be waiting for the rest of a result that will now never come.
        pool._result_queue._writer.close()  # type: ignore[attr-defined]
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """Yield the executor of a running Dask scheduler, which reassigns a lost worker's tasks."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install this package with its extra [dask]."
        ) from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} has no workers; start one with `dask worker`."
            ) from None
        yield client.get_executor(pure=False)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed outright."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
