"""Whatever a fit writes into a setup file, the next command reads back unchanged."""

import tempfile
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st
from pytest import approx

import blochtrack as bt
from blochtrack.lab.findings import Finding
from blochtrack.lab.records.options import OPTIONS, Reading
from blochtrack.lab.setups import Described, describe
from blochtrack.qubit.config.uncertainty import Uncertainty
from blochtrack.qubit.model.noise import noisy_names
from blochtrack.qubit.parameters import Parameters
from blochtrack.sweep.config.top_level import parse_study
from tests.common.helpers import EVERYTHING, random_setup

# What YAML may take for a number, a switch, a date or its own syntax.
AWKWARD = "1e3", "007", "0o7", "1_000", "1:30", ".inf", "no", "2024-01-01", "#a", "é: µ"
words = st.sampled_from(["a", "I+Q", "data[1,:,0]", *AWKWARD])
positive = st.floats(1e-9, 1e9) | st.sampled_from([1e-5, 1e20, 3.0])
signed = positive | positive.map(lambda x: -x)
small = st.floats(1e-9, 0.2)
curves = st.lists(st.lists(small, max_size=3), min_size=1, max_size=2)
VALUES = {
    "axes": st.just(["shot", "qubit", "time"]),
    "channels": st.lists(words, min_size=1, max_size=3),
    "select": st.dictionaries(st.just("qubit"), words | st.integers() | small, min_size=1),
    "shape": st.just([-1, 200]),
    "dtype": st.sampled_from(["int16", ">f4"]),
    "rebin": st.integers(1, 50),
    "scale_by": words.map(lambda name: [f"rabi.y={name}"]),
    "prepared_states": st.just("z;-x;0.1,0.2,0.3"),
    "outcome_axis": st.sampled_from(["x", [1, 2, 3]]) | words,
    "outcome_error": st.lists(small, min_size=1, max_size=2),
    "t_stop": st.just(2e20),
    **dict.fromkeys(("whitening", "envelope", "baseline"), curves),
    **dict.fromkeys(("iq_angle", "offset", "gain", "delay"), st.lists(signed, min_size=1)),
    **dict.fromkeys(("preparation_error", "mapping_error"), small),
}


def values_of(name):
    """Any option that is not listed above is told by its schema, so that a new one is tried too."""
    schema = OPTIONS[name].schema
    if "enum" in schema:
        return st.sampled_from(schema["enum"])
    return VALUES.get(name, positive if "number" in schema["type"] else words)


@st.composite
def readings(draw):
    options = draw(st.fixed_dictionaries({}, optional={name: values_of(name) for name in OPTIONS}))
    for key, needed in ("outcome_axis", "outcomes"), ("prepared_states", "prepared"):
        if key in options:
            options.setdefault(needed, "labels")
    try:
        return Reading(**options).given()
    except bt.InputError:
        reject()


times = st.none() | positive
telegraphs = st.builds(bt.Noise, positive, times, st.just("telegraph"), share=small)
terms = st.one_of(
    st.builds(bt.Noise, positive | st.just(0.0), times, levels=st.none() | st.integers(3, 9)),
    st.builds(bt.Noise, positive, st.none(), st.just("line"), positive),
    telegraphs,
)


@st.composite
def setups(draw):
    setup = draw(st.integers(0, 50).map(random_setup) | st.just(EVERYTHING))
    noise = {
        name: st.lists(telegraphs if name.startswith("rate") else terms, min_size=1, max_size=2)
        for name in noisy_names(setup.names)
    }
    leakage = st.none() | st.builds(bt.Leakage, positive, times, signed)
    noise = draw(st.fixed_dictionaries({}, optional=noise))
    return replace(setup, noise=noise, leakage=draw(leakage))


names = st.lists(st.sampled_from(["rabi.y", "t1", "drift", "cavity", "noise.offset"]), max_size=3)
remedies = st.fixed_dictionaries(
    {}, optional={"free": names, "hold": names, "demodulate": signed, "scale_by": words}
)
messages = st.text(st.characters(categories=["L", "N", "P", "S"]) | st.just(" "), min_size=1)
sentences = messages.map(lambda text: unicodedata.normalize("NFC", f"The {text}."))  # as it is read
findings = st.builds(Finding, words, sentences, st.booleans(), remedies)


def uncertainty_of(setup, seed):
    rng = np.random.default_rng(seed)
    rows = Parameters.of_fit(setup).physical.separate
    *known, unknown = rng.choice([row.name for row in rows], 4, replace=False).tolist()
    root = rng.normal(size=(3, 3)) * 10.0 ** rng.integers(-9, 9, (3, 1))
    matrix = (root @ root.T).tolist()
    return Uncertainty(
        values=dict.fromkeys(known, 1e-5) | {unknown: None},
        covariance={a: dict(zip(known, matrix[i], strict=True)) for i, a in enumerate(known)},
        undetermined={unknown: 1e20},
    )


@settings(max_examples=60, deadline=None, phases=[Phase.generate])
@given(setups(), readings(), st.lists(findings, max_size=4), st.booleans(), st.integers(0, 99))
def test_a_fitted_setup_is_read_as_it_was_written(setup, reading, findings, needs_initial, seed):
    uncertainty = uncertainty_of(setup, seed)
    written = Described(setup, (0.6, 0, -0.8), reading, findings, None, needs_initial, uncertainty)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fitted.yaml")
        path.write_text(written._file_content(), "utf-8")
        read = describe(path)
        study = parse_study({"name": "s", "kind": "purification", "t_max": 1, "setup": str(path)})
    axes = [detector.axis for detector in read.setup.detectors]
    np.testing.assert_allclose(axes, [detector.axis for detector in setup.detectors], atol=1e-15)
    assert replace(read.setup, detectors=setup.detectors) == setup
    assert read.setup.names == setup.names
    assert read.setup.tau_meas == setup.tau_meas
    assert read.reading.pop("outcome_axis", 0) == approx(reading.pop("outcome_axis", 0))
    assert (read.initial, read.reading, read.findings) == (written.initial, reading, findings)
    assert read._needs_initial == needs_initial
    assert study.fit.model_dump(include=set(Uncertainty.model_fields)) == uncertainty.model_dump()
