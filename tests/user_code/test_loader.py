import sys

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.user_code import UserFunction, user_function
from blochtrack.user_code.sources import write_snapshot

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


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [
        ("mine.py", "OFFSET = 1", "OFFSET = 2", 16),
        ("mine.py", "x + OFFSET", "x - OFFSET", 10),
        ("helper.py", "2", "3", 16),
        ("package/deeper.py", "10", "20", 24),
        ("mine.py", "return 7", "y = 8\n    return y", 14),
        ("mine.py", "def inner", "def third():\n    pass\n\n\ndef inner", 14),
        ("unused.py", "", "x = 1", 14),
    ],
)
def test_the_identity_changes_with_just_what_the_result_depends_on(folder, file, old, new, result):
    before = user_function("mine.py:first")
    assert before(x=1) == 14
    edit(folder / file, old, new)
    after = user_function("mine.py:first")
    assert after(x=1) == result
    assert (after == before) == (result == 14)


def test_a_function_that_is_reached_without_its_name_counts(folder):
    edit(folder / "mine.py", "return inner(x)", "return globals()['sec' + 'ond'](x)")
    before = user_function("mine.py:first")
    edit(folder / "mine.py", "return 7", "return 8")
    assert user_function("mine.py:first") != before


def test_a_data_file_that_the_code_or_a_parameter_names_counts(folder):
    edit(folder / "mine.py", "return 7", "return np.load('weights.npy')")
    found = set()
    for value in 1, 2:
        np.save("weights.npy", value)
        first = user_function("mine.py:first")
        found |= {user_function("mine.py:second"), first, first.given({"file": "weights.npy"})}
    assert len(found) == 5


@pytest.mark.parametrize(
    ("file", "spelling", "counts"),
    [
        ("tau.txt", "'tau.txt'", True),
        ("tau", "'tau'", True),
        ("data/tau.toml", "Path(__file__).parent / 'data' / 'tau.toml'", True),
        ("calls.log", "'calls.log'", False),
        ("open", "'tau.txt'", False),
    ],
)
def test_a_data_file_counts_whatever_its_ending(folder, file, spelling, counts):
    edit(folder / "mine.py", "return 7", f"return open({spelling})")
    (folder / file).parent.mkdir(exist_ok=True)
    found = set()
    for text in "0.1", "0.4":
        (folder / file).write_text(text)
        found.add(user_function("mine.py:second"))
    assert len(found) == 1 + counts


def test_a_job_runs_the_snapshot_and_shows_its_lines(folder):
    edit(folder / "helper.py", "2", "5")
    submitted = user_function("mine.py:first")
    write_snapshot(submitted.origin, submitted.digest)
    (folder / "mine.py").write_text("half typed (")
    (folder / "helper.py").unlink()
    queued = UserFunction(submitted.label, submitted.digest)
    assert queued(x=1) == 20
    with pytest.raises(bt.InputError) as caught:
        queued(x="text")
    assert str(caught.value).splitlines()[1:] == [
        '  File "mine.py", line 13, in first',
        "    return inner(x) * helper.FACTOR + deep.VALUE",
        '  File "mine.py", line 8, in inner',
        "    return x + OFFSET",
    ]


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
