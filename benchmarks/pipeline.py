"""The workflow: two cores against one, a job's start, compiling, and large sweeps."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import psutil
import yaml

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, seconds
from blochtrack.sweep import engine
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.top_level import parse_config
from blochtrack.sweep.running import run_jobs
from blochtrack.workflow.schedule import VARIABLE, make_schedule

RELEASE = "56ee8e2"  # version 1.3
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


def release(root: Path, commit: str = RELEASE) -> dict[str, str]:
    """The environment that runs the earlier release, from the clone's history."""
    here = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", commit], cwd=here, capture_output=True, check=True)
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
            print(f"  {what}: {now:.1f} s; version 1.3: {before:.1f} s", flush=True)
            ratios.append(Ratio(f"{what}: 1.3 / now", before / now))
    seeds = count(1)
    call = best_seconds(5, call=lambda: bt.run_study(**_TINY, seed=next(seeds)))["call"]
    print(f"  that study by a repeated run_study: {call:.2f} s")
    return [*ratios, Ratio("that study by snakemake / by run_study", now / call, 10)]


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
    schedule = make_schedule(parse_config({"studies": [study]}), root / "results")
    [(part, bundle)] = schedule.studies["w"].bundles.items()
    bundle.was_there = True  # so that it computes each time
    (root / "schedule.json").write_text(schedule.model_dump_json())
    (root / "baseline.py").write_text(_BASELINE)
    arguments = "-m", "blochtrack.workflow.command", "run_job", "job.log", f"results/w/parts/{part}"
    env = os.environ | {f"{VARIABLE}0": "schedule.json"}
    times = best_seconds(
        10,
        job=lambda: _python(root, *arguments, env=env),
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
        with suppress(psutil.Error):
            peak = max(peak, *(p.memory_info().rss for p in [process, *process.children(True)]))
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
        merge = "-m", "snakemake", "--force", "results/w/summary.csv"
        costs["merging"].append(_cost(folder, *merge))
    ratios = []
    for step, (small, large) in costs.items():
        print(f"  {step} 1,000 and 10,000 points: {small[0]:.1f} and {large[0]:.1f} s, ", end="")
        print(f"{small[1]:.0f} and {large[1]:.0f} MB")
        for i, what in enumerate(("time", "memory")):
            ratios.append(
                Ratio(f"{step} {what}, 10,000 / 1,000 points", large[i] / small[i], at_most=10)
            )
    return ratios


def _planning_own_code(root: Path) -> Ratio:
    """Planning calls the function for each value of its parameter."""
    folder = _folder(root / "own code")
    (folder / "mine.py").write_text("def f(run, level):\n    return run.states[:, -1, 2] > level\n")
    study = {"name": "s", "kind": "statistic", "function": "mine.py:f", "simulate": {"t_max": 1}}
    times = []
    for points in 2000, 10000:
        levels = {"parameters": {"level": {"start": -0.9, "stop": 0.9, "points": points}}}
        (folder / "config/config.yaml").write_text(yaml.safe_dump({"studies": [study | levels]}))
        times.append(_cost(folder, "-m", "snakemake", "--dry-run")[0])
    print(f"  planning 2,000 and 10,000 values of a parameter: {times[0]:.1f} and {times[1]:.1f} s")
    return Ratio("planning a statistic, 10,000 / 2,000 values", times[1] / times[0], at_most=5)


def _planning_kept_points(root: Path) -> Ratio:
    """Planning looks up each point that is in the cache and in no part."""
    times = []
    for points in 10000, 40000:
        study = {"name": "w", "kind": "windows", "window": "exponential", "target_stderr": 0.01}
        study |= {"tau": {"start": 0.5, "stop": 0.6, "points": 100}}
        study |= {"latency": {"start": 0, "stop": 0.1, "points": points // 100}}
        config = parse_config({"studies": [study]})
        [plan] = engine.plan(config).values()
        run_jobs(plan, [root / "kept"], threads=2)
        caches = [PointCache(plan.kind, job, [root / "kept"]) for job in plan.jobs.values()]
        times.append(sum(seconds(cache.missing) for cache in caches))
    print(f"  looking up 10,000 and 40,000 kept points: {times[0]:.1f} and {times[1]:.1f} s")
    return Ratio("looking up kept points, 40,000 / 10,000", times[1] / times[0], at_most=5)


def run() -> list[Ratio]:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        sweeps = [_two_cores(root, target) for target in (1.2e-4, 7e-5)]
        small = _eleventh_point(), _planning_feedback(), _job_start(root)
        large = *_large_sweeps(root), _planning_own_code(root), _planning_kept_points(root)
        return [*_against_the_release(root), *small, *sweeps, *large]
