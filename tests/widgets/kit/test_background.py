import threading

import pytest

from napari_colorvtv.core.monitor import Progress
from napari_colorvtv.widgets.kit.background import Runner

pytestmark = pytest.mark.usefixtures("qt_app")


def until_cancelled(job):
    while True:
        job(Progress(0.5, 1, "Waiting"))
        job.cancelled.wait(0.01)


def test_work_runs_on_another_thread_and_its_result_comes_to_this_one(qtbot):
    runner, seen = Runner(), []
    runner.start(
        lambda _: threading.get_ident(), lambda worker: seen.extend([worker, threading.get_ident()])
    )
    qtbot.waitUntil(lambda: not runner.busy)
    assert seen[0] != seen[1] == threading.get_ident()


def test_only_the_newest_of_the_waiting_jobs_runs(qtbot, errors):
    runner, seen, progress = Runner(), [], []
    runner.progressed.connect(progress.append)
    runner.start(until_cancelled, seen.append)
    qtbot.waitUntil(lambda: Progress(0.5, 1, "Waiting") in progress)
    for number in range(5):
        runner.start(lambda _, number=number: number, seen.append)
    qtbot.waitUntil(lambda: not runner.busy)
    assert (seen, errors) == ([4], [])


def test_a_cancelled_job_delivers_nothing_even_if_it_finishes(qtbot):
    runner, seen = Runner(), []
    runner.start(lambda job: job.cancelled.wait(), seen.append)
    runner.cancel()
    assert not runner.busy
    runner.start(lambda _: "next", seen.append)
    qtbot.waitUntil(lambda: not runner.busy)
    assert seen == ["next"]


@pytest.mark.parametrize(
    ("error", "message"),
    [(ValueError("too\nwide"), "too wide"), (RuntimeError("odd"), "RuntimeError: odd")],
)
def test_an_error_is_one_line_and_frees_the_runner(qtbot, errors, error, message):
    def fail(_):
        raise error

    runner = Runner()
    runner.start(fail, print)
    qtbot.waitUntil(lambda: not runner.busy)
    assert errors == [message]
