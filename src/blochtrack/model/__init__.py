"""A qubit and its detectors as frozen data, and their linear maps."""

from blochtrack.checks import AXES, unit_axis
from blochtrack.model.detectors import Detector
from blochtrack.model.setup import Setup, check_setup, is_isotropic, setup_from_dict

__all__ = [
    "AXES",
    "Detector",
    "Setup",
    "check_setup",
    "is_isotropic",
    "setup_from_dict",
    "unit_axis",
]
