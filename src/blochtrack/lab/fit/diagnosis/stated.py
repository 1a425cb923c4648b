"""The diagnostics of a setup that is stated, and not fitted here."""

from dataclasses import replace

from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameters


def diagnose(driver: Driver) -> Diagnostics:
    """Prepare the checks. The calibration may follow while the setup's values are tested.

    So may a first state at the centre, which states nothing. The validation judges the outcomes.
    """
    model = Model.of(driver.estimator.setup, driver.initial, driver.calibration, driver.record)
    problem = Problem(replace(driver.record, outcomes=None), model, Parameters(), driver.threads)
    table = problem.table.separate
    following = [row for key in ("offset", "gain", "tau_meas") for row in table.where(key)]
    following += problem.at_defaults().where("initial")
    return Diagnostics.of(problem.freeing(following), model)
