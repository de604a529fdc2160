"""Tasks on an `Executor`, with random streams that do not depend on who runs them."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Workers = int | Executor | None
"""A number of threads, an executor, or None for one thread on each core."""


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
    """Yield `task(item)` for each item, in order."""
    if isinstance(workers, Executor):
        yield from workers.map(task, items)
        return
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    threads = min(workers or _cores(), len(items))
    if threads <= 1:
        yield from map(task, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(task, items)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
