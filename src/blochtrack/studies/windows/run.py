"""Simulating a block of windows."""

import math
from typing import Any

from blochtrack.model import is_isotropic
from blochtrack.studies import fidelity
from blochtrack.studies.parts import Part, from_rows
from blochtrack.studies.task import Task
from blochtrack.studies.windows.probes import probe_for
from blochtrack.theory.windows import window_fidelity


def run(spec: dict[str, Any]) -> Part:
    return simulate(Task.from_dict(spec["task"]), spec["points"])


def simulate(task: Task, points: list[dict[str, Any]]) -> Part:
    sharing: dict[float, dict[int, fidelity.Probe]] = {}
    for i, point in enumerate(points):
        dt, probe = probe_for(task, **point)
        sharing.setdefault(dt, {})[i] = probe
    rows: dict[int, dict[str, float]] = {}
    for dt, probes in sharing.items():
        rows.update(
            zip(
                probes,
                fidelity.measure(task, fidelity.Grid(dt), list(probes.values())),
                strict=True,
            )
        )
    return from_rows([rows[i] | _exact(task, **point) for i, point in enumerate(points)])


def _exact(task: Task, window: str, tau: float) -> dict[str, float]:
    if not is_isotropic(task.setup):
        return {"fidelity_exact": math.nan}
    detector = task.setup.detectors[0]
    return {
        "fidelity_exact": window_fidelity(window, tau, detector.eta, tau_meas=detector.tau_meas)
    }
