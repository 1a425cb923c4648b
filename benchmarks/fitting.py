"""A fit's time against tracking and against JAX."""

from functools import partial

import blochtrack as bt
from benchmarks import jax_fit
from benchmarks.measuring import Ratio, best_seconds, one_core, seconds
from tests.common.raw_records import CASES, DT, GAIN, OFFSET, fitted, raw_record


def run() -> list[Ratio]:
    case = CASES["driven"]._replace(truth=CASES["driven"].truth | {"t1": 60})
    raw = raw_record(case, 1, 100_000)
    u = bt.read_record(
        raw, case.setup, dt=DT, offset=OFFSET, gain=GAIN, whitening=[0.7, -0.2]
    ).values
    ours = fitted(case, raw).table.set_index("parameter")
    threads = best_seconds(3, one=partial(fitted, case, raw, 1), two=partial(fitted, case, raw, 2))
    theirs: dict[str, float] = {}
    with one_core():
        track = best_seconds(5, track=partial(bt.track, case.setup, u, DT, initial=case.initial))[
            "track"
        ]
        jax = seconds(lambda: theirs.update(jax_fit.fit(raw)))
    print(
        f"  fit {threads['one']:.1f} s, track {track:.2f} s, JAX {jax:.0f} s in "
        f"{theirs.pop('passes')} passes"
    )
    for name, value in theirs.items():
        assert abs(value - ours["value"][name]) < ours["stderr"][name], (
            f"JAX finds another {name}: {value}"
        )
    return [
        Ratio("fit on two threads / one", threads["one"] / threads["two"], at_least=1.7),
        Ratio(
            "a whole fit of 100,000 shots of 200 samples / one track of them",
            threads["one"] / track,
            at_most=60,
        ),
        Ratio("the same fit in JAX / ours, on one core", jax / threads["one"], at_least=5),
    ]
