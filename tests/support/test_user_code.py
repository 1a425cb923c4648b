import importlib
import os
import sys

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.support.user_code import user_function

CODE = """\
import numpy as np
import helper

OFFSET = 1


def inner(x):
    return x + OFFSET


def first(x):
    from package import deep
    return inner(x) * helper.FACTOR + deep.VALUE


def second(x):
    return 7
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "package").mkdir()
    files = {
        "mine.py": CODE,
        "helper.py": "FACTOR = 2",
        "package/deep.py": "from .deeper import VALUE",
        "package/deeper.py": "VALUE = 10",
        "unused.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def test_a_fault_shows_the_users_lines():
    with pytest.raises(bt.InputError) as caught:
        user_function("mine.py:first")(x="text")
    assert str(caught.value).splitlines()[1:] == [
        '  File "mine.py", line 13, in first',
        "    return inner(x) * helper.FACTOR + deep.VALUE",
        '  File "mine.py", line 8, in inner',
        "    return x + OFFSET",
    ]


def test_an_edit_takes_effect_and_a_notebook_keeps_its_own_import(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    earlier, date = importlib.import_module("helper"), (folder / "helper.py").stat().st_mtime_ns
    edit(folder / "helper.py", "2", "3")
    os.utime(folder / "helper.py", ns=(date, date))  # Python itself would take its bytecode
    assert user_function("mine.py:first")(x=1) == 16
    assert sys.modules.pop("helper") is earlier


@pytest.mark.parametrize(
    "call",
    [
        "joblib.Parallel(2)(joblib.delayed(work)(v) for v in [x])[0]",
        "multiprocessing.get_context('spawn').Pool(1).apply(work, [x])",
        "pickle.loads(pickle.dumps(work))(x)",
    ],
)
def test_a_function_in_a_package_reaches_pickle_and_other_processes(folder, call):
    (folder / "package/__init__.py").touch()
    (folder / "package/mine.py").write_text(
        "import joblib, multiprocessing, pickle\nfrom .deep import VALUE\n"
        f"def work(x):\n    return x + VALUE\ndef f(x):\n    return {call}\n"
    )
    for value in 10, 20:
        (folder / "package/deeper.py").write_text(f"VALUE = {value}")
        assert user_function("package/mine.py:f")(x=1) == value + 1


def test_a_file_in_utf_16_is_named(folder):
    (folder / "mine.py").write_text("def f(x): pass", "utf-16")
    with pytest.raises(bt.InputError, match="Save it in UTF-8"):
        user_function("mine.py:f")(x=1)


def test_two_folders_keep_their_own_helpers(folder):
    functions = []
    for value in 1, 2:
        (own := folder / f"folder {value}").mkdir()
        (own / "mine.py").write_text("def f(x):\n    import helper\n    return helper.VALUE")
        (own / "helper.py").write_text(f"VALUE = {value}")
        functions.append(user_function(f"folder {value}/mine.py:f"))
    assert [function(x=0) for function in functions * 2] == [1, 2, 1, 2]


def test_a_file_may_be_named_like_a_standard_module_and_use_numba(folder):
    (folder / "statistics.py").write_text(
        "import dataclasses, statistics, numba\n"
        "@dataclasses.dataclass\nclass Box:\n    x: 'float'\n"
        "@numba.njit(cache=True)\ndef double(x):\n    return 2 * x\n"
        "def f(x):\n    return double(statistics.mean([Box(x).x, 3.0]))\n",
        "utf-8-sig",
        newline="\r\n",
    )
    assert user_function("statistics.py:f")(x=1.0) == 4
    assert hasattr(sys.modules["statistics"], "median")


@pytest.mark.parametrize(
    ("label", "code", "words"),
    [
        ("min.py:f", "", "no file min.py.*Did you mean 'mine.py'"),
        ("mine.py", "", "Write FILE.py:NAME"),
        ("mine.py:frist", "def first(x): pass", "defines no 'frist'. Did you mean 'first'"),
        ("mine.py:f", "def f(x)\n    pass", "mine.py has a syntax error on line 1"),
        ("mine.py:f", "f = 3", "of the type int"),
        ("mine.py:f", "import absent\ndef f(x): pass", "was loaded, it raised ModuleNotFound"),
        ("mine.py:f", "def f(x): exit(3)", "it raised SystemExit"),
        ("mine.py:f", "def f(x, y): pass", "needs the argument 'y'"),
        ("mine.py:f", "def f(): pass", r"must take the arguments \(x\)"),
    ],
)
def test_mistakes_name_the_function_and_the_cause(folder, label, code, words):
    (folder / "mine.py").write_text(code)
    with pytest.raises(bt.InputError, match=words) as caught:
        user_function(label)(x=1)
    assert label in str(caught.value)


def test_a_traceback_leaves_out_the_libraries():
    def singular(x):
        return np.linalg.inv(np.zeros((2, 2)))

    with pytest.raises(bt.InputError, match="singular: it raised LinAlgError") as caught:
        user_function(singular)(x=1)
    assert str(caught.value).count("File") == 1


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b, c, tau: (a, b, c, tau), (1, 2, 3, 4)),
        (lambda u, setup, dt, *, tau=0: (u, dt, setup, tau), (1, 2, 3, 4)),
        (lambda u, dt, tau, order=9: (u, dt, tau, order), (1, 2, 4, 9)),
        (lambda *usual, **more: (*usual, more["tau"]), (1, 2, 3, 4)),
    ],
)
def test_arguments_go_by_name_or_else_by_place(function, expected):
    assert user_function(function).given({"tau": 4})(u=1, dt=2, setup=3) == expected
