import json

import jsonschema
import pytest
import yaml

from blochtrack import InputError
from blochtrack.support.yaml_files import read_yaml
from blochtrack.sweep import engine
from blochtrack.sweep.config.top_level import json_schema, parse_config, parse_study
from tests.common.helpers import ROOT

STUDY = {"name": "mine", "kind": "windows", "tau": 0.5}
ONE = {"detectors": [{"axis": "z"}]}
RECORD = {"kind": "record", "simulate": {"t_max": 50000, "dt": 50, "shots": 20000}}
BINNED = {"kind": "binned", "tau": None, "delta_t": 0.5}


def plan(**changes):
    study = {key: value for key, value in (STUDY | changes).items() if value is not None}
    return engine.plan(parse_config({"studies": [study]}))["mine"]


def test_the_forms_that_people_type_give_the_same_jobs():
    clean = plan(eta=[1.0, 0.5], tau=[0.1, 0.2, 0.3], window=["exponential"], target_stderr=0.001)
    span = {"start": "1e-1", "stop": "0.3", "points": "3"}
    typed = plan(
        kind="Windows",
        eta=["0.5", 1, 1.0],
        tau=span,
        window="Exponential",
        target_stderr="1e-3",
        dt="null",
    )
    assert typed.jobs == clean.jobs
    assert len(plan(eta=[0.1234561, 0.1234562]).jobs) == 2


def test_points_per_job_one_gives_a_job_per_point():
    assert len(plan(eta=[1, 0.5], tau=[1, 2, 3], points_per_job=1).jobs) == 12
    assert len(plan(**BINNED, points_per_job=1, shards=2).jobs) == 10


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"etas": 1}, "unknown key 'etas'. Did you mean 'eta'"),
        ({"delta_t": 0.1}, "a windows study has no key 'delta_t'.*has it: binned.*'parameters'"),
        ({"tau": {"start": 1, "stop": 2, "step": 0.1}}, "no 'step'.*'points'"),
        ({"seed": 1}, "'seed' belongs at the top"),
        ({"rabi": [0, 1, 0]}, "'rabi' belongs under a study's 'setup'"),
        ({"setup": ONE | {"t1": [1, 2]}}, "under 'sweep', as t1"),
        ({"setup": {"detectors": [{"axis": "z", "eta": [0.5, 1]}]}}, "as detectors.NAME.eta"),
        ({"kind": "window"}, "Did you mean 'windows'"),
        ({"kind": None}, "'kind' is missing"),
        ({"tau": None}, "'tau' is missing"),
        ({"eta": [1, 50]}, r"eta must lie in \(0, 1\], not 50"),
        ({"eta": "null"}, "eta has no value"),
        ({"eta": 0}, "eta must lie"),
        ({"eta": True}, "eta must be a number"),
        ({"eta": "0,5"}, "eta must be a number"),
        ({"tau": [-1]}, "tau must be greater than 0"),
        ({"tau": float("nan")}, "tau must be a finite number"),
        ({"tau": []}, "tau is empty"),
        ({"tau": {"start": 1, "stop": 2}}, "tau lacks 'points'"),
        ({"tau": {"start": 1, "stop": 2, "pionts": 3}}, "Did you mean 'points'"),
        ({"tau": {"start": 1, "stop": 2, "points": 1e9}}, "past the limit"),
        ({"window": "exponentail"}, "Did you mean 'exponential'"),
        ({"dt": 1}, "longer than tau"),
        ({"shards": 0}, "shards must be a whole number"),
        ({"shards": 10**9}, "past the limit of 5000"),
        ({"target_stderr": 1e-9}, "CPU hours"),
        ({"target_stderr": 1e-6}, "Set shards to"),
        ({"tau": 1e12}, "one unit"),
        ({"setup": {"detectors": [{"axis": [0, 0, 0]}]}}, "detectors: entry 1: axis is"),
        ({"setup": {"detectors": [{"axis": "z", "tau_m": 1}]}}, "Did you mean 'tau_meas'"),
        ({"setup": {"detectors": [{"axis": "z", "eta": 1, "gamma": 1}]}}, "different descriptions"),
        ({"setup": {"detectors": [{"axis": "z", "delta_u": 1}]}}, "needs spectral_density"),
        ({"setup": {"detectors": {"axis": "z"}}}, "expected a list"),
        ({"setup": {"detectors": []}}, "no detector"),
        ({"setup": {"initial": [1, 1, 1]}}, "outside the Bloch ball"),
        ({"sweep": {"detectors.ux.tau": [1]}}, "Did you mean 'detectors.ux.tau_meas'"),
        ({"sweep": {"detectors.ux.phase_backaction": [0, 1]}}, "at .*backaction = 1.*negative"),
        ({"sweep": {"rabi": [1, 2, 3]}}, "three numbers"),
        (BINNED | {"setup": ONE, "algorithm": "rotation"}, "algorithm rotation: every detector"),
        (BINNED | {"setup": {"detectors": []}, "algorithm": "bayes_sequential"}, "no detector"),
        (BINNED | {"delta_t": 11, "algorithm": "optimal"}, "optimal is accurate for bins up to 10"),
        (
            BINNED
            | {"setup": {"detectors": [{"axis": a} for a in "xyzz"]}, "algorithm": "optimal"},
            "up to three",
        ),
        ({"kind": "record", "record": "absent.csv"}, "absent.csv: cannot read"),
        (RECORD | {"setup": {"detectors": [{"axis": "z", "tau_meas": 1e-6}]}}, r"one unit\?"),
        (RECORD | {"simulate": {"t_max": 50001, "dt": 1, "shots": 1000}}, r"5\.0001e\+07 samples"),
        ({"kind": "record"}, "either `record`"),
    ],
)
def test_a_mistake_names_its_study_and_key(changes, words):
    with pytest.raises(InputError, match=f"^study 'mine': .*{words}"):
        plan(**changes)


@pytest.mark.parametrize(
    "name", ["../up", "/root", "a/b", "..", "a\\b", "$(x)", "{a}", "claims.csv"]
)
def test_a_name_must_be_a_folder_inside_the_results(name):
    with pytest.raises(InputError, match="cannot be a folder"):
        parse_study(STUDY | {"name": name})


def test_a_repeated_name():
    with pytest.raises(InputError, match="'Mine': name is used twice"):
        parse_config({"studies": [STUDY, STUDY | {"name": "Mine"}]})


def test_files(tmp_path):
    path, text = tmp_path / "c.yaml", "studies:\r\n- name: µ\r\n  kind: binned\r\n  eta: 1\r\n"
    for encoding in "utf-8-sig", "utf-16", "cp1252":
        path.write_bytes(text.encode(encoding))
        assert read_yaml(path) == {"studies": [{"name": "µ", "kind": "binned", "eta": 1}]}
    path.write_text(text + "  eta: 0.5\n")
    with pytest.raises(InputError, match="line 5: duplicate key 'eta'"):
        read_yaml(path)


def test_a_sweep_changes_the_setup_and_becomes_columns():
    detectors = [{"axis": "x"}, {"axis": "z", "delta_u": 2, "spectral_density": 1, "k": 1}]
    sweep = {
        "detectors.ux.axis.z": 1,
        "detectors.ux.eta": 0.3,
        "t1": [None, 5],
        "rabi": [[0, 2, 0]],
    }
    study = parse_study(STUDY | {"eta": 0.6, "setup": {"detectors": detectors}, "sweep": sweep})
    case, without_t1 = study.cases()
    assert case.labels == {"eta": 0.6} | sweep | {"t1": 5, "rabi": "[0, 2, 0]"}
    assert (case.setup.t1, without_t1.setup.t1, case.setup.rabi) == (5, None, (0, 2, 0))
    tilted, other = case.setup.detectors
    assert (tilted.name, tilted.eta, tilted.axis) == (
        "ux",
        0.3,
        pytest.approx((0.5**0.5, 0, 0.5**0.5)),
    )
    assert (other.eta, other.tau_meas, other.phase_backaction) == (0.6, 0.5, 0.5)


@pytest.fixture(scope="module")
def validator():
    kind = jsonschema.validators.validator_for(schema := json.loads(json_schema()))
    kind.check_schema(schema)
    return kind(schema)


@pytest.mark.parametrize("path", sorted((ROOT / "config").rglob("*.yaml")), ids=lambda p: p.stem)
def test_shipped_configs_meet_the_schema_and_survive_the_plan_file(validator, path):
    given = yaml.safe_load(path.read_text())
    validator.validate(given)
    for first in engine.plan(parse_config(given)).values():
        stored = json.loads(json.dumps(first.description))
        again = engine.plan(parse_config({"seed": stored["seed"], "studies": [stored["study"]]}))
        assert again[first.study.name].jobs.keys() == first.jobs.keys()


def test_the_stored_schema_is_current():
    assert (ROOT / "workflow/schemas/config.schema.json").read_text() == json_schema(), (
        "make schema"
    )


def test_a_swept_component_replaces_the_number_that_was_typed():
    setup = {"detectors": [{"name": "a", "axis": [1, 0, 1]}]}
    study = {"name": "s", "kind": "windows", "tau": 1, "setup": setup}
    config = parse_config({"studies": [study | {"sweep": {"detectors.a.axis.x": [0.75, 1]}}]})
    axes = [case.setup.detectors[0].axis for case in config.studies[0].cases()]
    assert axes == [pytest.approx((0.6, 0, 0.8)), pytest.approx((0.5**0.5, 0, 0.5**0.5))]


def test_a_refused_algorithm_comes_with_those_that_work():
    study = {"name": "s", "kind": "binned", "delta_t": 0.1, "setup": {"detectors": [{"axis": "z"}]}}
    study["algorithm"] = "rotation"
    with pytest.raises(InputError, match=r"\[bayes_vector, bayes_sequential, direction, optimal\]"):
        engine.plan(parse_config({"studies": [study]}))


def test_the_advised_algorithms_work_at_every_width():
    with pytest.raises(InputError, match=r"algorithm: \[(.*)\]") as refusal:
        plan(**BINNED | {"delta_t": [0.1, 7], "setup": ONE, "algorithm": "rotation"})
    advised = refusal.value.args[0].split("[")[-1].strip("]").split(", ")
    assert plan(**BINNED | {"delta_t": [0.1, 7], "setup": ONE, "algorithm": advised}).jobs
