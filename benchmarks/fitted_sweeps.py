"""Whether the answers of sweeps on fitted setups scatter as much as their errors say.

One experiment is repeated 100 times. Each record is fitted from a rough guess, and then swept.
"""

import warnings

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio

_RECORDS = 100
_UP = 0, 0, 1
_DRIVEN = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
_JUMPING = bt.Setup([bt.Detector("z", 0.3, 0.4)], t1=10, excited_population=0.3)


def fit_driven(seed: int) -> bt.Fit:
    run = bt.simulate(_DRIVEN, 4, 0.005, shots=1000, seed=seed, initial=_UP, save_every=4)
    guess = bt.Setup([bt.Detector("z")], rabi=(0, 4.5, 0))
    return bt.fit(guess, 100 + 30 * run.record, 0.02, initial=_UP, free="rabi.y")


def fit_jumps(seed: int) -> bt.Fit:
    run = bt.simulate(_JUMPING, 400, 0.02, shots=20, seed=seed, save_every=5)
    return bt.fit(bt.Setup([bt.Detector("z")]), 100 + 30 * run.record, 0.1)


_FILTER = {"kind": "binned", "algorithm": "bayes_vector", "delta_t": 0.1, "latency": 0.1}
_LOOP = {"kind": "feedback", "law": "steer", "gain": 5, "delta_t": 0.1, "target_stderr": 0.003}
_WINDOW = {"kind": "windows", "window": "exponential", "tau": [0.3, 0.6, 1.2, 2.4]}
_EXPERIMENTS = {
    "driven": (_DRIVEN, fit_driven, [_FILTER, _LOOP]),
    "jumps": (_JUMPING, fit_jumps, [_WINDOW]),
}


def _answer(setup: object, study: dict, seed: int) -> np.ndarray:
    summary = bt.run_study(setup=setup, seed=seed, **study).summary
    return summary[["answer_fidelity", "answer_error"]].to_numpy()[0]


def run() -> list[Ratio]:
    ratios = []
    for name, (true, fit, studies) in _EXPERIMENTS.items():
        with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
            fits = [fit(seed) for seed in range(_RECORDS)]
        for study in studies:
            truth, _ = _answer(true, study | {"target_stderr": 0.001}, 0)
            answers, errors = np.array([_answer(one, study, n) for n, one in enumerate(fits)]).T
            squares = ((answers - truth) / errors) ** 2
            title = f"{name}, {study['kind']}: rms of (answer - truth) / its error"
            print(f"  {title}, in each half: {np.sqrt(squares.reshape(2, -1).mean(axis=1))}")
            ratios.append(Ratio(title, float(np.sqrt(squares.mean())), 0.75, 1.3))
    return ratios
