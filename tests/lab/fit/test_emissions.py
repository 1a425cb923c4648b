"""Each kind of noise: its likelihood in a fit, in tracking and in hmmlearn, and its fit."""

from dataclasses import replace

import numpy as np
import pytest
from hmmlearn import hmm
from scipy.stats import norm

import blochtrack as bt
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods
from blochtrack.lab.likelihood.markov import MarkovChain
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.stating import stated_calibration
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import Reading
from blochtrack.qubit.parameters import Parameters
from tests.common.emissions import HOT, T1, Z, record_of
from tests.common.experiments import counts
from tests.common.fits import assert_finds
from tests.common.helpers import blochtrack

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
RATES = {"t1": T1, "excited_population": HOT}


def oracle(kind, fit):
    """The same chain in hmmlearn."""
    setup, (offset,), (gain,) = fit.setup, fit.reading["offset"], fit.reading["gain"]
    means, variance = offset + gain * np.array([-1, 1]), gain**2 * setup.tau_meas[0]
    if kind == "counts":
        model = hmm.PoissonHMM(2)
        model.lambdas_ = means[:, None]
    elif kind == "bits":
        model = hmm.CategoricalHMM(2, n_features=2)
        low, high = np.exp(2 * (np.arange(2) - offset) / gain / setup.tau_meas[0])
        zero = (high - 1) / (high - low)  # from the two ratios, at z = -1
        model.emissionprob_ = np.array([[zero, 1 - zero], [low * zero, 1 - low * zero]])
    elif kind == "mapping":
        model, wrong = hmm.GMMHMM(2, n_mix=2), fit.reading["mapping_error"]
        model.weights_ = np.array([[1 - wrong, wrong], [wrong, 1 - wrong]])
        model.means_, model.covars_ = (
            np.tile(means[:, None], (2, 1, 1)),
            np.full((2, 2, 1), variance),
        )
    else:
        model, ratio = hmm.GaussianHMM(2), fit.reading.get("noise_ratio", 1)
        model.means_, model.covars_ = means[:, None], variance * np.c_[[1 / ratio, ratio]]
    steady = np.array([1 - setup.excited_population, setup.excited_population])

    def moves(time):
        return steady + np.exp(-time / setup.t1) * (np.eye(2) - steady)

    model.transmat_ = moves(1)
    model.startprob_ = (1 + np.array([-1, 1]) * fit.initial[2]) / 2 @ moves(0.5)
    return model


@pytest.mark.parametrize("kind", ["equal", "unequal", "bits", "counts", "mapping", "missing"])
def test_each_emission_is_fitted_and_has_one_likelihood(tmp_path, kind):
    values, keywords = record_of(kind)
    fit = bt.fit(Z, values, 1, **keywords)
    assert fit.status == "ok"
    own = {"unequal": {"noise_ratio": 1.6}, "mapping": {"mapping_error": 0.06}}
    own["counts"] = {"offset.uz": 0.8, "gain.uz": 0.7}
    assert_finds(fit, RATES | own.get(kind, {}))
    fit.save(saved := tmp_path / "fitted.yaml")
    fit.plot(tmp_path / "fit.png")
    tracked = bt.track(saved, values, smooth=True, innovations=True, jumps=True)
    assert tracked.status == "ok"
    assert np.nanvar(tracked.innovations[~np.isnan(values)]) == pytest.approx(1, abs=0.12)
    assert len(tracked.jumps) == pytest.approx(2 * HOT * (1 - HOT) * values.size / T1, rel=0.3)
    assert tracked.log_likelihood.sum() == pytest.approx(fit.log_likelihood, rel=1e-9)
    again = bt.track(saved, bt.read_record(values, saved), check=False)
    np.testing.assert_allclose(again.states, tracked.states, atol=1e-9)
    if kind != "missing":
        samples = values.T.astype(int if kind in ("bits", "counts") else float)
        assert oracle(kind, fit).score(samples) == pytest.approx(fit.log_likelihood, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_scores_a_model_as_tracking_does(seed):
    rng = np.random.default_rng(seed)
    setup = bt.Setup([bt.Detector("z", 0.7)], t1=20, excited_population=0.3)
    options = [{"emission": "counts"}, {"noise_ratio": 1.5}, {"whitening": [0.3, 0.1]}][seed % 3]
    options |= {"offset": 2, "gain": 1.5, "missing": "skip", "dt": 1}
    options |= {"mapping_error": 0.05 * (seed // 3), "preparation_error": 0.1}
    values = rng.poisson(2, (40, 90)).astype(float)
    values[rng.random(values.shape) < 0.05] = np.nan
    values[:, :2], values[:, -1] = 1, 1
    tracked = bt.track(setup, values, initial=(0, 0, 1), check=False, **options)
    expected, order = tracked.log_likelihood.sum(), len(options.get("whitening", ()))
    if order:  # the search leaves out the samples that lack their history
        heads = bt.track(setup, values[:, :order], initial=(0, 0, 1), check=False, **options)
        expected -= heads.log_likelihood.sum()
    with open_record(values, setup.names, reading := Reading(**options), strict=True) as record:
        model = Model.of(setup, (0, 0, 1), stated_calibration(record, setup, reading), record)
        data = Problem(record, model, Parameters(), 1).data(None, model)
        [total] = log_likelihoods(data, [Likelihood(model, data)], order)
    assert total == pytest.approx(expected, rel=1e-9)


def test_a_chain_of_three_levels_is_hmmlearns():
    rng, model = np.random.default_rng(1), hmm.GaussianHMM(3, random_state=1)
    model.transmat_, model.startprob_ = rng.dirichlet(np.ones(3), 3), rng.dirichlet(np.ones(3))
    model.means_, model.covars_ = np.c_[[-1.0, 0, 2]], np.c_[[1.0, 0.5, 2]]
    samples = rng.normal(size=(200, 1))
    densities = norm.pdf(samples, [-1, 0, 2], np.sqrt([1, 0.5, 2]))[:, :, None]
    begins = np.isin(np.arange(200), [0, 120])[:, None]
    chain = MarkovChain(model.transmat_)
    posterior, counts, total = chain.forward_backward(densities, begins, model.startprob_)
    assert total == pytest.approx(model.score(samples, [120, 80]))
    np.testing.assert_allclose(posterior[:, :, 0], model.predict_proba(samples, [120, 80]))
    model.set_params(n_iter=1, init_params="", params="t").fit(samples, [120, 80])
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), model.transmat_)


@pytest.mark.parametrize(("dark", "bright"), [(0, 0.3), (0.02, 0.12), (3, 9), (40, 100)])
def test_counts_are_found_faint_and_bright(dark, bright):
    fit = bt.fit(Z, counts(np.random.default_rng(2), 300, HOT, dark, bright, 150_000), 1)
    assert (fit.reading["emission"], fit.status) == ("counts", "ok")
    assert_finds(fit, {"t1": 300, "excited_population": HOT, "gain.uz": (bright - dark) / 2})


def test_whole_numbers_of_a_digitiser_are_no_counts_and_plain_counts_no_qubit():
    values, _ = record_of("equal")
    assert "emission" not in bt.fit(Z, np.rint(200 + 10 * values), 1).reading
    bright = counts(np.random.default_rng(1), T1, HOT, 100, 120, 20_000)
    assert bt.fit(Z, bright, 1, emission="gaussian").reading["emission"] == "gaussian"
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        bt.fit(Z, np.random.default_rng(1).poisson(2, (1, 30_000)), 1)


@pytest.mark.parametrize(("kind", "stray"), [("bits", 2), ("bits", 0.5), ("counts", 5000)])
def test_a_stray_value_is_left_out(kind, stray):
    values = record_of(kind, samples=20_000)[0].astype(float)
    clean = bt.fit(Z, values, 1)
    values[0, 777] = stray
    fit = bt.fit(Z, values, 1)
    for result in fit, bt.track(clean, values):
        assert [finding.code for finding in result.findings] == ["outliers"]
    assert fit.setup.t1 == pytest.approx(clean.setup.t1, rel=0.01)


def test_a_missing_sample_is_refused_by_the_flag_that_skips_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, _ = record_of("equal")
    values[0, 500::97] = np.nan
    values[0, 501] = 9.97e36  # netCDF's fill value
    np.savez("run.npz", uz=values, dt=1)
    fit = "fit", "run.npz", "--setup", "{detectors: [{axis: z}]}", "--out", "fitted.yaml"
    with pytest.raises(bt.InputError, match="--missing skip"):
        blochtrack(*fit)
    assert "Status: ok" in blochtrack(*fit, "--missing", "skip")
    read = bt.read_record("run.npz", "fitted.yaml").values
    assert np.isnan(read[0, 500:502]).all()
    assert np.isfinite(bt.track("fitted.yaml", "run.npz").states).all()


@pytest.mark.parametrize(
    ("setup", "options", "message"),
    [
        (Z, {"emission": "counts"}, "must be above 0, not 0 ± 1"),
        (Z, {"emission": "counts", "offset": 2, "whitening": [0.1]}, "take no noise_ratio"),
        (Z, {"mapping_error": 0.5}, "below 0.5"),
        (Z, {"missing": "drop"}, "skip"),
        (replace(Z, detectors=[bt.Detector("x")]), {"noise_ratio": 2}, "one detector along z"),
    ],
)
def test_mistakes(setup, options, message):
    with pytest.raises(bt.InputError, match=message):
        bt.track(setup, np.ones((3, 20)), 1, **options)
