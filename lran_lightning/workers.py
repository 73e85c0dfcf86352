"""Work on the cores that a small model leaves idle, through `concurrent.futures`."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
MOST_PROCESSES = 8  # Each holds its own copy of the data, and a round has few more trials.
WAITING_BYTES = 2**29  # Of jobs that have been sent, each with its data.

_inherited_jobs: Sequence[Callable[[], Any]] = ()
# Random generators and thread counts belong to a whole process, so its threads take turns.
_turn = threading.RLock()


def cores() -> int:
    """How many jobs may run at once. OMP_NUM_THREADS=1 keeps everything in one process."""
    # Only on Linux do the numerical libraries survive a fork, and CUDA does not even there.
    if sys.platform != "linux" or torch.cuda.is_initialized():
        return 1
    if multiprocessing.current_process().daemon:
        return 1
    count = min(MOST_PROCESSES, len(os.sched_getaffinity(0)))
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(count, int(asked))) if asked.isdigit() else count


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums are then rounded alike on any number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadpoolController().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _end_with_parent() -> None:
    """An orphan would keep the run folder's lock."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_worker(jobs: Sequence[Callable[[], Any]]) -> None:
    global _inherited_jobs, _turn
    _inherited_jobs, _turn = jobs, threading.RLock()
    # A terminal and SLURM signal every process of a job. The parent answers for all of them.
    for number in signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2:
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


@contextmanager
def _forked_pool(count: int, jobs: Sequence[Callable[[], Any]] = ()) -> Iterator[Executor]:
    """Leaving it ends the processes, whatever they are doing."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_worker, (jobs,))
    with warnings.catch_warnings(action="ignore"):  # Python warns of a fork beside threads.
        pool.submit(int)  # The first job starts all processes.
    processes = set(multiprocessing.active_children()) - others
    try:
        yield pool
    finally:
        for process in processes:
            process.kill()
        pool.shutdown(cancel_futures=True)


@contextmanager
def spare_cores(executor: Executor | None = None, ranks: int = 1) -> Iterator[Executor | None]:
    """The user's executor, or else a pool on this rank's share of the cores; None for one core."""
    count = cores() // ranks
    if executor is not None or count <= 1:
        yield executor
        return
    with _forked_pool(count) as pool:
        yield pool


def _run_here(job: Callable[[], T]) -> T:
    with _turn, one_thread():
        return job()


# Jobs and results travel as bytes. Otherwise torch would pass tensors through shared memory.
def _run_pickled(job: bytes) -> bytes:
    return pickle.dumps(_run_here(pickle.loads(job)))


def _run_inherited(number: int) -> bytes:
    return pickle.dumps(_run_here(_inherited_jobs[number]))


class Task(Generic[T]):
    """A job, and the future of its result if an executor has taken it.

    A job that no executor could take, or whose process died, is done here by `result`.
    """

    def __init__(self, job: Callable[[], T], future: "Future[bytes] | None" = None) -> None:
        self.job, self.future, self.size = job, future, 0

    def result(self) -> T:
        if self.future is not None:
            try:
                return pickle.loads(self.future.result())
            except (BrokenExecutor, pickle.PicklingError, AttributeError, ImportError):
                pass  # The last two mean that a user's class does not exist in the other process.
        return _run_here(self.job)

    def cancel(self) -> None:
        if self.future is not None:
            self.future.cancel()


def submit(executor: Executor | None, job: Callable[[], T]) -> Task[T]:
    """Start the job on the executor. It must act through its result alone."""
    if executor is None:
        return Task(job)
    try:
        content = pickle.dumps(job)
        task = Task(job, executor.submit(_run_pickled, content))
    except (BrokenExecutor, pickle.PicklingError, AttributeError, TypeError):
        return Task(job)
    task.size = len(content)
    return task


def as_finished(
    executor: Executor | None, jobs: Sequence[Callable[[], T]]
) -> Iterator[tuple[int, T]]:
    """Each job's number and result, in the order in which they finish."""
    running: dict[Future, tuple[int, Task[T]]] = {}

    def first_to_finish() -> tuple[int, T]:
        done = wait(running, return_when=FIRST_COMPLETED).done
        number, task = running.pop(next(iter(done)))
        return number, task.result()

    try:
        for number, job in enumerate(jobs):
            task = submit(executor, job)
            if task.future is None:
                yield number, task.result()
                continue
            running[task.future] = number, task
            while len(running) > 1 and sum(t.size for _, t in running.values()) > WAITING_BYTES:
                yield first_to_finish()
        while running:
            yield first_to_finish()
    finally:
        for future in running:
            future.cancel()


@contextmanager
def in_background(jobs: Iterable[Callable[[], T]]) -> Iterator[list[Task[T]]]:
    """Start the jobs on spare cores. A fork inherits them, so they may be closures."""
    jobs = list(jobs)
    if cores() == 1 or not jobs:
        yield [Task(job) for job in jobs]
        return
    with _forked_pool(min(cores(), len(jobs)), jobs) as pool:
        yield [Task(job, pool.submit(_run_inherited, number)) for number, job in enumerate(jobs)]


def side_by_side(jobs: Iterable[Callable[[], T]]) -> list[T]:
    """Each job's result, in their order."""
    with in_background(jobs) as tasks:
        return [task.result() for task in tasks]
