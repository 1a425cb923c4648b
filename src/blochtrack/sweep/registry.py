"""What a kind of study must offer, and the registry of kinds.

A kind is a package in `kinds`. Its modules serve different processes,
so each is imported only when it is needed:

plan.plan(study, seed)         yields the jobs; the type of `study` is the kind's config
run.run(spec, *inputs)         turns one job into a part; the type of `spec` is its `Spec`
run.shared(point)              tells which points gain from running together; by default all
run.prepare(spec, path)        writes a file that jobs need, if the plan asks for any
run.try_out(study, function)   tries a user's function, if the kind takes any
run.probes(spec)               lists a small call of it for each point; see `jobs/probes.py`
summary.merge(study, results)  turns the parts into tables
figures.FIGURES                draws each figure from the tables
figures.quantities(table)      lists the results that can be drawn along any of their axes
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, get_type_hints

if TYPE_CHECKING:
    from blochtrack.sweep.config.study import Study
    from blochtrack.sweep.jobs.job import Spec


@dataclass(frozen=True)
class Kind:
    name: str
    parent: str = f"{__package__}.kinds"

    def module(self, name: str) -> str:
        return f"{self.parent}.{self.name}.{name}"

    def offer(self, module: str, name: str, *default: Any) -> Any:
        return getattr(import_module(self.module(module)), name, *default)

    @property
    def config(self) -> "type[Study]":
        model: type[Study] = get_type_hints(self.offer("plan", "plan"))["study"]
        return model


def spec_type(function: Callable[..., Any]) -> "type[Spec]":
    model: type[Spec] = get_type_hints(function)["spec"]
    return model


_NAMES = (
    "purification",
    "windows",
    "binned",
    "feedback",
    "statistic",
    "record",
    "fit",
    "readout",
    "claims",
)
KINDS = {name: Kind(name) for name in _NAMES}
FURTHER = Kind("further", str(__package__))  # no kind of study, but it has jobs and so a `run`
