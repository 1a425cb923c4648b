"""A controller as a job is told of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from blochtrack.qubit.feedback.controller import Feedback
from blochtrack.qubit.model import setup_from_dict, setup_to_dict
from blochtrack.sweep.config.beliefs import Belief
from blochtrack.sweep.jobs.job import MethodField, SetupField, method_from_json, method_to_json


@dataclass(frozen=True)
class LoopPoint(Feedback):
    """A point of a `feedback` study. What it assumes follows from its belief."""

    law: MethodField = "direct"
    assumed: SetupField | None = field(default=None, kw_only=True)
    belief: Belief | None = field(default=None, kw_only=True)

    def __post_init__(self, parameters: Mapping[str, Any] | None) -> None:
        vars(self)["assumed"] = self.belief and self.belief.setup
        super().__post_init__(parameters)


def _from_json(given: Any) -> Feedback:
    if isinstance(given, Feedback):
        return given
    assumed = given["assumed"] and setup_from_dict(given["assumed"])
    return Feedback(**given | {"law": method_from_json(given["law"]), "assumed": assumed})


def _to_json(feedback: Feedback) -> dict[str, Any]:
    assumed = feedback.assumed and setup_to_dict(feedback.assumed)
    return vars(feedback) | {"law": method_to_json(feedback.law), "assumed": assumed}


FeedbackField = Annotated[Feedback, PlainValidator(_from_json), PlainSerializer(_to_json)]
