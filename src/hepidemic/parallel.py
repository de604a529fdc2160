"""Tasks on an `Executor`, with random streams that do not depend on who runs them."""

import hashlib
import os
import signal
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from threading import Event
from typing import TypeGuard, TypeVar

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, InputError
from hepidemic.memory import available
from hepidemic.progress import awaited, cancellable, checkpoint, is_resumable, resumable, silenced

Item = TypeVar("Item")
Result = TypeVar("Result")
Workers = int | Executor | None
"""A number of threads, an executor, or None for one thread on each core."""

_AHEAD = 512  # tasks handed to an executor before their results are wanted
_TASKS_FOR_A_PROCESS, _BYTES_FOR_A_PROCESS = 4, 600e6  # starting one takes about two seconds
_helpers = ThreadPoolExecutor(max(os.cpu_count() or 1, 8))  # a thread starts when it is first needed


def stream(seed: int, purpose: str, task: int = 0) -> np.random.Generator:
    """The random numbers of one task. Other purposes and tasks get independent streams."""
    label = int.from_bytes(hashlib.sha256(purpose.encode()).digest()[:4])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(label, task)))


def latin_hypercube(count: int, columns: int, random: np.random.Generator) -> Array:
    """Shares [count, columns], with one in each of `count` equal slices of every column."""
    slices = random.permuted(np.tile(np.arange(count)[:, None], columns), axis=0)
    return (slices + random.random((count, columns))) / max(count, 1)


def batches(count: int, size: int) -> list[slice]:
    """Cut `count` items into nearly equal runs of at most `size`."""
    parts = max(1, -(-count // size))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def run_tasks(task: Callable[[Item], Result], items: Sequence[Item], workers: Workers) -> Iterator[Result]:
    """Yield `task(item)` for each item, in order. When one fails, or the caller stops, the rest are cancelled.

    Another process may run a task, so it must be picklable, and return its result rather than store it.
    """
    if isinstance(workers, Executor) and len(items) > 1:
        yield from _submitted(task, items, workers, _AHEAD)
    elif (threads := min(thread_count(workers), len(items))) > 1:
        pool = ThreadPoolExecutor(threads)
        try:
            yield from _submitted(task, items, pool, 8 * threads)
        finally:
            pool.shutdown(wait=False)
    else:
        for item in items:
            checkpoint()
            yield task(item)


def share_out(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`task(item)` for each item, where each takes milliseconds: too short to start threads for, or to wait on them.

    The caller takes items too, beside helpers that stay for the next call.
    """
    results, positions, stop = dict[int, Result](), iter(range(len(items))), Event()

    def work() -> None:
        with cancellable(stop):
            for position in positions:
                checkpoint()
                results[position] = task(items[position])

    helping = [_helpers.submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
        for helper in helping:
            if not helper.cancel():
                awaited(helper)
    finally:
        stop.set()
    return [results[position] for position in range(len(items))]


@contextmanager
def in_processes(workers: Workers, tasks: int) -> Iterator[Workers]:
    """Processes in place of threads, for long tasks that spend their time in Python, if there are enough of them."""
    count = min(thread_count(workers), tasks // _TASKS_FOR_A_PROCESS)
    if isinstance(workers, Executor) or (count := min(count, int(available() // _BYTES_FOR_A_PROCESS))) < 2:
        yield workers
        return
    import loky  # unlike the standard pool, it does not run the user's script again in each process

    pool = loky.ProcessPoolExecutor(
        count,
        timeout=10,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        yield pool
    except loky.BrokenProcessPool:
        raise ComputationError("a worker process died", hint="Memory may be short. Try fewer workers.") from None
    finally:
        pool.shutdown(kill_workers=True)


def thread_count(workers: Workers) -> int:
    """An executor counts as this machine's cores."""
    if isinstance(workers, Executor):
        return _cores()
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    return workers or _cores()


def is_remote(workers: Workers) -> TypeGuard[Executor]:
    """Whether tasks and their results are copied between processes."""
    return isinstance(workers, Executor) and not isinstance(workers, ThreadPoolExecutor)


def _submitted(task: Callable[[Item], Result], items: Sequence[Item], pool: Executor, ahead: int) -> Iterator[Result]:
    stop, pending = Event(), deque[Future[Result]]()
    try:
        for item in items:
            if is_remote(pool):
                pending.append(pool.submit(partial(_in_process, is_resumable(), task, item)))
            else:
                pending.append(pool.submit(copy_context().run, _in_thread, stop, task, item))
            if len(pending) > ahead:
                yield awaited(pending[0])
                pending.popleft()
        while pending:
            yield awaited(pending[0])
            pending.popleft()
    finally:
        stop.set()
        # loky trips over cancelled tasks when it shuts down, which ends them anyway.
        if not type(pool).__module__.startswith("loky"):
            for future in pending:
                future.cancel()


def _in_thread(stop: Event, task: Callable[[Item], Result], item: Item) -> Result:
    with cancellable(stop), silenced():
        checkpoint()
        return task(item)


def _in_process(keep: bool, task: Callable[[Item], Result], item: Item) -> Result:
    with resumable(keep):
        return task(item)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
