"""How well can a continuously measured qubit be tracked, and with which estimator?

The names in `__all__` are the Python API. They load on first use, because every cluster job
imports this package when it reads the Snakefile.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blochtrack.errors import FitWarning, InputError
from blochtrack.model import Detector, Fluorescence, Pulse, Setup

if TYPE_CHECKING:
    from blochtrack.inference.fit import fit
    from blochtrack.inference.track import track
    from blochtrack.records.opening import read_record
    from blochtrack.simulation.simulate import simulate
    from blochtrack.theory.linear import kalman_coefficients
    from blochtrack.theory.windows import window_fidelity

__version__ = "1.1.0"
__all__ = [
    "Detector",
    "FitWarning",
    "Fluorescence",
    "InputError",
    "Pulse",
    "Setup",
    "fit",
    "kalman_coefficients",
    "read_record",
    "simulate",
    "track",
    "window_fidelity",
]

_HOMES = {
    "fit": "inference.fit",
    "kalman_coefficients": "theory.linear",
    "read_record": "records.opening",
    "simulate": "simulation.simulate",
    "track": "inference.track",
    "window_fidelity": "theory.windows",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'blochtrack' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
