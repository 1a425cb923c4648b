"""Records of a qubit that jumps, for each kind of emission."""

import numpy as np

import blochtrack as bt
from tests.common.experiments import levels

Z, T1, HOT = bt.Setup([bt.Detector("z")]), 80, 0.3


def record_of(kind, seed=1, samples=40_000):
    """The values, and the keywords of their fit."""
    rng = np.random.default_rng(seed)
    z = levels(rng, T1, HOT, samples)
    noise, flipped = rng.normal(size=z.shape), z * rng.choice([1, -1], z.shape, p=[0.94, 0.06])
    return {
        "equal": (5 + 2 * (z + noise), {}),
        "unequal": (5 + 2 * (z + noise * 1.6 ** (z / 2)), {"free": "noise_ratio"}),
        "bits": (1.0 * (z + 0.2 + 0.8 * noise > 0), {}),
        "counts": (rng.poisson(np.where(z > 0, 1.5, 0.1)), {}),
        "mapping": (5 + 2 * (flipped + 0.3 * noise), {"free": "mapping_error"}),
        "missing": (np.where(rng.random(z.shape) < 0.2, np.nan, z + noise), {"missing": "skip"}),
    }[kind]
