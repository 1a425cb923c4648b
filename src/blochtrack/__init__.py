"""How well can a continuously measured qubit be tracked, and with which estimator?

The names in `__all__` are the Python API. They load on first use, because every cluster job
imports this package when it reads the Snakefile.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blochtrack.qubit.model import Cavity, Detector, Fluorescence, Leakage, Noise, Pulse, Setup
from blochtrack.support import code_hash as code_hash
from blochtrack.support.errors import FitWarning, InputError

if TYPE_CHECKING:
    from blochtrack.api import kalman_coefficients, simulate, window_fidelity
    from blochtrack.lab.findings import Finding
    from blochtrack.lab.fit.fitting import Fit, fit
    from blochtrack.lab.inputs import Measurement, read_record
    from blochtrack.lab.readout.readout import readout
    from blochtrack.lab.readout.result import Readout
    from blochtrack.lab.track.result import Tracking
    from blochtrack.lab.track.tracking import track
    from blochtrack.qubit.feedback.controller import Feedback
    from blochtrack.qubit.simulator import Simulation
    from blochtrack.sweep.result import StudyResult, read_study
    from blochtrack.sweep.running import run_study

__version__ = "2.0.0"
__all__ = [
    "Cavity",
    "Detector",
    "Feedback",
    "Finding",
    "Fit",
    "FitWarning",
    "Fluorescence",
    "InputError",
    "Leakage",
    "Measurement",
    "Noise",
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
    "Feedback": "qubit.feedback.controller",
    "Finding": "lab.findings",
    "Fit": "lab.fit.fitting",
    "Measurement": "lab.inputs",
    "Readout": "lab.readout.result",
    "Simulation": "qubit.simulator",
    "StudyResult": "sweep.result",
    "Tracking": "lab.track.result",
    "fit": "lab.fit.fitting",
    "kalman_coefficients": "api",
    "read_record": "lab.inputs",
    "read_study": "sweep.result",
    "readout": "lab.readout.readout",
    "run_study": "sweep.running",
    "simulate": "api",
    "track": "lab.track.tracking",
    "window_fidelity": "api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'blochtrack' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
