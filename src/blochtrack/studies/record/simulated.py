"""The record of a study that simulates its own."""

from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.files import replacing
from blochtrack.model import setup_from_dict
from blochtrack.simulation import simulate
from blochtrack.studies.steps import round_up, steps_per_bin
from blochtrack.studies.task import Task


def write_record(spec: dict[str, Any], path: Path) -> None:
    """Each sample is the mean over many steps, as a real detector's would be."""
    setup, dt = setup_from_dict(spec["setup"]), spec["simulate"]["dt"]
    steps = steps_per_bin(Task(setup), dt)
    samples = -round_up(-spec["simulate"]["t_max"] / dt)
    options = {"shots": spec["simulate"]["shots"], "seed": spec["seed"], "save_every": steps}
    run = simulate(setup, samples * dt, dt / steps, initial=spec["initial"], **options)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, record=run.record, dt=dt)
