"""Each job's estimated time against its real one. A cluster's time limits rest on the estimates."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import blochtrack as bt
from benchmarks.measuring import Ratio, one_core, seconds
from blochtrack.sweep import engine
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.top_level import parse_config
from blochtrack.sweep.engine import StudyPlan
from blochtrack.sweep.jobs.job import Job

DRIVEN = {
    "detectors": [{"axis": "z", "tau_meas": 0.6, "eta": 0.4}],
    "rabi": [0, 5, 0],
    "initial": [0, 0, 1],
}
TWO = {
    "detectors": [{"axis": "z", "tau_meas": 0.6, "eta": 0.4}, {"axis": "x", "eta": 0.5}],
    "t1": 60,
}
HETERODYNE = {
    "detectors": [{"kind": "fluorescence", "axis": a, "eta": 0.3} for a in "xy"],
    "t1": 1,
    "rabi": [0, 2, 0],
}
JUMPS = {"detectors": [{"axis": "z", "tau_meas": 0.3}], "t1": 5, "excited_population": 0.2}
SETUPS: dict[str, dict[str, Any]] = {
    "paper": {},
    "eta 0.1": {"eta": 0.1},
    "driven": {"setup": DRIVEN},
    "two": {"setup": TWO},
    "heterodyne": {"setup": HETERODYNE},
    "jumps": {"setup": JUMPS},
}
START = 1.0  # seconds, which a job takes to start, are added to both


def _studies(folder: Path) -> dict[str, dict[str, Any]]:
    record = bt.simulate(
        bt.Setup([bt.Detector("z", 0.6, 0.4)], (0, 5, 0)),
        4,
        0.02,
        shots=30_000,
        seed=1,
        initial=(0, 0, 1),
    ).record
    np.save(folder / "counts.npy", (300 * record).astype("i2"))
    pd.DataFrame(
        {"shot": np.repeat(range(8000), 200), "uz": record[:8000].ravel().round(4)}
    ).to_csv(folder / "r.csv", index=False)
    scores = {
        "kind": "record",
        "tau": [0.1, 0.3, 1],
        "delta_t": [0.04, 0.2],
        "sweep": {"rabi.x": np.linspace(0, 1, 12).tolist()},
    }
    files = {
        "counts": {"record": str(folder / "counts.npy"), "gain": 300},
        "text": {"record": str(folder / "r.csv")},
    }
    studies: dict[str, dict[str, Any]] = {"claims": {"kind": "claims"}}
    for name, setup in SETUPS.items():
        studies[f"purification {name}"] = setup | {"kind": "purification", "t_max": 3}
        studies[f"windows {name}"] = setup | {
            "kind": "windows",
            "window": "exponential",
            "tau": [0.1, 0.3, 1, 3],
        }
        studies[f"narrow bins {name}"] = setup | {"kind": "binned", "delta_t": [0.05, 0.15]}
        studies[f"wide bins {name}"] = setup | {"kind": "binned", "delta_t": 1}
        studies[f"feedback {name}"] = setup | {
            "kind": "feedback",
            "target": [1, 1, -1],
            "law": ["direct", "steer"],
            "gain": [0.5, 2],
            "delta_t": [0, 0.1],
            "target_stderr": 5e-4,
        }
    simulated = {"simulate": {"t_max": 8, "dt": 0.02, "shots": 6000}}
    for name in "paper", "heterodyne":
        studies[f"record {name}"] = SETUPS[name] | scores | simulated
    for name, file in files.items():
        studies[f"record {name}"] = scores | file | {"setup": DRIVEN, "dt": 0.02}
        studies[f"fit {name}"] = file | {
            "kind": "fit",
            "setup": DRIVEN,
            "dt": 0.02,
            "free": ["rabi.y", "eta"],
        }
    studies["fit heterodyne"] = simulated | {
        "kind": "fit",
        "setup": HETERODYNE,
        "initial": [0, 0, 1],
        "free": ["rabi.y"],
    }
    return studies


def _time(plan: StudyPlan, job: Job, folder: Path) -> float:
    if job in plan.preparations.values():
        return seconds(
            lambda: plan.kind.offer("run", "prepare")(
                job.spec, folder / f"{engine.name_of(plan.kind, job)}.npz"
            )
        )
    return seconds(lambda: engine.run_job(plan.study, PointCache(plan.kind, job, []), folder, []))


def run() -> list[Ratio]:
    factors: dict[str, list[float]] = {}
    with one_core(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        studies = [study | {"name": key} for key, study in _studies(folder).items()]
        for plan in engine.plan(parse_config({"studies": studies})).values():
            for job in (plan.preparations | plan.jobs).values():
                real = _time(plan, job, folder)
                if not factors.get(plan.study.kind):  # the first has loaded or compiled kernels
                    real = _time(plan, job, folder)
                print(
                    f"  {plan.study.name:24} {job.stem:28} {job.seconds:6.1f} s estimated, "
                    f"{real:6.1f} s real",
                    flush=True,
                )
                factors.setdefault(plan.study.kind, []).append(
                    (real + START) / (job.seconds + START)
                )
    return [
        Ratio(
            f"{kind} jobs: largest factor between estimated and real time",
            max(max(own), 1 / min(own)),
            at_most=2,
        )
        for kind, own in factors.items()
    ]
