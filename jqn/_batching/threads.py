"""Hand out numbered pieces of work to threads, as each comes free.

The calling thread works too, and waits only for helpers that have begun. So the work ends even if
no helper ever starts, as when all are busy for other callers, after a fork, or at exit.
"""

import concurrent.futures
import contextlib
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

# Each thread gets about this many parts, so that a run of slow pieces is shared among the threads.
_PARTS_PER_THREAD = 16
# Python runs one thread at a time. Parts are long enough to leave it idle for all but this share.
_PYTHONS_SHARE = 0.1
_LONGEST_PART = 0.05  # seconds, since Ctrl-C and a progress bar wait for a part to end
_FIRST_PART = 2e-4  # seconds by the guess, which may be a thousand times too low
_WAKE_UP = 1e-4  # seconds; a helper would come too late for less work than this

# It starts a thread only when none is idle, so its limit is never the count in use.
_helpers = concurrent.futures.ThreadPoolExecutor(1024, "jqn")


@dataclass
class Work:
    """Pieces that are done in parts of any length up to a limit. It may be done many times."""

    pieces: int
    most_in_a_part: int
    overhead: float  # the seconds that a part spends in Python
    seconds: float  # for a piece: a guess at first, and then as in the last part
    is_timed: bool = False

    def part_length(self, left: int, threads: int) -> int:
        """Parts shrink toward the end (Polychronopoulos and Kuck 1987), to finish together."""
        balanced = min(self.pieces / _PARTS_PER_THREAD, left / 2) / threads if threads > 1 else left
        # A part that is shorter would spend too much of its time in Python.
        shortest = min(
            threads * self.overhead / _PYTHONS_SHARE / self.seconds, self.pieces / threads
        )
        seconds = _LONGEST_PART if self.is_timed else _FIRST_PART
        longest = min(seconds / self.seconds, self.most_in_a_part, left)
        return math.ceil(min(max(balanced, shortest), longest))


def share_out(
    work: Work,
    do_part: Callable[[int, int], None],
    threads: int,
    report: Callable[[int], None] = lambda done: None,
    context: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext,
) -> None:
    """Call ``do_part(first, length)`` until every piece is done, or one call has raised.

    Only the calling thread calls ``report``, with the number of pieces that are done. Each thread
    works within a ``context()``.
    """
    worthwhile = math.ceil(work.pieces * work.seconds / _WAKE_UP)
    queue = _Queue(work, do_part, min(threads, work.pieces, worthwhile))
    helpers: list[concurrent.futures.Future] = []

    def drain(report: Callable[[int], None]) -> None:
        with context():
            queue.drain(report)

    try:
        with contextlib.suppress(RuntimeError):  # Python is exiting, or can start no thread.
            while len(helpers) < queue.threads - 1:
                helpers.append(_helpers.submit(drain, lambda done: None))
        drain(report)
    finally:
        queue.close()
        for helper in helpers:
            helper.cancel()
    if queue.errors:
        raise queue.errors[0]


class _Queue:
    def __init__(self, work: Work, do_part: Callable[[int, int], None], threads: int) -> None:
        self.work, self.do_part, self.threads = work, do_part, threads
        self.taken = self.done = 0
        self.busy: set[int] = set()  # the threads that are in the middle of a part
        self.errors: list[Exception] = []
        self.changed = threading.Condition()

    def drain(self, report: Callable[[int], None]) -> None:
        while part := self._take():
            began, (first, length) = time.perf_counter(), part
            try:
                self.do_part(first, length)
                self.work.seconds = max(time.perf_counter() - began, 1e-9) / length
                self.work.is_timed = True
            except Exception as error:
                self.errors.append(error)
            finally:
                with self.changed:
                    self.done += length
                    self.busy.discard(threading.get_ident())
                    self.changed.notify()
            report(self.done)

    def close(self) -> None:
        """Hand out no more, and wait for the other threads, which write to the caller's memory."""
        interrupt = None
        while True:
            try:
                with self.changed:
                    self.taken = self.work.pieces
                    self.changed.wait_for(lambda: self.busy <= {threading.get_ident()})
                break
            except BaseException as error:  # Ctrl-C, or another signal's handler
                interrupt = error
        if interrupt is not None:
            raise interrupt

    def _take(self) -> tuple[int, int] | None:
        with self.changed:
            first, left = self.taken, self.work.pieces - self.taken
            if left == 0 or self.errors:
                return None
            self.taken += self.work.part_length(left, self.threads)
            self.busy.add(threading.get_ident())
            return first, self.taken - first
