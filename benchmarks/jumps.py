"""A fit of a million samples of jumps, against hmmlearn."""

from functools import partial

import numpy as np
from hmmlearn.hmm import GaussianHMM

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core
from tests.common.faults import SHORTEST, telegraph


def _peer(values: np.ndarray, implementation: str) -> GaussianHMM:
    model = GaussianHMM(2, "tied", n_iter=100, random_state=0, implementation=implementation)
    return model.fit(values.T)


def run() -> list[Ratio]:
    rng = np.random.default_rng(1)
    z, _ = telegraph(rng, 200, 0.25, 1, 1_000_000)
    values = 100 + 7 * (z + rng.normal(0, 0.5, z.shape))
    ours = partial(bt.fit, SHORTEST, values, 1, threads=1)
    fit, peer = ours(), _peer(values, "scaling")
    order = np.argsort(peer.means_[:, 0])
    up, down = peer.transmat_[order, order[::-1]]
    visits = bt.track(fit, values, jumps=True).jumps
    path = np.repeat(visits["z"], (visits["stop"] - visits["start"]).astype(int))
    same = np.mean((path > 0) == (peer.predict(values.T) == order[1]))
    with one_core():
        times = best_seconds(
            3, ours=ours, **{way: partial(_peer, values, way) for way in ("log", "scaling")}
        )
    print(f"  {', '.join(f'{name} {time:.2f} s' for name, time in times.items())}")
    near = {"at_least": 0.99, "at_most": 1.01}
    return [
        Ratio("our T1 / hmmlearn's", -fit.setup.t1 * np.log(1 - up - down), **near),
        Ratio(
            "our population / hmmlearn's", fit.setup.excited_population * (up + down) / up, **near
        ),
        Ratio("share of the samples on which the paths agree", same, at_least=0.9999),
        Ratio("hmmlearn's fit, by default / ours", times["log"] / times["ours"], at_least=2),
        Ratio("hmmlearn's fit, with scaling / ours", times["scaling"] / times["ours"], at_least=2),
    ]
