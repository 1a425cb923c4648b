"""The setup that a command's flags describe."""

from dataclasses import replace
from typing import Any

from blochtrack import checks
from blochtrack.config.setup_file import read_setup_file
from blochtrack.config.setups import Case, make_case
from blochtrack.errors import InputError, located
from blochtrack.model import Setup


def load_setup(
    path: str | None, eta: Any, tau_meas: Any, initial: str | None
) -> tuple[Case, dict[str, Any]]:
    """The setup, and the reading options that its file gives."""
    if path and (eta or tau_meas):
        raise InputError("--setup describes the detectors itself. Leave out --eta and --tau-meas.")
    if path:
        config, reading = read_setup_file(path)
        with located(path):
            case = make_case(config, None, {})
    else:
        values = checks.efficiency("--eta", eta or 1), checks.positive("--tau-meas", tau_meas or 1)
        case, reading = Case({}, Setup.isotropic(*values), (0, 0, 0)), {}
    if initial:
        case = replace(
            case, initial=checks.bloch_vector("--initial", initial.strip("[]()").split(","))
        )
    return case, reading
