"""A qubit and its detectors as frozen data, and their linear maps."""

from blochtrack.qubit.model.detectors import AnyDetector, Cavity, Detector, Fluorescence
from blochtrack.qubit.model.noise import Leakage, Noise
from blochtrack.qubit.model.pulses import Pulse
from blochtrack.qubit.model.setup import (
    Setup,
    check_setup,
    is_isotropic,
    setup_from_dict,
    setup_to_dict,
)
from blochtrack.support.checks import AXES, unit_axis

__all__ = [
    "AXES",
    "AnyDetector",
    "Cavity",
    "Detector",
    "Fluorescence",
    "Leakage",
    "Noise",
    "Pulse",
    "Setup",
    "check_setup",
    "is_isotropic",
    "setup_from_dict",
    "setup_to_dict",
    "unit_axis",
]
