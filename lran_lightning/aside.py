"""Work on the cores that a small model leaves idle, in forked processes of one thread each."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing.connection import wait
from typing import Any, Generic, TypeVar

import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")
MOST = 4  # More would mostly work ahead on results that nobody asks for.


def cores() -> int:
    """How many jobs may run at once. OMP_NUM_THREADS=1 keeps everything in one process."""
    # Only on Linux do the numerical libraries survive a fork, and CUDA does not even there.
    if sys.platform != "linux" or torch.cuda.is_initialized():
        return 1
    if multiprocessing.current_process().daemon:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(MOST, len(os.sched_getaffinity(0)), int(asked) if asked.isdigit() else MOST))


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _follow_parent() -> None:
    """An orphan would keep the run folder's lock."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(job: Callable[[], Any], sender: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A parent that exits sends this and waits, and the Trainer's handler would ignore it.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.nice(5)  # Where cores are short, training comes first.
    threading.Thread(target=_follow_parent, daemon=True).start()
    with one_thread(), suppress(BaseException):  # The parent will meet the same error.
        sender.send_bytes(pickle.dumps(job()))
    os._exit(0)  # The files that are open, and what waits to be written to them, are the parent's.


class Aside(Generic[T]):
    """A job that starts now if there is a core for it. It must act through its result alone."""

    def __init__(self, job: Callable[[], T]) -> None:
        self._job, self._process = job, None
        if cores() > 1:
            context = multiprocessing.get_context("fork")
            self._receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(job, sender), daemon=True)
            with sender, suppress(OSError), warnings.catch_warnings(action="ignore"):
                process.start()
                self._process = process

    @property
    def busy(self) -> bool:
        return self._process is not None and not self._receiver.poll()

    def result(self) -> T:
        """Wait for it. If it never started or failed, it is done here."""
        if self._process is not None:
            try:
                return pickle.loads(self._receiver.recv_bytes())
            except (EOFError, OSError):
                pass
            finally:
                self.cancel()
        return self._job()

    def cancel(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._receiver.close()
            self._process = None


def in_order(jobs: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
    """Each job's result, with the next ones already under way. Close it to drop those."""
    waiting, running = iter(jobs), deque[Aside[T]]()
    try:
        while True:
            if running and not running[0].busy:
                yield running.popleft().result()
                continue
            running.extend(map(Aside, islice(waiting, cores() - sum(job.busy for job in running))))
            if not running:
                return
            if running[0].busy:
                wait([job._receiver for job in running if job.busy], timeout=0.2)
    finally:
        for job in running:
            job.cancel()
