"""A change of whatever a function depends on gives the new answer."""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.sweep import engine
from blochtrack.sweep.running import run_jobs
from tests.common.helpers import ROOT, TINY, command, plan_of

STUDY = {
    "kind": "statistic",
    "function": "mine.py:f",
    "simulate": {"t_max": 0.1, "dt": 0.05, "shots": 200},
}


@pytest.fixture(autouse=True)
def _in_a_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(engine, "plot", lambda *_: None)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(str(text))


def define(value, head="", arguments="run"):
    body = f"def f({arguments}):\n    return {{'v': np.full(len(run.states), float({value}))}}\n"
    write(
        "mine.py",
        f"import glob, importlib, os, pickle, h5py, numpy as np, pandas as pd\n{head}\n{body}",
    )


def means(**keys):
    return bt.run_study(**STUDY | keys, name="s", results="results").table["mean"].tolist()


def text(number):
    write("w.txt", number)


def hdf5(number):
    with h5py.File("w.h5", "w") as file:
        file["w"] = number


def module(name):
    return lambda number: write(name, f"N = {number}")


def variable(number):
    os.environ["BLOCHTRACK_TEST_LEVEL"] = str(number)


def package(number):
    shutil.rmtree("site", ignore_errors=True)
    write(f"site/theirs-{number}.dist-info/METADATA", f"Name: theirs\nVersion: {number}")
    write("site/theirs.py", f"__version__ = '{number}'")
    sys.modules.pop("theirs", None)


def dataset(number):
    Path("w").mkdir(exist_ok=True)
    pd.DataFrame({"w": [number]}).to_parquet("w/0.parquet")


def estimator(number):
    write("e.py", f"def e(u):\n    return 0 * u + [1, {number}, 0]")


def model(number):
    write("net.py", f"class Net:\n    N = {number}")
    Path("net.pickle").write_bytes(b"cnet\nNet\n.")


LEVEL = "float(os.environ['BLOCHTRACK_TEST_LEVEL'])"
NUMBA = (
    "import numba\nW = np.loadtxt('w.txt')\n@numba.njit(cache=True)\ndef w():\n    return W.sum()"
)
BY_PATH = "import runpy\nN = runpy.run_path('elsewhere/h.py')['N']"
REWRITE = """def rewrite():
    w = open('w.txt').read()
    with open('w.txt', 'w') as f: f.write(w)
    return int(w)"""
WORKER = "import joblib\ndef work():\n    return np.loadtxt('w.txt')"
CHDIR = "os.makedirs('below', exist_ok=True); os.chdir('below')"
TRACKED = """import blochtrack as bt
def tracked(run):
    e = bt.track(bt.Setup.isotropic(), run.record, 0.05, method='e.py:e', check=False).states
    return round(e[0, 1, 1] / e[0, 1, 0])"""
THREAD = "from concurrent.futures import ThreadPoolExecutor as Pool"
# Each of these reads its source in every call, and a small input shows nothing of its value.
HIDDEN = "({}) * (len(run.states) == 200)"
WAYS = {
    "a computed name": (HIDDEN.format("np.loadtxt('w' + '.txt')"), "", text),
    "a read at import": (HIDDEN.format("W"), "W = np.loadtxt('w.txt')", text),
    "a read in large batches": ("len(run.states) == 200 and np.loadtxt('w.txt')", "", text),
    "a read in a thread": (
        HIDDEN.format("Pool().submit(np.loadtxt, 'w.txt').result()"),
        THREAD,
        text,
    ),
    "a read in exec": (HIDDEN.format("W"), "exec('W = float(open(\"w.txt\").read())')", text),
    "a C library": (HIDDEN.format("h5py.File('w.h5')['w'][()]"), "", hdf5),
    "a C library, once": (
        HIDDEN.format("load()"),
        "import functools\nload = functools.cache(lambda: h5py.File('w.h5')['w'][()])",
        hdf5,
    ),
    "a C library in large batches": (
        "len(run.states) == 200 and h5py.File('w.h5')['w'][()]",
        "",
        hdf5,
    ),
    "a folder": (HIDDEN.format("pd.read_parquet('w')['w'][0]"), "", dataset),
    "a file that is written back": (HIDDEN.format("rewrite()"), REWRITE, text),
    "a worker": (HIDDEN.format("joblib.Parallel(2)([joblib.delayed(work)()])[0]"), WORKER, text),
    "another folder": (HIDDEN.format("np.loadtxt('../w.txt')"), CHDIR, text),
    "a function that it tracks with": (HIDDEN.format("tracked(run)"), TRACKED, estimator),
    "another program": ("os.popen('cat w.txt').read()", "", text),
    "the newest of a folder": (
        HIDDEN.format("np.loadtxt(max(glob.glob('w*.txt')))"),
        "",
        lambda number: write(f"w{number}.txt", number),
    ),
    "a variable": (HIDDEN.format(LEVEL), "", variable),
    "a variable with noise": (f"{LEVEL} + 1e-9 * np.random.default_rng().random()", "", variable),
    "a computed import": (
        HIDDEN.format("importlib.import_module('a' + 'b').N"),
        "",
        module("ab.py"),
    ),
    "a path of its own": (
        HIDDEN.format("h.N"),
        "import sys; sys.path.insert(0, 'lib'); import h",
        module("lib/h.py"),
    ),
    "a file that is run": (HIDDEN.format("N"), BY_PATH, module("elsewhere/h.py")),
    "a pickled class": (HIDDEN.format("pickle.load(open('net.pickle', 'rb')).N"), "", model),
    "numba's cache": ("w()", NUMBA, text),
    "a package's version": (
        HIDDEN.format("int(theirs.__version__)"),
        "import sys; sys.path.append(os.path.abspath('site')); import theirs",
        package,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_change_is_followed(way, monkeypatch):
    monkeypatch.setenv("BLOCHTRACK_TEST_LEVEL", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    value, head, change = WAYS[way]
    define(value, head)
    for number in 1, 2:
        change(number)
        assert means() == [pytest.approx(number)]
    assert plan_of(STUDY).jobs.keys() == plan_of(STUDY).jobs.keys()


def test_what_a_function_writes_is_no_dependency():
    head = "def log(run):\n    print(len(run.states), file=open('calls', 'a'))\n"
    head += "    with h5py.File('out.h5', 'w') as file: file['z'] = run.states\n"
    head += "    os.system(f'echo {len(run.states)} > out.txt')\n"
    head += "    return np.loadtxt('out.txt') / len(run.states)"
    define("log(run)", head)
    assert means() == means() == [1]
    assert Path("calls").read_text().split().count("200") == 1


def test_each_value_of_a_parameter_follows_its_own_file():
    head = "def load(run, name):\n    print(name, len(run.states), file=open('calls', 'a'))\n"
    define("load(run, name)", head + "    return np.loadtxt(name + '/w')", "run, name")
    for name in "abcd":
        write(f"{name}/w", 1)
    assert means(parameters={"name": ["a", "b", "c"]}, points_per_job=1) == [1, 1, 1]
    Path("calls").unlink()
    assert means(parameters={"name": ["a", "b", "c", "d"]}) == [1, 1, 1, 1]
    assert [line for line in Path("calls").read_text().split("\n") if "200" in line] == ["d 200"]
    write("b/w", 2)
    assert means(parameters={"name": ["a", "b", "c", "d"]}) == [1, 2, 1, 1]


@pytest.mark.parametrize("way", ["a computed name", "a C library", "another program"])
def test_a_job_refuses_a_function_that_is_not_as_planned(way):
    value, head, change = WAYS[way]
    define(value, head)
    change(1)
    plan = plan_of(STUDY)
    change(2)
    with pytest.raises(bt.InputError, match="has changed since the run was planned"):
        run_jobs(plan, [], threads=1)


def test_a_job_takes_a_function_that_draws_random_numbers_when_it_is_loaded():
    define("W", "W = np.random.default_rng().random()")
    plan = plan_of(STUDY)
    plan.study.function.code.unload()  # as in the job's own process
    assert len(run_jobs(plan, [], threads=1)) == 1


def test_a_job_refuses_mapped_weights_that_change_while_it_runs():
    np.save("w.npy", [1.0])
    head = "W = np.load('w.npy', mmap_mode='r')\ndef retrain(run):\n"
    head += "    return len(run.states) == 200 and os.system('cp new.npy w.npy')"
    define("retrain(run) + W[0]", head)
    np.save("new.npy", [2.0])
    with pytest.raises(bt.InputError, match=r"w\.npy has changed"):
        means()


def test_a_record_counts_as_changed_by_an_older_date():
    np.save("shots.npy", np.zeros((4000, 400)))
    study = {"kind": "fit", "record": "shots.npy", "dt": 1, "setup": {"detectors": [{"axis": "z"}]}}
    before = plan_of(study).jobs.keys()
    os.utime("shots.npy", (1e9, 1e9))
    assert not before & plan_of(study).jobs.keys()


def test_an_edit_of_our_own_code_after_its_import_keeps_nothing(tmp_path):
    shutil.copytree(
        ROOT / "src/blochtrack", "src/blochtrack", ignore=shutil.ignore_patterns("*.pyc")
    )
    script = (
        "import pathlib, numpy, blochtrack.sweep.kinds.windows.run as run\n"
        "print('# edited', file=open(run.__file__, 'a'), flush=True)\n"
        "run.run = lambda spec: {'fidelity': numpy.ones(2)}\n"
        "from blochtrack.sweep import engine, running\n"
        "from blochtrack.sweep.config import top_level as config\n"
        f"plan = engine.plan(config.parse_config({TINY}))['w']\n"
        "[(_, part)] = running.run_jobs(plan, [pathlib.Path()], 1)\n"
        "assert len(part['fidelity']) == 2\n"
    )
    command(sys.executable, "-c", script, env=os.environ | {"PYTHONPATH": str(tmp_path / "src")})
    assert not Path(".points").exists()
