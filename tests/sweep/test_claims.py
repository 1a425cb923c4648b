import pytest

import blochtrack as bt
from blochtrack.qubit.simulation import splitting
from blochtrack.sweep.kinds.claims.verdicts import Claim
from tests.common.helpers import run_study


def verdicts():
    return run_study({"kind": "claims"}, target=8e-4)["claims.parquet"].set_index("claim")[
        "verdict"
    ]


def test_only_the_papers_loose_numbers_differ():
    found = verdicts()
    loose = {
        "<r> = 0.348 at eta = 0.1",
        "Algorithm 1 has F = 1 - 0.14 delta_t as delta_t tends to 0",
    }
    assert "<r> = 0.348 at eta = 0.1" in set(found.index[found == "differs"]) <= loose
    assert (found == "agrees").sum() >= 30
    assert not found.index.str.contains(r"\b(?:Its?|that,|there)\b").any()  # each stands alone


def test_a_wrong_dephasing_rate_turns_the_claims_that_depend_on_it(monkeypatch):
    right = bt.Detector.gamma.fget
    monkeypatch.setattr(splitting, "_split", splitting._split.__wrapped__)  # without its cache
    monkeypatch.setattr(bt.Detector, "gamma", property(lambda detector: 2 * right(detector)))
    found = verdicts()
    for words in (
        "mean state decays",
        "Ito",
        "Fokker-Planck equation",
        "rate is Eq. 8",
        "later z decays",
    ):
        assert (found.filter(like=words) == "differs").all()
        assert len(found.filter(like=words)) == 1
    assert found["The exponential window has F = 0.94 at tau = 0.6"] == "agrees"  # γ = 0 there


def test_a_wrong_measurement_rate_turns_the_claims_at_unit_efficiency(monkeypatch):
    isotropic = bt.Setup.isotropic
    monkeypatch.setattr(bt.Setup, "isotropic", lambda eta: isotropic(eta, tau_meas=2))
    found = verdicts()
    for words in "V = 2 t", "Legendre", "3 times", "F = 0.94", "F = 0.87", "chord", "meets":
        assert list(found.filter(like=words)) == ["differs"]


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (Claim("", 0.94, 0.936, 1e-4, digit=0.01), "agrees"),
        (Claim("", 0.94, 0.934, 1e-4, digit=0.01), "differs"),
        (Claim("", 0.94, 0.936, 0.02, digit=0.01), "inconclusive"),
        (Claim("", 0, 1, 0.1, relation="greater"), "agrees"),
        (Claim("", 0, 0.1, 0.1, relation="greater"), "inconclusive"),
        (Claim("", 0, -1, 0.1, relation="greater"), "differs"),
        (Claim("", 0, 1, 0.1, relation="at most"), "differs"),
        (Claim("", 0, float("nan")), "inconclusive"),
    ],
)
def test_verdicts(claim, verdict):
    assert claim.verdict == verdict
