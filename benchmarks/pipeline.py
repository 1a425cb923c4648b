"""The workflow: two cores against one, a job's start, compiling, and large sweeps."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import yaml

from benchmarks.measuring import Ratio, best_seconds, seconds
from blochtrack.studies.config import parse_config
from blochtrack.studies.planning import plan_run

RELEASE = "4f3e52d"  # version 1.1
_BASELINE = """
import numba, pyarrow.parquet
@numba.njit(cache=True)
def double(x):
    return 2 * x
double(1.0)
"""


def _python(folder: Path, *arguments: str, **options: Any) -> None:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, **quiet, **options)


def _folder(path: Path, target: float | None = None, **study: Any) -> Path:
    """The paper's config, or one windows study."""
    _python(path.parent, "-m", "blochtrack", "init", path.name)
    if target:
        config = {"target_stderr": target, "studies": [{"name": "w", "kind": "windows"} | study]}
        (path / "config/config.yaml").write_text(yaml.safe_dump(config))
    return path


def _cold_run(root: Path, name: str, **variables: str) -> float:
    cold = os.environ | {"NUMBA_CACHE_DIR": str(root / f"{name} cache")} | variables
    _python(root, "-m", "blochtrack", "init", name, env=cold)
    return seconds(lambda: _python(root / name, "-m", "snakemake", "--cores", "2", env=cold))


def _default_run(root: Path) -> list[Ratio]:
    """The best of three each, in turns. The earlier release comes from the clone's history."""
    archive = subprocess.run(
        ["git", "archive", RELEASE],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        check=True,
    )
    (root / "release").mkdir()
    subprocess.run(["tar", "x"], cwd=root / "release", input=archive.stdout, check=True)
    release = {"PYTHONPATH": str(root / "release/src")}
    pairs = [
        (_cold_run(root, f"before{n}", **release), _cold_run(root, f"now{n}")) for n in range(3)
    ]
    before, now = map(min, zip(*pairs, strict=True))
    lines = [
        line
        for log in root.glob("now0/results/*/logs/*.log")
        for line in log.read_text().splitlines()
    ]
    compiles = Counter(line for line in lines if line.startswith("compiled kernel"))
    print(
        f"  default run on two cores, compiling {len(compiles)} kernels: {now:.0f} s; version 1.1: "
        f"{before:.0f} s"
    )
    return [
        Ratio("the default run from a cold cache, version 1.1 / now", before / now, at_least=1.5),
        Ratio(
            "most compiles of one kernel in a cold default run", max(compiles.values()), at_most=1
        ),
    ]


def _two_cores(root: Path, target: float) -> Ratio:
    """Starting, merging and drawing are serial, so a longer sweep gains more."""
    study = {"eta": [1, 0.8, 0.6, 0.4], "tau": {"start": 0.05, "stop": 2, "points": 40}}
    folder = _folder(root / f"sweep {target}", target, **study)
    run = partial(_python, folder, "-m", "snakemake", "-F", "-c")
    times = list(best_seconds(2, one=partial(run, "1"), two=partial(run, "2")).values())
    print(f"  sweep to {target:g}: {times[0]:.0f} s on one core, {times[1]:.0f} s on two")
    return Ratio(f"sweep to an error of {target:g} on one core / on two", times[0] / times[1], 1.7)


def _job_start(root: Path) -> Ratio:
    study = {"name": "w", "kind": "windows", "tau": 0.5, "target_stderr": 0.01}
    job = next(iter(plan_run(parse_config({"studies": [study]}))["w"].jobs.values()))
    (root / "baseline.py").write_text(_BASELINE)
    arguments = (
        "-m",
        "blochtrack.workflow.command",
        "simulate",
        "job.log",
        "windows",
        "part.parquet",
    )
    times = best_seconds(
        10,
        job=lambda: _python(root, *arguments, input=job.spec.to_json().encode()),
        baseline=lambda: _python(root, "baseline.py"),
    )
    print(f"  smallest job {times['job']:.2f} s, baseline {times['baseline']:.2f} s")
    name = "smallest whole job / importing numba, pyarrow and a cached function"
    return Ratio(name, times["job"] / times["baseline"], at_most=1.5)


def _cost(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and peak megabytes, sampled while the command runs."""
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([sys.executable, *arguments], cwd=folder, **quiet)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1e6


def _large_sweeps(root: Path) -> list[Ratio]:
    costs: dict[str, list[tuple[float, float]]] = {"planning": [], "merging": []}
    for etas in 5, 50:
        span = {"start": 0.2, "stop": 1}
        folder = _folder(
            root / f"{etas} etas", 0.01, eta=span | {"points": etas}, tau=span | {"points": 100}
        )
        costs["planning"].append(_cost(folder, "-m", "snakemake", "--dry-run"))
        _python(folder, "-m", "snakemake", "results/w/summary.csv")
        plan = str(next(folder.glob("results/w/parts/plan-*.json")))
        costs["merging"].append(
            _cost(folder, "-m", "blochtrack.workflow.command", "merge", "merge.log", plan)
        )
    ratios = []
    for step, (small, large) in costs.items():
        print(f"  {step} 1,000 and 10,000 points: {small[0]:.1f} and {large[0]:.1f} s, ", end="")
        print(f"{small[1]:.0f} and {large[1]:.0f} MB")
        for i, what in enumerate(("time", "memory")):
            ratios.append(
                Ratio(f"{step} {what}, 10,000 / 1,000 points", large[i] / small[i], at_most=10)
            )
    return ratios


def run() -> list[Ratio]:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        sweeps = [_two_cores(root, target) for target in (1.2e-4, 7e-5)]
        return [*_default_run(root), _job_start(root), *sweeps, *_large_sweeps(root)]
