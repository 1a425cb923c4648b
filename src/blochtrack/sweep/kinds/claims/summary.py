"""The table of claims, and the tables behind the figures that go with it."""

import numpy as np
import pandas as pd

from blochtrack.sweep.answers.merging import Results, Tables
from blochtrack.sweep.kinds.claims.dynamics import COSINES, SPHERE_TIMES
from blochtrack.sweep.kinds.claims.monitoring import (
    CORRELATOR_ETA,
    LAGS,
    SAMPLE,
    TRAJECTORY_COLUMNS,
)
from blochtrack.sweep.kinds.claims.plan import ClaimsStudy, Experiment
from blochtrack.sweep.kinds.claims.statements import SECTIONS, ResultByName


def _sphere(numbers: ResultByName) -> pd.DataFrame:
    width = COSINES[1] - COSINES[0]
    times = len(SPHERE_TIMES)
    columns = {
        "t": np.repeat(SPHERE_TIMES, len(COSINES) - 1),
        "cosine_low": np.tile(COSINES[:-1], times),
        "cosine_high": np.tile(COSINES[1:], times),
    }
    return pd.DataFrame(columns).assign(
        density=numbers["sphere"] / width, density_exact=numbers["sphere_exact"] / width
    )


def _correlators(numbers: ResultByName) -> pd.DataFrame:
    """The lag runs from the middle of a sample of u_z to the state."""
    correlator, stderr = numbers["correlators"].reshape(2, -1)
    lag, component = np.repeat(SAMPLE * (np.arange(LAGS) + 0.5), 3), np.tile(list("xyz"), LAGS)
    exact = np.exp(-lag / CORRELATOR_ETA) * (component == "z")
    columns = {"eta": CORRELATOR_ETA, "lag": lag, "component": component}
    return pd.DataFrame(columns).assign(
        correlator=correlator, stderr=stderr, correlator_exact=exact
    )


def merge(study: ClaimsStudy, results: Results[Experiment]) -> Tables:
    numbers = {name: values[0] for _, part in results for name, values in part.items()}
    claims = pd.DataFrame([claim.row() for section in SECTIONS for claim in section(numbers)])
    counts = claims["verdict"].value_counts().reindex(["agrees", "differs", "inconclusive"])
    summary = counts.fillna(0).astype(int).rename("claims").reset_index()
    totals = ", ".join(f"{row.verdict} {row.claims}" for row in summary.itertuples())
    differing = "; ".join(claims.loc[claims["verdict"] == "differs", "claim"])
    answer = f"Of {len(claims)} claims: {totals}."
    if differing:
        answer += f" Differing: {differing}."
    trajectory = numbers["trajectory"].reshape(len(TRAJECTORY_COLUMNS), -1)
    return {
        "claims.parquet": claims,
        "trajectory.parquet": pd.DataFrame(trajectory.T, columns=TRAJECTORY_COLUMNS),
        "sphere.parquet": _sphere(numbers),
        "correlators.parquet": _correlators(numbers),
        "summary.csv": summary.assign(answer=answer),
    }
