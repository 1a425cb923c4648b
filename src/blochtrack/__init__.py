"""How well can a continuously measured qubit be tracked, and with which estimator?

The names in `__all__` are the Python API. They load on first use, because every cluster job
imports this package when it reads the Snakefile.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blochtrack.qubit.model import Cavity, Detector, Fluorescence, Pulse, Setup
from blochtrack.support import code_hash as code_hash
from blochtrack.support.errors import FitWarning, InputError

if TYPE_CHECKING:
    from blochtrack.api import kalman_coefficients, simulate, window_fidelity
    from blochtrack.lab.findings import Finding
    from blochtrack.lab.fit.fitting import Fit, fit
    from blochtrack.lab.inputs import Measurement
    from blochtrack.lab.reading import read_record
    from blochtrack.lab.readout.readout import readout
    from blochtrack.lab.readout.result import Readout
    from blochtrack.lab.track.result import Tracking
    from blochtrack.lab.track.tracking import track
    from blochtrack.qubit.feedback.controller import Feedback
    from blochtrack.qubit.simulator import Simulation
    from blochtrack.studies.result import StudyResult, read_study
    from blochtrack.studies.running import run_study

__version__ = "1.3.0"
__all__ = [
    "Cavity",
    "Detector",
    "Feedback",
    "Finding",
    "Fit",
    "FitWarning",
    "Fluorescence",
    "InputError",
    "Measurement",
    "Pulse",
    "Readout",
    "Setup",
    "Simulation",
    "StudyResult",
    "Tracking",
    "fit",
    "kalman_coefficients",
    "read_record",
    "read_study",
    "readout",
    "run_study",
    "simulate",
    "track",
    "window_fidelity",
]

_HOMES = {
    "Feedback": "feedback.controller",
    "Finding": "inference.findings",
    "Fit": "api.fitting",
    "Measurement": "api.inputs",
    "Readout": "api.readout_result",
    "Simulation": "simulator",
    "StudyResult": "studies.result",
    "Tracking": "api.tracked",
    "fit": "api.fitting",
    "kalman_coefficients": "api.exact",
    "read_record": "api.reading",
    "read_study": "studies.result",
    "readout": "api.readout",
    "run_study": "studies.running",
    "simulate": "api.simulating",
    "track": "api.tracking",
    "window_fidelity": "api.exact",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'blochtrack' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
