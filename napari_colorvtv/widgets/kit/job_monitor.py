"""The link from a loop that ticks a `Monitor` to the progress bar of its job."""

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.widgets.kit.background import Job


class JobMonitor(Monitor):
    def __init__(self, job: Job, stage: str) -> None:
        super().__init__(job.cancelled)
        self._job, self._stage = job, stage

    def tick(self, fraction: float = 0.0) -> None:
        super().tick(fraction)
        self._job(self.progress)
