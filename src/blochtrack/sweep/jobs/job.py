"""A job, what it is told, and what it gives back."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from blochtrack.qubit.model import Setup, setup_from_dict, setup_to_dict
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction
from blochtrack.support.user_code.function import code_of

MAX_JOBS = 5000  # Snakemake's scheduler has been reported to stall near 6000

Part: TypeAlias = dict[str, np.ndarray]  # floats, shaped (rows,) or (rows, n), or text
SetupField = Annotated[
    Setup,
    PlainValidator(lambda given: given if isinstance(given, Setup) else setup_from_dict(given)),
    PlainSerializer(setup_to_dict),
]


def method_from_json(given: Any) -> str | UserFunction:
    if isinstance(given, str | UserFunction):
        return given
    arguments = tuple((name, _as_tuples(value)) for name, value in given["arguments"])
    return UserFunction(given["label"], code_of(given["source"]), arguments)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def method_to_json(method: str | UserFunction) -> Any:
    if isinstance(method, str):
        return method
    return {"label": method.label, "source": method.code.source, "arguments": method.arguments}


_FROM_JSON, _TO_JSON = PlainValidator(method_from_json), PlainSerializer(method_to_json)
MethodField = Annotated[str | UserFunction, _FROM_JSON, _TO_JSON]
FunctionField = Annotated[UserFunction, _FROM_JSON, _TO_JSON]


class Spec(BaseModel):
    """All that a job's numbers depend on, and nothing else."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, ser_json_inf_nan="constants"
    )

    def to_json(self) -> str:
        return json.dumps(self.model_dump(mode="json"), sort_keys=True)

    def functions(self) -> list[UserFunction]:
        """List the user's functions that the job calls."""
        return []


def functions_of(point: Any) -> list[UserFunction]:
    """List a point's functions, and its controller's."""
    values = [*vars(point).values(), getattr(getattr(point, "feedback", None), "law", None)]
    return [value for value in values if isinstance(value, UserFunction)]


Point = TypeVar("Point")


class Points(Spec, Generic[Point]):
    """Of a job with several points, none of which depends on the others.

    Its part has a row for each point, or else a column `point` that says whose each row is.
    """

    points: list[Point]

    def functions(self) -> list[UserFunction]:
        return [function for point in self.points for function in functions_of(point)]


class Probed(NamedTuple):
    """What planning has seen of the user's functions in a job."""

    keys: list[str]  # for each point, a hash of all that its function has read and returned
    checksums: list[list[float]]  # for each point, of what it returned, unless that is random
    files: dict[str, str]  # the hash of each file that it has read


AnySpec = TypeVar("AnySpec", bound=Spec, covariant=True)


@dataclass(frozen=True)
class Job(Generic[AnySpec]):
    stem: str  # of its file's name
    spec: AnySpec
    seconds: float = field(compare=False)  # estimated
    labels: dict[str, Any] = field(default_factory=dict)  # the columns that its rows are given
    megabytes: int = field(default=800, compare=False)
    records: dict[str, str] = field(default_factory=dict)  # `content_of` each one that it reads
    needs: "Job[Spec] | None" = None  # prepares a further input, which jobs may share
    after: tuple[str, ...] = ()  # the jobs whose parts it reads, by their names
    probed: Probed | None = None
    # Estimates the seconds for some of its points, which are given by their numbers.
    seconds_for: Callable[[list[int]], float] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        vars(self)["stem"] = re.sub(r"[^A-Za-z0-9.+_-]+", "_", self.stem)[:80]


def too_many_jobs(count: int) -> InputError:
    return InputError(
        f"the run needs {count} jobs or more, past the limit of {MAX_JOBS}. Raise points_per_job, "
        "lower shards, or split the sweep over several runs."
    )


def from_rows(rows: list[dict[str, Any]]) -> Part:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def as_stored(part: Part) -> Part:
    """Make all numbers floats, as a part's file holds them."""
    return {
        k: v if v.dtype.kind == "U" else np.ascontiguousarray(v, float) for k, v in part.items()
    }
