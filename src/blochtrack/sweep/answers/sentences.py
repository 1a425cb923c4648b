"""The parts of an answer that several kinds of study share."""

import math

import numpy as np
import pandas as pd

from blochtrack.qubit.config.setups import describe
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import ensemble_generator, rates
from blochtrack.qubit.theory.exact.fidelity import ERROR
from blochtrack.qubit.theory.mean import mean_state
from blochtrack.support import wording
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.intervals import Interval
from blochtrack.sweep.answers.merging import Row
from blochtrack.sweep.answers.scores import Best
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.config.study import SetupStudy
from blochtrack.sweep.sampling.steps import allowed_bias
from blochtrack.sweep.sampling.task import Task

OPTIMAL = "optimal"
_DISAGREES = 5.5  # standard errors; among 100,000 sound points, one run in 250 has such a point
_IDLE = {"latency": 0, "response_time": 0, "delta_t": 0, "max_rabi": math.inf}


def opening(labels: Row, unit: str | None, words: str) -> str:
    """Begin a sentence with the setup and the conditions that are felt."""
    setup = describe({k: v for k, v in labels.items() if _IDLE.get(k, math.nan) != v}, unit)
    return f"With {setup}, {words}" if setup else words[0].upper() + words[1:]


def by_status(rows: list[Row], misfit: str, most: int) -> str:
    """Name at most `most` of the misfits, after the words `misfit`, and of the results in doubt."""
    words = ""
    for status, heading in ("misfit", misfit), ("doubtful", "In doubt"):
        if names := [f"{r['title']} ({r['findings']})" for r in rows if r["status"] == status]:
            more = " and more" if len(names) > most else ""
            words += f" {heading}: {', '.join(names[:most])}{more}."
    return words


def is_optimal(setup: Setup, rows: pd.DataFrame) -> bool:
    """Whether `optimal` deserves its name in these rows, which share a belief."""
    return bool(rows["is_informed"].iloc[0]) and not setup.is_noisy


def name_in_words(name: str, setup: Setup, rows: pd.DataFrame) -> str:
    """`optimal` is so only for the setup that it is built for, which has no noise."""
    if name != OPTIMAL or is_optimal(setup, rows):
        return name
    owner = "the" if rows["is_informed"].iloc[0] else "the assumed setup's"
    return f"{owner} {'noise-blind ' if setup.is_noisy else ''}exact filter"


def format_best(interval: Interval) -> str:
    """Give a value with the digits that its interval supports, and enough to stay inside it."""
    fewest = 5 if interval.is_tried else 4
    candidates = [f"{interval.best:.{count}g}" for count in range(fewest, 18)]
    if not (interval.is_tried or interval.is_coarse or math.isnan(interval.low + interval.high)):
        candidates.insert(0, wording.supported(*interval[:3]))
    inside = (x for x in candidates if not (float(x) < interval.low or float(x) > interval.high))
    return next(inside, candidates[0])


def setting(key: str, interval: Interval, unit: str | None) -> str:
    return f"{key} = {wording.with_unit(format_best(interval), key, unit)}"


def fidelity(best: Best, fit: FitError | None = None) -> str:
    return f"F = {(fit or FitError()).with_error(best.value.mean, best.error)}"


def interval_in_words(key: str, interval: Interval, unit: str | None) -> str:
    """Word an interval. It is empty if the grid leaves both ends open."""
    low, high = wording.outwards(interval.low, interval.high)
    if math.isnan(interval.low):
        return "" if math.isnan(interval.high) else f"below {wording.with_unit(high, key, unit)}"
    if math.isnan(interval.high):
        return f"above {wording.with_unit(low, key, unit)}"
    return f"between {low} and {wording.with_unit(high, key, unit)}"


def where_the_best_lies(key: str, interval: Interval, unit: str | None) -> str:
    """Give a maximum's interval. Nothing is said of a value that was given alone."""
    span = interval_in_words(key, interval, unit)
    if interval.at_edge and interval.is_coarse:
        bound = f"only shows that the best {key} lies {span} (95 %)"
        return f" The grid {bound if span else f'does not bound the best {key}'}, so refine it."
    if not span:
        no_bound = f" No {key} of the grid is clearly worse, so widen the grid."
        return no_bound if interval.at_edge else ""
    words = f" The best {key} lies {span} (95 %)"
    if interval.at_edge:
        return f"{words}, and may be beyond the edge, so widen the grid."
    return f"{words}; refine the grid to narrow that." if interval.is_coarse else f"{words}."


def crossing_in_words(key: str, interval: Interval, unit: str | None) -> str:
    """Word a crossing. A gap that cannot be bridged gives no single value."""
    span = interval_in_words(key, interval, unit)
    if interval.at_edge:
        low, _ = wording.outwards(interval.low, math.nan)
        least = low if span else f"about {interval.best:.2g}"
        return f"{key} = {wording.with_unit(least, key, unit)} or more (widen the grid)"
    if interval.is_coarse or math.isnan(interval.low):
        return f"a {key} {span} (95 %; refine the grid to narrow that)"
    return f"{setting(key, interval, unit)} (95 % {span})"


def at_rest(setup: Setup) -> str:
    """Where the stationary qubit is at rest, a user who prepares states would be misled."""
    if rates(setup).conserved:
        rest = "has collapsed for good"
    elif mean_state(setup, (0.0, 0.0, 0.0))[2] < -0.95:
        rest = "has decayed to z = -1, or nearly so"
    else:
        return ""
    return (
        f" This is the stationary regime, in which the qubit {rest}. For shots from a prepared "
        "state, use a record study with `simulate`."
    )


def _hides_dephasing(setup: Setup) -> bool:
    """Whether all detectors see one component, whose motion the others do not enter."""
    if setup.cavity or setup.noise_moves_state:
        return False
    if not all(isinstance(d, Detector) for d in setup.detectors):
        return False
    axes = np.array([detector.axis for detector in setup.detectors])
    motion = axes[0] @ ensemble_generator(setup)[:3, :3]
    across = np.linalg.norm(np.cross([*axes, motion / rates(setup).fastest], axes[0]), axis=1)
    return bool(across.max() < 1e-9)


def held_tau_meas(study: SetupStudy, setup: Setup) -> str:
    """Say so if the study sweeps an efficiency that cannot change F."""
    swept = swept_keys(study.sweep)
    if len(study.eta or []) < 2 and not any(key.endswith(".eta") for key in swept):
        return ""
    holds_dephasing = any(key.endswith("dephasing") for key in swept) or any(
        detector.dephasing for detector in study.setup.detectors
    )
    if holds_dephasing or not _hides_dephasing(setup):
        return ""
    return (
        " Here eta does not change F, because tau_meas is held. For a worse amplifier, give the "
        "detector its dephasing in place of tau_meas."
    )


def disagreement(task: Task, rows: pd.DataFrame, what: str = "F") -> str:
    """Warn where the simulation is further from an exact value than its error and bias allow."""
    gaps = (rows["fidelity"] - rows["fidelity_exact"]).abs()
    wrong = rows[gaps > _DISAGREES * rows["stderr"] + allowed_bias(task) + ERROR]
    if wrong.empty:
        return ""
    worst = wrong.loc[gaps[wrong.index].idxmax()]
    remedy = "Lower or remove dt" if task.dt else "Please report this"
    return (
        f" Warning: at {wording.counted(len(wrong), 'point')} the simulated {what} disagrees with "
        f"the exact one, by up to {gaps[worst.name]:.2g} or "
        f"{gaps[worst.name] / max(worst['stderr'], 1e-12):.0f} errors. Go by the exact values. "
        f"{remedy}."
    )
