"""The docs' examples run, and the docs name all that the product offers."""

import inspect
import os
import re
import shutil
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
import typer
import yaml

import blochtrack as bt
from blochtrack.commands.app import app
from blochtrack.lab.records.options import OPTIONS
from blochtrack.qubit.estimators import ALGORITHMS, METHODS
from blochtrack.sweep import engine
from blochtrack.sweep.config.top_level import Config, parse_config
from docs import declared
from tests.common.helpers import ROOT, Folder, assert_sound, command, read_tables, run_study

pytestmark = pytest.mark.xdist_group("paper")
PAGES = [ROOT / "README.md", ROOT / "config/README.md", ROOT / "CHANGELOG.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))
PROGRAMS = Path(sys.executable).parent

# `make` uses the environment that runs the tests, and `make test` is what is running.
PRELUDE = """
make() {
    [ "$1" = test ] || command make -f "$MAKEFILE" -o .venv/has-base BIN="$PROGRAMS" "$@"
}
"""


def examples(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def quoted(page):
    return set(re.findall(r"`([^`\n]+)`", (ROOT / page).read_text("utf-8")))


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """A run of the paper's config at low precision."""
    config = yaml.safe_load((ROOT / "config/config.yaml").read_text()) | {"target_stderr": 2e-3}
    folder = Folder(tmp_path_factory.mktemp("paper"), config)
    folder.snakemake()
    return folder


@pytest.mark.slow
def test_the_paper_comes_with_its_claims_and_report(paper):
    paper.snakemake("--report", "report.html")
    claims = pd.read_csv(paper.results / "claims.csv")
    assert " ".join(claims).startswith("claim paper computed stderr tolerance verdict note")
    verdicts = claims["verdict"].value_counts()
    assert verdicts.sum() == 40
    assert verdicts["agrees"] >= 30  # at this precision, some are inconclusive
    assert verdicts["differs"] <= 2
    report = (paper.path / "report.html").read_text()
    assert report.count("data:image/png") >= len(list(paper.results.glob("*/*.png"))) == 8
    assert "claims.csv" in report
    made_with = re.findall(r"package_version.{1,20}?(\d[\d.]+).*?seed.{1,20}?(\d{4})", report)
    assert set(made_with) == {(bt.__version__, "2010")}
    assert len(made_with) >= 4  # for each study


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda p: str(p.relative_to(ROOT)))
@pytest.mark.slow
def test_examples_run(paper, tmp_path, monkeypatch, page):
    """In the order of the page. A block that starts with `# NAME` is saved as that file."""
    shutil.copytree(paper.path, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    path = f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "PROGRAMS": str(PROGRAMS), "MAKEFILE": str(ROOT / "Makefile")}
    names, configs = {}, []
    if page.name == "fitting.md":  # it shows a finding
        warnings.filterwarnings("ignore", "The offset has a line", bt.FitWarning)
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            command("bash", "-ec", PRELUDE + code, env=env)
        else:
            Path(re.match(r"# (\S+)\n", code)[1]).write_text(code)
        if language == "yaml" and "studies" in (config := yaml.safe_load(code)):
            configs.append(config)
    for config in configs:
        engine.plan(parse_config(config))
        made = read_tables(Path(config.get("results", "results")))
        for study in config["studies"]:  # the page may have run it already
            own = {Path(k).name: v for k, v in made.items() if k.startswith(f"{study['name']}/")}
            assert_sound(own or run_study(study | {"target_stderr": 0.01}))


def test_the_example_estimator_needs_only_its_name_in_the_registry(monkeypatch):
    names = {}
    exec(examples(ROOT / "docs/architecture.md")[1][1], names)
    monkeypatch.setitem(ALGORITHMS, "two_bins", names["TwoBins"])
    study = {"kind": "binned", "algorithm": "two_bins", "delta_t": 0.4}
    [row] = run_study(study)["fidelity.parquet"].itertuples()
    assert abs(row.fidelity - bt.window_fidelity("rectangular", 0.8)) < 4.5 * row.stderr


def test_links_lead_somewhere_and_to_every_page():
    pattern, reached = r'(?:\]\(|src=")([^)#"]*)#?([^)"]*)', set()
    links = [
        (page, *link) for page in PAGES for link in re.findall(pattern, page.read_text("utf-8"))
    ]
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), (page, file)
        reached.add(target.resolve())
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w ]", "", h).lower().replace(" ", "-") for h in headings}
    assert reached >= {*PAGES[1:], *(ROOT / "docs").rglob("*.png")}


def test_every_key_flag_name_and_estimator_is_documented():
    schema = Config.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert keys - OPTIONS.keys() <= quoted("config/README.md")
    assert OPTIONS.keys() <= quoted("docs/records.md")
    commands = typer.main.get_command(app).commands.values()
    flags = {name for c in commands for o in c.params for name in o.opts if name.startswith("--")}
    assert flags <= quoted("docs/commands.md")
    assert set(bt.__all__) == set(re.findall(r"\| `(\w+)` \|", (ROOT / "docs/api.md").read_text()))
    assert set(METHODS) <= quoted("docs/estimators.md")
    examples = {path.name for path in (ROOT / "config/examples").glob("*.yaml")}
    assert examples <= quoted("docs/estimators.md")


@pytest.mark.parametrize("page", declared.PAGES, ids=lambda page: page.name)
def test_the_tables_of_keys_and_flags_are_current(page):
    assert page.read_text("utf-8") == declared.filled(page), "Run `make schema`."


@pytest.mark.parametrize("name", [n for n in bt.__all__ if inspect.isfunction(getattr(bt, n))])
def test_a_public_function_documents_its_arguments_its_result_and_an_example(name):
    text = inspect.getdoc(function := getattr(bt, name))
    arguments, rest = text.split("\nArgs:\n")[1].split("\nReturns:\n")
    named = ", ".join(re.findall(r"^    (\w[\w, ]*):", arguments, re.MULTILINE)).split(", ")
    assert set(named) == set(inspect.signature(function).parameters)
    assert "\nExample:\n    >>> " in rest


def test_every_table_and_column_is_documented(paper):
    stored = read_tables(ROOT / "tests/stored/version-1/results")  # it has a record study
    stored |= read_tables(ROOT / "tests/stored/release-1.1/results")
    stored |= read_tables(ROOT / "tests/stored/release-1.2/results")
    stored |= read_tables(ROOT / "tests/stored/release-1.3/results")
    stored |= read_tables(ROOT / "tests/stored/release-2.0/results")
    for name, table in (stored | paper.tables()).items():
        swept = {column for column in table if "." in column} | {"power"}  # a label of `by`
        assert {Path(name).name, *table} - swept <= quoted("docs/tables.md"), name


def test_every_finding_is_documented():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    codes = set(re.findall(r'(?:Finding|Extension|\.misfit)\(\s*"(\w+)"', source))
    assert len(codes) > 20
    assert codes <= quoted("docs/findings.md")
