"""What several test modules share."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from typer.testing import CliRunner

import blochtrack as bt
from blochtrack.commands.app import app
from blochtrack.commands.init import initialise
from blochtrack.sweep import engine
from blochtrack.sweep.config.top_level import parse_config, restore_study
from blochtrack.sweep.running import run_jobs
from blochtrack.workflow.schedule import job_from_json, job_to_json
from tests.common import forked

ROOT = Path(__file__).parents[2]

# One study of each simulated kind, small enough for a whole run to take seconds.
SMALL = {
    "target_stderr": 0.003,
    "studies": [
        {"name": "p", "kind": "purification", "eta": 0.5, "t_max": 1, "t_points": 11, "shards": 2},
        {"name": "w", "kind": "windows", "eta": 0.5, "tau": [0.2, 0.4, 0.8]},
        {"name": "b", "kind": "binned", "delta_t": [0.5, 1.2]},
    ],
}
TINY = {
    "target_stderr": 0.003,
    "studies": [{"name": "w", "kind": "windows", "window": "exponential", "tau": [0.3, 0.6]}],
}
# These need tests/common/user_code.py as mine.py.
OWN = {
    "studies": [
        {"name": "e", "kind": "binned", "algorithm": "mine.py:one_pole", "delta_t": 0.1}
        | {"parameters": {"tau": [0.3, 0.6]}, "target_stderr": 0.003},
        {"name": "s", "kind": "statistic", "function": "mine.py:passage"}
        | {"parameters": {"purity": 0.5}, "simulate": {"t_max": 3, "shots": 500}},
        {"name": "f", "kind": "feedback", "law": "mine.py:steer", "delta_t": 0.2}
        | {"parameters": {"gain": 2}, "target_stderr": 0.01},
    ]
}
_COMPARED = [
    ("fidelity", "stderr", "fidelity_exact"),
    ("purity", "purity_stderr", "purity_exact"),
    ("value", "stderr", "true"),
]
EVERYTHING = bt.Setup(
    [
        bt.Fluorescence((1, 2, 0), 0.3),
        bt.Detector((1, 0, 2), 0.7, 0.6, 0.5),
        bt.Fluorescence("y", 0.5),
    ],
    rabi=(0.5, 1, 0.3),
    t1=0.8,
    t_phi=3,
    excited_population=0.15,
    pulses=[bt.Pulse(0.113, 0.371, (0, 4, 0)), bt.Pulse(0.29, 0.577, (3, 0, -1))],
)


def assert_mean(values, expected, sigmas=4.5, bias=0.0):
    """The mean over the first axis is `expected`, within `sigmas` standard errors."""
    stderr = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    deviation = np.abs(values.mean(axis=0) - expected)
    assert np.all(deviation <= sigmas * stderr + bias + 1e-12), (deviation / stderr).max()


def codes(result):
    return [finding.code for finding in result.findings]


def random_setup(seed, detectors=None):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 7) if detectors is None else detectors
    kappas = rng.uniform(-1, 1, count)
    etas = rng.uniform(0.3, 1, count) / (1 + kappas**2)
    parts = zip(rng.normal(size=(count, 3)), rng.uniform(0.6, 2, count), etas, kappas, strict=True)
    times = rng.uniform(1, 4, 2)
    return bt.Setup([bt.Detector(*part) for part in parts], rng.uniform(-2, 2, 3), *times)


def plan_of(study, seed=1, target=0.003):
    config = {"seed": seed, "target_stderr": target, "studies": [{"name": "s"} | study]}
    [plan] = engine.plan(parse_config(config)).values()
    return plan


def run_study(study, seed=1, target=0.003):
    """A study's tables, made in this process. The plan passes through JSON, as for a cluster."""
    plan = plan_of(study, seed, target)
    plan.study = restore_study(json.loads(json.dumps(plan.description)))
    plan.jobs = {
        k: job_from_json(plan.kind, job_to_json(plan.kind, j)) for k, j in plan.jobs.items()
    }
    return engine.merge(plan.study, run_jobs(plan, [], threads=1))


def assert_sound(tables):
    """A study's tables hold an answer, and numbers that physics allows."""
    assert tables["summary.csv"]["answer"].str.contains(r"\d").all()
    for table in (table for name, table in tables.items() if name.endswith(".parquet")):
        if "fidelity" in table and len(table):
            assert 0.05 < table["fidelity"].max() <= 1
            assert (table["fidelity"] <= table["length"] + 5 * table["stderr"]).all()
        for value, error, exact in _COMPARED:
            if {value, exact} <= set(table):
                assert not ((table[value] - table[exact]).abs() > 5 * table[error] + 1e-3).any()


def _judged(code, output, ok):
    assert (code == 0) == ok, output
    assert "Traceback" not in output, output
    return output


def command(*arguments, ok=True, **options):
    """Everything that a command prints."""
    done = subprocess.run(
        list(map(str, arguments)),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        **options,
    )
    return _judged(done.returncode, done.stdout, ok)


def blochtrack(*arguments):
    """Everything that the command prints, when it runs in this process."""
    return CliRunner().invoke(app, arguments, catch_exceptions=False).output


def _heed_ctrl_c():
    """A shell's background jobs inherit that it is ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Folder:
    """A user's workflow folder."""

    def __init__(self, path, config):
        self.path, self.results, self.env = path, path / "results", dict(os.environ)
        initialise(path)
        self.configure(config)

    def configure(self, config):
        (self.path / "config/config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))

    def snakemake(self, *arguments, ok=True):
        return _judged(*forked.snakemake(list(map(str, arguments)), self.path, self.env, 400), ok)

    def start(self, *arguments):
        """Snakemake in the background, in a process group of its own."""
        with (self.path / "output.txt").open("w") as output:
            options = {"cwd": self.path, "env": self.env, "stdout": output, "stderr": output}
            program = sys.executable, "-m", "snakemake"
            return subprocess.Popen(
                [*program, *arguments], start_new_session=True, preexec_fn=_heed_ctrl_c, **options
            )

    def pending(self):
        """The rules that a run would execute, once for each job."""
        lines = map(str.strip, self.snakemake("--dry-run").splitlines())
        rules = [line.split()[1][:-1] for line in lines if line.startswith(("rule ", "localrule "))]
        return sorted(rule for rule in rules if rule != "results")

    def tables(self):
        return read_tables(self.results)


def left(output):
    """The points and jobs that a run's plan has left."""
    [total] = [line for line in output.splitlines() if line.startswith("total ") and "|" in line]
    return [int(number) for number in total.partition("|")[2].split()[:2]]


def read_tables(results):
    files = sorted([*results.glob("*/*.parquet"), *results.glob("*/*.csv")])
    read = {".parquet": pd.read_parquet, ".csv": pd.read_csv}
    return {str(path.relative_to(results)): read[path.suffix](path) for path in files}


def assert_same_tables(first, second):
    assert first.keys() == second.keys()
    assert first
    for name in first:
        pd.testing.assert_frame_equal(first[name], second[name], check_exact=True, obj=name)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found
