"""Work that may never finish, given a budget and a place in the disk cache."""

import ctypes
import json
import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

from hepidemic.files import cache
from hepidemic.progress import checkpoint, is_cancelled


class _OutOfTime(BaseException):
    """Not an Exception, so that no library's handler swallows it."""


def within(seconds: float, job: Callable[[], Any]) -> tuple[bool, Any]:
    """Whether a job finished, and its result. It is stopped by an exception raised in this thread.

    The budget is processor time, so a busy machine gives the same answers; four times as long on the
    clock stops it too.
    """
    me, done, gate = ctypes.c_ulong(threading.get_ident()), threading.Event(), threading.Lock()
    spent, elapsed = time.process_time() + seconds, time.monotonic() + 4 * seconds

    def watch() -> None:
        while not done.wait(0.05):
            with gate:
                if not done.is_set() and (time.process_time() > spent or time.monotonic() > elapsed or is_cancelled()):
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(me, ctypes.py_object(_OutOfTime))
                    return

    try:
        try:
            threading.Thread(target=copy_context().run, args=[watch], daemon=True).start()
            return True, job()
        finally:
            with gate:
                done.set()  # an exception sent just before this is delivered on entering the call
    except (_OutOfTime, RecursionError):
        checkpoint()
        return False, None


class TimeLimit:
    """Shares a number of seconds among jobs. Each job's result, or its failure to finish, is cached."""

    def __init__(self, seconds: float, identity: object) -> None:
        self.seconds, self.left, self.identity = seconds, seconds, identity
        self.unfinished: list[str] = []

    def run(self, title: str, share: float, prepare: Callable[[], Callable[[], Any]], detail: object = None) -> Any:
        """`prepare` does the imports, off the clock, and returns a job whose result JSON can hold."""
        key = cache.key_of(self.identity, title, detail, self.seconds)
        if stored := cache.fetch("algebra", key):
            finished, result, used = json.loads(stored)
        elif self.left > 0:
            job = prepare()
            began = time.process_time()
            finished, result = within(min(self.left, share * self.seconds), job)
            used = time.process_time() - began
            cache.store("algebra", key, json.dumps([finished, result, used]).encode())
        else:
            finished, result, used = False, None, 0
        self.left -= used
        self.unfinished += [] if finished else [title]
        return result
