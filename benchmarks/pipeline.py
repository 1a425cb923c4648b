"""The workflow: two cores against one, a job's start, compiling, and large sweeps."""

import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import psutil
import yaml
from blochtrack.studies.kept import ANEW

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, seconds
from blochtrack.studies import engine
from blochtrack.studies.config import parse_config

RELEASE = "03c0ee5"  # version 1.2
_TINY = {"name": "w", "kind": "windows", "window": "exponential", "tau": [0.3, 0.6, 1.2]}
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


def release(root: Path) -> dict[str, str]:
    """The environment that runs the earlier release, from the clone's history."""
    here = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=here, capture_output=True, check=True)
    (root / "release").mkdir()
    subprocess.run(["tar", "x"], cwd=root / "release", input=archive.stdout, check=True)
    for folder in root / "release", here:
        _python(folder, "-m", "compileall", "src")
    return os.environ | {"PYTHONPATH": str(root / "release/src")}


def _whole_run(root: Path, env: dict[str, str], is_cold: bool, study: Any = None) -> float:
    """Time the default run, or that of one study, in a new folder."""
    folder = Path(tempfile.mkdtemp(dir=root))
    env = env | {"NUMBA_CACHE_DIR": str((folder if is_cold else root) / "cache")}
    _python(folder, "-m", "blochtrack", "init", ".", env=env)
    if study:
        (folder / "config/config.yaml").write_text(yaml.safe_dump({"studies": [study]}))
    taken = seconds(lambda: _python(folder, "-m", "snakemake", "--cores", "2", env=env))
    logs = "\n".join(log.read_text() for log in folder.glob("results/*/logs/*.log"))
    compiled = re.findall("compiled kernel .*", logs)
    assert len(compiled) == len(set(compiled)), "a kernel was compiled twice"
    return taken


def _against_the_release(root: Path) -> list[Ratio]:
    """The best of several each, in turns. A warm run's first round fills the cache."""
    sides, ratios = (release(root), dict(os.environ)), []
    for name, study, rounds in ("the default run", None, 2), ("a study of three points", _TINY, 4):
        for is_cold in True, False:
            pairs = [
                [_whole_run(root, env, is_cold, study) for env in sides] for _ in range(rounds)
            ]
            before, now = map(min, zip(*pairs, strict=True))
            what = f"{name}, {'compiling' if is_cold else 'compiled'}"
            print(f"  {what}: {now:.1f} s; version 1.2: {before:.1f} s", flush=True)
            ratios.append(Ratio(f"{what}: 1.2 / now", before / now, None if is_cold else 1.5))
    seeds = count(1)
    call = best_seconds(5, call=lambda: bt.run_study(**_TINY, seed=next(seeds)))["call"]
    print(f"  that study by a repeated run_study: {call:.2f} s")
    return [*ratios, Ratio("that study by snakemake in 1.2 / by run_study", before / call, 10)]


def _eleventh_point() -> Ratio:
    """The new width lies in the middle of the others."""
    times, widths = [], [round(0.1 * n, 1) for n in range(1, 11)]
    for seed in range(3):
        study = partial(bt.run_study, kind="binned", seed=seed, threads=1)
        times.append([seconds(partial(study, delta_t=w)) for w in (widths, [*widths, 0.55])])
    first, more = map(min, zip(*times, strict=True))
    print(f"  ten bin widths: {first:.2f} s; an eleventh: {more:.2f} s")
    return Ratio("a study with an eleventh point / the first ten", more / first, at_most=0.2)


def _planning_feedback() -> Ratio:
    study = {"name": "f", "kind": "feedback", "gain": [0.1 * n for n in range(1, 31)]}
    study |= {"latency": [0.01 * n for n in range(10)], "target_stderr": 0.01}
    etas = (0.5 + 0.01 * n for n in count())  # so that nothing is remembered
    taken = best_seconds(
        5, plan=lambda: engine.plan(parse_config({"studies": [study | {"eta": next(etas)}]}))
    )
    return Ratio("ms to plan a point of feedback", taken["plan"] / 300 * 1e3, at_most=1)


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
    job = next(iter(engine.plan(parse_config({"studies": [study]}))["w"].jobs.values()))
    (root / "baseline.py").write_text(_BASELINE)
    arguments = (
        "-m",
        "blochtrack.workflow.command",
        "simulate",
        "job.log",
        "windows",
        "results/w/parts/part.parquet",
    )
    anew = os.environ | {ANEW: "1"}
    times = best_seconds(
        10,
        job=lambda: _python(root, *arguments, input=job.spec.to_json().encode(), env=anew),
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
        small = _eleventh_point(), _planning_feedback(), _job_start(root)
        return [*_against_the_release(root), *small, *sweeps, *_large_sweeps(root)]
