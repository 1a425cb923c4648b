"""The keys of a `windows` study, and its jobs for each case and block of window lengths τ."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from blochtrack.qubit.config.fields import Times
from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.config.user_functions import UserCodeStudy, Windows, label_of
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.sampling.points import WindowPoint
from blochtrack.sweep.sampling.sharding import blocks_by_code, shard_jobs, tasks, tracking_work

LEAST_ETAS_FOR_MAP = 5


class WindowsStudy(UserCodeStudy, StationaryStudy):
    """The fidelity of running windows against their length."""

    point_axes = "window", "tau", "latency", "response_time"
    function_keys = ("window",)
    kind: Literal["windows"]
    window: Windows = Field(list(PAPER_WINDOWS))
    tau: Times = Field(description="Axis: the window's length.")

    def count_refined(self) -> int:
        return len(self.tau)

    def tables(self) -> list[str]:
        return ["fidelity"]

    def figures(self) -> list[str]:
        return super().figures() + (["map"] if len(self.eta or []) >= LEAST_ETAS_FOR_MAP else [])


def plan(study: WindowsStudy, seed: int) -> Iterator[Job]:
    windows = study.variants("window")
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                tracking_work(task, WindowPoint(window, tau, *delay), tau)
                for tau in study.tau
                for window in windows
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "window", study.points_per_job):
            first = block[0].point
            yield from shard_jobs(case, task, block, label_of(first.window), f"tau{first.tau:.4g}")
