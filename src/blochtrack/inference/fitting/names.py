"""The parameters that a fit can vary, by the names that a sweep uses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from blochtrack import checks
from blochtrack.checks import Vector
from blochtrack.errors import InputError, suggest
from blochtrack.model import AXES, Detector, Setup

OF_EACH_DETECTOR = "offset", "gain", "iq_angle", "whitening"


def physical_values(setup: Setup, initial: Sequence[float]) -> dict[str, float]:
    """An infinite time has the value inf."""

    def vector(name: str, values: Any) -> dict[str, float]:
        return {
            f"{name}.{letter}": float(value) for letter, value in zip(AXES, values, strict=True)
        }

    found: dict[str, float] = {}
    for d in setup.detectors:
        keys = ("tau_meas", "eta", "phase_backaction") if isinstance(d, Detector) else ("eta",)
        found |= {f"detectors.{d.name}.{key}": getattr(d, key) for key in keys}
        axis = vector(f"detectors.{d.name}.axis", d.axis)
        found |= axis if isinstance(d, Detector) else dict(list(axis.items())[:2])
    found |= vector("rabi", setup.rabi) | {
        key: getattr(setup, key) or float("inf") for key in ("t1", "t_phi")
    }
    found["excited_population"] = setup.excited_population
    for number, pulse in enumerate(setup.pulses):
        found |= {f"pulses.{number}.start": pulse.start, f"pulses.{number}.stop": pulse.stop}
        found |= vector(f"pulses.{number}.rabi", pulse.rabi)
    if setup.detectors:
        found["eta"] = setup.detectors[0].eta
    return found | vector("initial", initial)


def changed(
    setup: Setup, initial: Sequence[float], values: dict[str, float]
) -> tuple[Setup, Vector]:
    def vector(name: str, old: Any) -> Vector:
        x, y, z = (
            values.get(f"{name}.{letter}", value) for letter, value in zip(AXES, old, strict=True)
        )
        return x, y, z

    def own(prefix: str, keys: Sequence[str]) -> dict[str, Any]:
        return {key: values[prefix + key] for key in keys if prefix + key in values}

    detectors = [
        replace(
            d,
            axis=vector(f"detectors.{d.name}.axis", d.axis),
            **own("", ["eta"])
            | own(f"detectors.{d.name}.", ["tau_meas", "eta", "phase_backaction"]),
        )
        for d in setup.detectors
    ]
    pulses = [
        replace(
            p, rabi=vector(f"pulses.{n}.rabi", p.rabi), **own(f"pulses.{n}.", ["start", "stop"])
        )
        for n, p in enumerate(setup.pulses)
    ]
    qubit = own("", ["t1", "t_phi", "excited_population"])
    setup = replace(
        setup, detectors=detectors, rabi=vector("rabi", setup.rabi), pulses=pulses, **qubit
    )
    return setup, checks.bloch_vector("initial", vector("initial", initial))


def free_names(setup: Setup, free: Any, calibrate: bool) -> list[str]:
    """Checked and written out, as in gain.uz and rabi.x."""
    if not setup.detectors:
        raise InputError("the setup has no detector, so there is nothing to fit. Add one.")
    valid = [
        *physical_values(setup, (0, 0, 0)),
        *(f"{key}.{name}" for key in OF_EACH_DETECTOR for name in setup.names),
        "rebin",
    ]
    typed = [] if free is None else free.split(",") if isinstance(free, str) else free
    if not isinstance(typed, list | tuple | set):
        raise InputError(f"free must be a list of names, such as [rabi.y, t1], not {free!r}.")
    wanted = [str(name).strip() for name in typed]
    if calibrate:
        wanted += [
            *OF_EACH_DETECTOR,
            "rebin",
            *(name for name in valid if name.endswith(".tau_meas")),
        ]
    chosen: set[str] = set()
    for name in wanted:
        whole = name in OF_EACH_DETECTOR or name.rpartition(".")[2] in ("rabi", "axis", "initial")
        if not (
            found := [
                key for key in valid if key == name or (whole and key.rpartition(".")[0] == name)
            ]
        ):
            advice = suggest(name, [*valid, *OF_EACH_DETECTOR])
            if name.endswith(".tau_meas") and name.replace(".tau_meas", ".eta") in valid:
                advice = "For fluorescence it follows from eta and t1, so free those."
            raise InputError(f"free names no parameter '{name}'. {advice}")
        chosen.update(found)
    if not chosen - {"rebin"}:
        raise InputError(
            "without calibration, only what `free` names is fitted. Name something, such as rabi.y."
        )
    return [name for name in valid if name in chosen]
