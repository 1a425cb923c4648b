"""A job, what it is told, and what it gives back."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from blochtrack.errors import InputError
from blochtrack.model import Setup, setup_from_dict, setup_to_dict
from blochtrack.user_code import UserFunction

MAX_JOBS = 5000  # Snakemake's scheduler has been reported to stall near 6000

Part: TypeAlias = dict[str, np.ndarray]  # floats, shaped (rows,) or (rows, n), or text
SetupField = Annotated[
    Setup,
    PlainValidator(lambda given: given if isinstance(given, Setup) else setup_from_dict(given)),
    PlainSerializer(setup_to_dict),
]


def _method_from_json(given: Any) -> str | UserFunction:
    if isinstance(given, str | UserFunction):
        return given
    arguments = tuple((name, _as_tuples(value)) for name, value in given["arguments"])
    return UserFunction(given["label"], given["digest"], arguments, tuple(given["data"]))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _method_to_json(method: str | UserFunction) -> Any:
    """Name a function by its digest. Its text would rerun the job after any edit of its file."""
    if isinstance(method, str):
        return method
    return {key: getattr(method, key) for key in ("label", "digest", "arguments", "data")}


_FROM_JSON, _TO_JSON = PlainValidator(_method_from_json), PlainSerializer(_method_to_json)
MethodField = Annotated[str | UserFunction, _FROM_JSON, _TO_JSON]
FunctionField = Annotated[UserFunction, _FROM_JSON, _TO_JSON]


class Spec(BaseModel):
    """All that a job's numbers depend on, and nothing else."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, ser_json_inf_nan="constants"
    )

    def to_json(self) -> str:
        """One string with sorted keys: the only params that Snakemake tracks well."""
        return json.dumps(self.model_dump(mode="json"), sort_keys=True)


Point = TypeVar("Point")


class Points(Spec, Generic[Point]):
    """Of a job with several points, none of which depends on the others.

    Its part has a row for each point, or else a column `point` that says whose each row is.
    """

    points: list[Point]


AnySpec = TypeVar("AnySpec", bound=Spec, covariant=True)


@dataclass(frozen=True)
class Job(Generic[AnySpec]):
    stem: str  # of its file's name
    spec: AnySpec
    seconds: float = field(compare=False)  # estimated
    labels: dict[str, Any] = field(default_factory=dict)  # the columns that its rows are given
    megabytes: int = field(default=800, compare=False)
    inputs: tuple[str, ...] = ()  # the user's files that it reads
    needs: "Job[Spec] | None" = None  # prepares a further input, which jobs may share
    after: tuple[str, ...] = ()  # the parts that it reads, by their names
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


def part_to_json(part: Part) -> str:
    """Every digit is kept."""
    return json.dumps({name: values.tolist() for name, values in as_stored(part).items()})


def part_from_json(text: str) -> Part:
    return {name: np.array(values) for name, values in json.loads(text).items()}
