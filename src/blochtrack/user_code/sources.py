"""The text of a user's file and of the modules beside it, read without running any of it."""

import ast
import hashlib
import io
import json
import sys
import tokenize
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath

from blochtrack.errors import InputError, suggest
from blochtrack.files import fingerprint, replacing

# Relative to the folder in which Snakemake runs. A job finds what was submitted here.
SNAPSHOTS = Path(".snakemake", "blochtrack", "code")
# With one of these, a module can reach a function without spelling its name.
_INDIRECT = {"globals", "locals", "vars", "eval", "exec", "modules", "import_module", "__import__"}


@dataclass(frozen=True)
class Sources:
    folder: str
    file: str  # within the folder
    name: str  # of the function
    texts: dict[str, str]  # by each file's path within the folder


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise UnicodeError
        encoding, _ = tokenize.detect_encoding(io.BytesIO(content).readline)
        return io.TextIOWrapper(io.BytesIO(content), encoding).read()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path.name} is not in UTF-8, which Python reads. Save it so.") from None


def _parsed(file: str, text: str) -> ast.Module:
    try:
        compile(text, file, "exec", dont_inherit=True)  # finds more than parsing does
        return ast.parse(text, file)
    except (SyntaxError, ValueError) as error:
        number, reason = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        line = "".join(text.split("\n")[number - 1 : number]).strip()
        raise InputError(
            f"{file} has a syntax error on line {number}: {reason}.\n    {line}"
        ) from None


def _imported(tree: ast.Module, file: str) -> Iterator[list[str]]:
    """Yield the parts of each name that the file may import, counted from the folder."""
    package = list(PurePosixPath(file).parent.parts)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = package[: len(package) + 1 - node.level] if node.level else []
            parts += node.module.split(".") if node.module else []
            yield from ([*parts, alias.name] for alias in node.names)


def _beside(folder: Path, parts: list[str]) -> Iterator[str]:
    """Yield the folder's files that importing this name runs."""
    if parts[0] in sys.stdlib_module_names or parts[0] == "blochtrack":
        return
    for count in range(1, len(parts) + 1):
        stem = "/".join(parts[:count])
        yield from (f for f in (f"{stem}/__init__.py", f"{stem}.py") if (folder / f).is_file())


def _words(node: ast.AST) -> set[str]:
    """Collect the names, attributes and strings in some code."""
    found = set()
    for part in ast.walk(node):
        values = (getattr(part, key, None) for key in ("id", "attr", "value", "name"))
        found |= {value for value in values if isinstance(value, str)}
    return found


def _is_inert(node: ast.stmt) -> bool:
    """Whether it defines a function and does nothing else. numba's decorators only wrap."""
    if not isinstance(node, ast.FunctionDef):
        return False
    wraps = all(_words(decorator) & {"njit", "jit"} for decorator in node.decorator_list)
    return wraps and not any(isinstance(part, ast.Call) for part in ast.walk(node.args))


def _needed(tree: ast.Module, name: str, elsewhere: set[str]) -> list[ast.stmt]:
    """Select a file's statements, less the functions that nothing on the way to `name` mentions."""
    kept = [node for node in tree.body if not _is_inert(node)]
    while True:
        words = {name, *elsewhere}.union(*map(_words, kept))
        if words & _INDIRECT:
            return tree.body
        reached = [n for n in tree.body if n in kept or getattr(n, "name", "") in words]
        if len(reached) == len(kept):
            return reached
        kept = reached


def _strings(nodes: Iterable[ast.AST]) -> list[object]:
    """Collect the constants in some code."""
    parts = (part for node in nodes for part in ast.walk(node))
    return [part.value for part in parts if isinstance(part, ast.Constant)]


def data_files(words: Iterable[object], *folders: Path) -> list[str]:
    """Fingerprint the files that these strings name, such as a network's weights.

    One string may name the folder of another, as in `Path("data") / "weights.txt"`.
    """
    names = sorted({word for word in words if isinstance(word, str) and word.strip("./")})
    places = [Path(), *folders]
    for path in [place / name for place in places for name in names]:
        with suppress(OSError, ValueError):  # most strings are no path
            if path.is_dir():
                places.append(path)
    found = []
    for path in (place / name for name in names for place in places):
        with suppress(OSError, ValueError):
            if path.is_file() and path.suffix != ".log":  # the function itself may write that
                found.append(fingerprint(path, whole=True))
    return list(dict.fromkeys(found))


def _check_defined(tree: ast.Module, file: str, name: str) -> None:
    if name not in (words := _words(tree)) and not words & {"*", "__getattr__", *_INDIRECT}:
        aliases = [node.asname for node in ast.walk(tree) if isinstance(node, ast.alias)]
        if name not in aliases:
            defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
            raise InputError(f"{file} defines no '{name}'. {suggest(name, defined)}".strip())


def read_sources(path: Path, name: str) -> tuple[Sources, str]:
    """Read a function's files, and give them with a digest of all that its results depend on."""
    if not path.is_file():
        near = suggest(path.name, sorted(file.name for file in path.parent.glob("*.py")))
        raise InputError(
            f"there is no file {path}. A path counts from the folder in which the run starts. "
            f"{near}".strip()
        )
    folder, texts, trees, pending = path.absolute().parent, {}, {}, [path.name]
    while pending:
        if (file := pending.pop()) not in texts:
            texts[file] = _text(folder / file)
            trees[file] = _parsed(file, texts[file])
            pending += [f for parts in _imported(trees[file], file) for f in _beside(folder, parts)]
    tree = trees.pop(path.name)
    _check_defined(tree, path.name, name)
    others = set().union(*map(_words, trees.values()))
    imports_back = any(p[0] == path.stem for f, t in trees.items() for p in _imported(t, f))
    needed = _needed(tree, name, others if imports_back else set())
    lines = dict(enumerate(texts[path.name].split("\n"), 1))
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node not in needed:
            first = min([node.lineno, *(part.lineno for part in node.decorator_list)])
            for number in range(first, (node.end_lineno or first) + 1):
                del lines[number]
    identity = [
        name,
        [line for line in lines.values() if line.strip()],
        [ast.dump(node) for node in needed],  # a blank line counts inside a string
        {file: texts[file] for file in trees},
        data_files(_strings([*needed, *trees.values()]), folder),
    ]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
    return Sources(str(folder), path.name, name, texts), digest


def write_snapshot(sources: Sources, digest: str) -> None:
    with replacing(SNAPSHOTS / f"{digest}.json") as temporary:
        temporary.write_text(json.dumps(asdict(sources)))


def read_snapshot(digest: str) -> Sources:
    path = SNAPSHOTS / f"{digest}.json"
    try:
        return Sources(**json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"the submitted copy of the code, {path}, is missing or damaged. Run snakemake again."
        ) from None
