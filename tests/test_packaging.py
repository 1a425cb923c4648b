"""The three lists of dependencies say the same."""

import shutil
import tomllib

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import blochtrack as bt
from tests.common.helpers import ROOT, command

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_conda_environment_is_in_step():
    found = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, others = f"python{PROJECT['requires-python']}", list(PROJECT["dependencies"])
    others.remove(snakemake := next(text for text in others if text.startswith("snakemake")))
    assert found["dependencies"] == [python, *others, "pip", {"pip": [snakemake, "--editable ."]}]
    assert found["channels"] == ["conda-forge", "nodefaults"]


def test_every_dependency_has_a_pin_that_satisfies_it():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [line.split()[0].split("==") for line in lines if not line.startswith("#")]
    extras = [text for extra in PROJECT["optional-dependencies"].values() for text in extra]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras):
        versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
        assert versions, wanted
        assert all(version in wanted.specifier for version in versions), wanted


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == bt.__version__


def test_make_explains_an_install_that_fails(tmp_path):
    for name in "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, tmp_path)
    (python := tmp_path / ".venv/bin/python").parent.mkdir(parents=True)
    python.symlink_to(shutil.which("false"))
    output = command("make", "--silent", "PYTHON=true", cwd=tmp_path, ok=False)
    assert "has no wheel for this Python" in output
    assert not (tmp_path / ".venv/has-base").exists()


def test_the_standard_of_the_workflow_catalog():
    readme = (ROOT / "README.md").read_text("utf-8").lower()
    assert "snakemake" in readme and "workflow" in readme
    assert (ROOT / "workflow/Snakefile").exists() and (ROOT / "config/README.md").exists()
    usage = yaml.safe_load((ROOT / ".snakemake-workflow-catalog.yml").read_text())["usage"]
    assert any(usage["software-stack-deployment"].values())
