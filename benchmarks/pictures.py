"""The pictures of docs/findings.md, which are drawn into benchmarks/output/findings/."""

import warnings

import numpy as np
from PIL import Image

import blochtrack as bt
from benchmarks import faults
from benchmarks.measuring import OUTPUT, Ratio


def run() -> list[Ratio]:
    (folder := OUTPUT / "findings").mkdir(parents=True, exist_ok=True)
    for make, sizes in faults.SIZES.items():
        if make is faults.drift:
            continue
        made, path = make(np.random.default_rng(1), sizes[-1]), folder / f"{make.__name__}.png"
        fit = made.fit()
        print(f"  {fit.warnings[0]}", flush=True)
        if make is faults.outcomes:
            with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
                bt.track(fit, made.raw, validation=path, **made.options)
        else:
            fit.plot(path)
        Image.open(path).convert("RGB").quantize(96).save(path)  # a third of the size
    return []
