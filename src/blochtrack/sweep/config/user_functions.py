"""The keys of the kinds that can run a user's own functions."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count, product
from typing import Annotated, Any, ClassVar, Self, TypeAlias

from pydantic import Field, PlainSerializer

from blochtrack.qubit.config import fields
from blochtrack.qubit.estimators import ALGORITHMS, METHODS, WINDOWS
from blochtrack.qubit.feedback.laws import LAWS
from blochtrack.support import checks
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.support.user_code.parameters import (
    built_in_or_function,
    check_names,
    parameter_value,
)
from blochtrack.sweep.config.study import SetupStudy

Method: TypeAlias = str | UserFunction
FUNCTION_SCHEMA = {"type": "string", "pattern": r"\.py:\w+$"}


def label_of(method: Method) -> str:
    return method if isinstance(method, str) else method.label


def methods_axis(options: Iterable[str], by_name: bool = False) -> fields.Checked:
    """Check an axis of built-in names and functions, and give each function a name of its own."""

    def check(key: str, given: Any) -> list[Method]:
        values = given if isinstance(given, list | tuple) else [given]
        distinct = list({v if isinstance(v, str) else id(v): v for v in values}.values())
        methods: dict[str, Method] = {}
        for method in fields.axis(built_in_or_function(options), numeric=False)(key, distinct):
            names = (f"{method} {number}" if number > 1 else str(method) for number in count(1))
            if isinstance(method, UserFunction):
                label = next(name for name in names if name not in (*methods, *options))
                method = replace(method, label=label, by_name=by_name)
            methods[str(method)] = method
        return list(methods.values())

    schema = fields.one_or_more({"anyOf": [{"enum": list(options)}, FUNCTION_SCHEMA]})
    return fields.Checked(check, schema)


def _parameters(key: str, given: Any) -> dict[str, list[Any]]:
    if not isinstance(given, dict):
        raise InputError(f"{key} must be names with values, as in {{tau: [0.1, 0.2]}}: {given!r}.")
    check_names(given)
    axes = {}
    for name, values in given.items():
        if isinstance(values, dict):
            axes[name] = fields.axis(checks.finite)(f"{key}.{name}", values)
            is_whole = isinstance(values["start"], int) and all(v % 1 == 0 for v in axes[name])
            axes[name] = [int(value) if is_whole else value for value in axes[name]]
        else:
            axes[name] = fields.axis(parameter_value, numeric=False)(f"{key}.{name}", values)
    if (size := math.prod(map(len, axes.values()))) > fields.MAX_POINTS:
        raise InputError(
            f"{key} multiply to {size} points, past the limit of {fields.MAX_POINTS}. Use fewer."
        )
    return axes


_BINNED = ChainMap(ALGORITHMS, {"bayes": METHODS["bayes"]})
_AS_TYPED = PlainSerializer(lambda methods: [str(method) for method in methods])
_WINDOW = Field(description="Axis: the window's shape, or your own as `FILE.py:NAME`.")
_ALGORITHM = Field(description="Axis: the algorithm, or your own as `FILE.py:NAME`.")
_LAW = Field(description="Axis: the law, or your own as `FILE.py:NAME`.")
Windows = Annotated[list[Any], methods_axis(WINDOWS), _AS_TYPED, _WINDOW]
Algorithms = Annotated[list[Any], methods_axis(_BINNED), _AS_TYPED, _ALGORITHM]
Laws = Annotated[list[Any], methods_axis(LAWS, by_name=True), _AS_TYPED, _LAW]


class UserCodeStudy(SetupStudy):
    function_keys: ClassVar[tuple[str, ...]] = ()  # each holds a method, a list, or a controller

    parameters: Annotated[dict[str, Any], fields.Checked(_parameters, {"type": "object"})] = Field(
        {}, description="Axes, each for those of your own functions that have such an argument."
    )

    def _methods_of(self, key: str) -> list[Method]:
        given = getattr(self, key)
        given = given.get("law", []) if isinstance(given, dict) else given
        return given if isinstance(given, list) else [given] if given else []

    def functions(self) -> list[UserFunction]:
        methods = (method for key in self.function_keys for method in self._methods_of(key))
        return [method for method in methods if isinstance(method, UserFunction)]

    def with_traits(self, traits: Mapping[str, Traits]) -> Self:
        """Copy the study with what is known of each function, by its source, and none loaded."""

        def add_traits(method: Any) -> Any:
            if isinstance(method, dict):
                return {key: add_traits(values) for key, values in method.items()}
            if isinstance(method, list):
                return list(map(add_traits, method))
            if not isinstance(method, UserFunction):
                return method
            return replace(method.fresh_copy(), traits=traits[method.code.source])

        methods = {key: add_traits(getattr(self, key)) for key in self.function_keys}
        return self.model_copy(update=methods)

    def variants_of(self, function: UserFunction) -> list[UserFunction]:
        """Give it each combination of the parameters that it takes."""
        names = function.traits.takes
        combinations = product(*(self.parameters[name] for name in names))
        given = dict(function.arguments)
        return [function.given(given | dict(zip(names, x, strict=True))) for x in combinations]

    def variants(self, key: str) -> list[Method]:
        """List the methods of an axis, with a function once for each of its combinations."""
        variants: list[Method] = []
        for method in self._methods_of(key):
            variants += [method] if isinstance(method, str) else self.variants_of(method)
        return variants

    def numeric_axes(self) -> dict[str, list[Any]]:
        """A whole number stands for a real one, unless all are whole, as a filter's orders are."""
        parameters = {
            f"parameters.{name}": [float(x) if type(x) is int else x for x in values]
            for name, values in self.parameters.items()
            if any(isinstance(x, float) for x in values)
        }
        return super().numeric_axes() | parameters

    def drawn_axes(self) -> dict[str, list[Any]]:
        parameters = {f"parameters.{name}": values for name, values in self.parameters.items()}
        return super().drawn_axes() | parameters

    def count_values(self, axis: str) -> int:
        is_of_methods = axis in self.function_keys
        return len(self.variants(axis)) if is_of_methods else super().count_values(axis)
