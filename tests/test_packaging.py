"""The three lists of dependencies say the same."""

import tomllib

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import blochtrack as bt
from tests.helpers import ROOT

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
