"""Small files side by side, so that no core waits while one is read, measured or written."""

import math
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

from napari_colorvtv.batch.computing import Computer
from napari_colorvtv.batch.jobs import FileJob, Outcome
from napari_colorvtv.core.errors import FileError
from napari_colorvtv.core.monitor import CancelledError
from napari_colorvtv.core.threads import limit_threads, thread_count
from napari_colorvtv.files import read_header

_MOST_AT_ONCE, _MOST_SAMPLES = 4, 1 << 22
"""Together they take about 1 GB."""
_POLL_SECONDS = 0.1


def run_here(jobs: Sequence[FileJob], computer: Computer) -> Generator[Outcome, None, None]:
    """The outcomes come in the order of the jobs, and progress is that of the first unfinished."""
    at_once, stop = min(thread_count(), _MOST_AT_ONCE, len(jobs)), threading.Event()
    started = deque[_Started]()
    with ThreadPoolExecutor(max(at_once, 1), thread_name_prefix="colorvtv-file") as pool:
        try:
            for job in jobs:
                is_small = at_once > 1 and _is_small(job)
                while len(started) > (at_once if is_small else 0):
                    yield started.popleft().outcome(computer)
                if is_small:
                    started.append(_Started(job, pool, thread_count() // at_once, stop))
                else:
                    computer.advance(0, "Reading")
                    yield job.run(computer)
            while started:
                yield started.popleft().outcome(computer)
        finally:
            stop.set()  # Leaving the pool then waits until each has cleaned up.


class _Started:
    def __init__(
        self, job: FileJob, pool: ThreadPoolExecutor, threads: int, stop: threading.Event
    ) -> None:
        self._stop, self._progress = stop, (0.0, "Reading")
        self._future: Future[Outcome] = pool.submit(self._run, job, threads)

    def outcome(self, computer: Computer) -> Outcome:
        while not self._future.done():
            computer.advance(*self._progress)
            wait([self._future], _POLL_SECONDS)
        return self._future.result()

    def _run(self, job: FileJob, threads: int) -> Outcome:
        self._advance(*self._progress)
        with limit_threads(threads):
            return job.run(Computer(self._advance))

    def _advance(self, share: float, stage: str) -> None:
        if self._stop.is_set():
            raise CancelledError
        self._progress = share, stage


def _is_small(job: FileJob) -> bool:
    """A blur can take far more memory than its image."""
    if job.recipe is not None and job.recipe.psf is not None:
        return False
    try:
        return math.prod(read_header(job.source, job.series).shape) <= _MOST_SAMPLES
    except (FileError, OSError, MemoryError):
        return False
