"""A user's function: its identity, how it is called, and what is said when it fails."""

import functools
import inspect
import re
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from blochtrack.support.errors import InputError, located, suggest
from blochtrack.support.user_code.script import Script
from blochtrack.support.user_code.watching import is_installed, short_path

_ONE_AT_A_TIME = threading.RLock()  # nobody promised that a user's code is safe in threads
_MOST_FRAMES = 8
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Traits(NamedTuple):
    """What trying a function has shown. Each kind of function has only some of these."""

    takes: tuple[str, ...] = ()  # the study's parameters that it has as arguments
    nanoseconds: float = 10.0  # for each sample of each shot
    memory: float = 0.0  # the time in which it forgets; for a window, in units of tau
    scale: float = 1.0  # of a window's detail in units of tau, or of an estimate's length
    is_smooth: bool = False  # whether an estimator may see the cheaper step's lattice
    halvings: int = 0  # of the step, until it resolves a window
    bias: float = 0.0  # of F, as measured for a window's stairs or the cheaper step's lattice
    variance: float = 0.0  # the largest among a statistic's values
    speed: float = 0.0  # the rms of a law's drive
    uses_estimate: bool = True  # whether a law has any use for an estimator


@dataclass(eq=False)
class Code:
    """The function behind a label. One from a file is loaded when it is first needed."""

    source: str  # FILE.py:NAME, or a random key for a function that was given itself
    script: Script | None = None
    function: Callable[..., Any] | None = None
    signature: list[inspect.Parameter] | None = None

    def __post_init__(self) -> None:
        _NEWEST[self.source] = self

    def unload(self) -> None:
        if self.script:
            self.script = Script(self.script.file)
            self.function = self.signature = None


_NEWEST: WeakValueDictionary[str, Code] = WeakValueDictionary()


def code_of(source: str) -> Code:
    """Give the code that a job names. All its points share one loading of the file."""
    return _NEWEST.get(source) or Code(source, Script(Path(source.rpartition(":")[0])))


@dataclass(frozen=True, eq=False)
class UserFunction:
    """Two are equal if they call the same loaded code with the same arguments."""

    label: str  # as it was typed
    code: Code = field(repr=False)
    arguments: tuple[tuple[str, Any], ...] = ()
    traits: Traits = field(default=Traits(), repr=False)
    by_name: bool = field(default=False, repr=False)  # whether no argument goes by its position

    def __str__(self) -> str:
        if not self.arguments:
            return self.label
        return f"{self.label} ({', '.join(f'{key} = {value}' for key, value in self.arguments)})"

    def __hash__(self) -> int:
        return hash(repr(self._identity()))  # an argument may be an array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._identity() == other._identity()

    def _identity(self) -> tuple[Any, ...]:
        plain = [(key, np.asarray(value, object).tolist()) for key, value in self.arguments]
        return self.label, id(self.code), plain

    def is_like(self, other: "UserFunction") -> bool:
        """Whether both were made from the same function or file, with the same arguments."""
        if self.code.script:
            is_same = self.code.source == other.code.source
        else:
            is_same = self.code.function == other.code.function
        return is_same and self._identity()[2] == other._identity()[2]

    def given(self, arguments: Mapping[str, Any]) -> Self:
        return replace(self, arguments=tuple(arguments.items()))

    def fresh_copy(self) -> Self:
        """Copy it so that its file is loaded anew, and nothing that it has kept hides a read."""
        script = self.code.script
        return replace(self, code=Code(self.code.source, Script(script.file))) if script else self

    def with_traits(self, **traits: Any) -> Self:
        return replace(self, traits=self.traits._replace(**traits))

    @contextmanager
    def environment(self) -> Iterator[None]:
        """Enter its file's folder and imports. That is slow, so many calls may share one entry."""
        script = self.code.script
        with (
            _ONE_AT_A_TIME if script else nullcontext(),
            script.running() if script and not script.is_running else nullcontext(),
        ):
            yield

    @contextmanager
    def _running(self, moment: str = "") -> Iterator[None]:
        script = self.code.script
        try:
            with (
                _ONE_AT_A_TIME,
                script.running() if script and not script.is_running else nullcontext(),
                np.errstate(divide="ignore", invalid="ignore", over="ignore"),
            ):
                yield
        except (Exception, SystemExit) as error:
            raise InputError(f"{self}: {moment}{_describe_exception(error)}") from None

    def _function(self) -> Callable[..., Any]:
        with _ONE_AT_A_TIME:
            if self.code.function is None:
                self.code.function = self._load()
        return self.code.function

    def _load(self) -> Callable[..., Any]:
        assert self.code.script
        file, _, name = self.code.source.rpartition(":")
        with self._running("while its file was loaded, "):
            module = self.code.script.load()
            function = getattr(module, name, None)
        if function is None:
            defined = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(f"{self.label}: {file} defines no '{name}'. {suggest(name, defined)}")
        if not callable(function):
            raise InputError(
                f"{self.label}: {name} is of the type {type(function).__name__}. Name a function."
            )
        return function

    def signature(self) -> list[inspect.Parameter]:
        function = self._function()
        if self.code.signature is None:
            try:
                self.code.signature = list(inspect.signature(function).parameters.values())
            except (TypeError, ValueError):  # a compiled function may not tell
                self.code.signature = [
                    inspect.Parameter("first", inspect.Parameter.POSITIONAL_ONLY)
                ]
        return self.code.signature

    def named_arguments(self) -> list[inspect.Parameter]:
        """List the arguments that it can be given by name. The first usually goes by position."""
        declared = self.signature()[0 if self.by_name else 1 :]
        return [p for p in declared if p.kind is not p.VAR_POSITIONAL]

    def takes(self, name: str) -> bool:
        return any(p.name == name or p.kind is p.VAR_KEYWORD for p in self.named_arguments())

    def count_needed(self) -> int:
        """Count the positional arguments that neither a default nor a parameter fills."""
        given = dict(self.arguments)
        return sum(
            2 if p.kind is p.VAR_POSITIONAL else p.kind in _POSITIONAL and p.default is p.empty
            for p in self.signature()
            if p.name not in given
        )

    def _bind_arguments(self, standard: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Match the standard arguments by name or else by position. Those it lacks are left out.

        `rng` is matched by name only.
        """
        declared = self.signature()
        names = [name for name in standard if name != "rng"]
        if not declared or declared[0].kind not in (*_POSITIONAL, inspect.Parameter.VAR_POSITIONAL):
            raise InputError(f"{self.label} must take the arguments ({', '.join(names)}).")
        positional, keywords = [], dict(self.arguments)
        unclaimed = set(names) - {p.name for p in declared}
        for place, p in enumerate(declared):
            if p.kind is p.VAR_POSITIONAL:
                positional += [standard[name] for name in names[place:]]
                continue
            if not place:
                value = standard[names[0]]
            elif p.name in keywords or p.name in standard:
                value = (standard | keywords)[p.name]
            elif p.default is not p.empty or p.kind is p.VAR_KEYWORD:
                continue
            elif place < len(names) and names[place] in unclaimed and p.kind in _POSITIONAL:
                value = standard[names[place]]
            elif p.name == "tau" and "age" in standard:
                raise InputError(
                    f"{self.label} needs no argument 'tau', since a window's age is in units of "
                    "tau already. Write it as f(age), as in np.exp(-age)."
                )
            else:
                raise InputError(
                    f"{self.label} needs the argument '{p.name}'. Give it under parameters, as in "
                    f"parameters: {{{p.name}: 1}}, or give it a default."
                )
            if p.kind in _POSITIONAL and len(positional) == place:
                positional.append(value)
                keywords.pop(p.name, None)
            else:
                keywords[p.name] = value
        return positional, keywords

    def _bind_by_name(self, standard: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Match the standard arguments by name. Those it lacks are left out."""
        positional, keywords = [], dict(self.arguments)
        for p in self.named_arguments():
            if p.kind is p.VAR_KEYWORD:
                keywords = standard | keywords
            elif p.name in standard:
                keywords.setdefault(p.name, standard[p.name])
            elif p.name not in keywords and p.default is p.empty:
                raise InputError(
                    f"{self.label} needs the argument '{p.name}', but is only given "
                    f"{', '.join(standard)}. Rename it, give it a default, or give it under "
                    f"parameters, as in parameters: {{{p.name}: 1}}."
                )
        for p in self.signature():
            if p.kind is p.POSITIONAL_ONLY:
                positional.append(keywords.pop(p.name, p.default))
        return positional, keywords

    def __call__(self, **standard: Any) -> Any:
        """Call it with what every function of its kind is given, and with its parameters."""
        function = self._function()
        bind = self._bind_by_name if self.by_name else self._bind_arguments
        positional, keywords = bind(standard)
        with self._running():
            return function(*positional, **keywords)

    def real_array(self, value: Any, what: str) -> np.ndarray:
        """Convert what it returned, or say why that is no array of real numbers."""
        if value is None:
            raise InputError(f"{self} gave None for {what}. Does it end in a return?")
        try:
            array = np.asanyarray(value)
            if array.dtype.kind in "biufO":
                return np.ma.filled(array.astype(float, copy=False), np.nan)
            description = "complex numbers" if array.dtype.kind == "c" else "text"
        except (TypeError, ValueError, RuntimeError):
            description = f"a {type(value).__name__} that is no regular array"
        raise InputError(f"{self} gave {description} for {what}. Return an array of real numbers.")


def _describe_exception(error: BaseException) -> str:
    """Describe an exception, with the lines of the user's own code that led to it."""
    if isinstance(error, SyntaxError):
        if "null bytes" in error.msg or "unicode error" in error.msg or "UTF-8" in error.msg:
            return f"Python could not decode a file ({error.msg}). Save it in UTF-8."
        file, line = short_path(error.filename or ""), (error.text or "").strip()
        return f"{file} has a syntax error on line {error.lineno}: {error.msg}.\n    {line}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not is_installed(f.filename)]
    reason, *further = str(error).strip().splitlines() or [""]
    lines = [f"it raised {type(error).__name__}: {reason}".removesuffix(": ")]
    lines += [f"  {line}" for line in further[:_MOST_FRAMES] if line.strip()]
    for frame in frames[-_MOST_FRAMES:]:
        lines.append(f'  File "{short_path(frame.filename)}", line {frame.lineno}, in {frame.name}')
        lines += [f"    {frame.line}"] if frame.line else []
    return "\n".join(lines)


def is_named(value: object) -> bool:
    """Whether it is meant as a user's function, and not as a built-in name."""
    return callable(value) or bool(re.search(r":|\.py\b", str(value)))


def _name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def user_function(value: Any) -> UserFunction:
    """Take a function, or find the file that FILE.py:NAME names. Nothing is run."""
    if isinstance(value, UserFunction):
        return value
    if callable(value):  # it may depend on anything in the notebook, so no two are alike
        return UserFunction(_name_of(value), Code(uuid.uuid4().hex, function=value))
    label = str(value).strip()
    file, _, name = (part.strip() for part in label.rpartition(":"))
    if not (isinstance(value, str) and file.endswith(".py") and name.isidentifier()):
        raise InputError(
            f"{value!r} names no function. Write FILE.py:NAME without a space, as in mine.py:ramp."
        )
    with located(label):
        script = Script(Path(file))
    return UserFunction(label, Code(f"{file}:{name}", script))
