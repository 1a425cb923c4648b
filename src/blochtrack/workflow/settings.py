"""The config of a run, as its author typed it.

Snakemake reads YAML 1.1, in which `007` is a number and `1:5` is 65. So the files are read again.
"""

import copy
from pathlib import Path
from typing import Any

from snakemake.common.configfile import load_configfile
from snakemake.utils import update_config

from blochtrack.support.errors import InputError
from blochtrack.support.yaml_files import read_yaml


def _retyped(config: Any, theirs: Any, ours: Any) -> Any:
    """`config`, in which what came unchanged from `theirs` is taken from `ours`."""
    if not all(isinstance(each, dict) for each in (config, theirs, ours)):
        return config
    for key in ours:  # a module may have been given one section of the file
        if config and config == theirs.get(key):
            return ours[key]
    return {k: ours[k] if k in ours and theirs.get(k) == v else v for k, v in config.items()}


def _read(path: Path) -> dict[str, Any]:
    given = read_yaml(path)
    if not isinstance(given, dict):
        raise InputError(f"{path}: expected keys with values, such as 'studies: ...'.")
    return dict(load_configfile(path)) if "__use_yte__" in given else given


def _default_file(name: str, workflow: Any) -> Path | None:
    """In the working directory or, as under --directory, beside the Snakefile."""
    base = Path(str(workflow.basedir))
    places = Path(name), base / name, base.parent / name
    return next((path for path in places[: 2 + (base.name == "workflow")] if path.exists()), None)


def typed_config(config: dict[str, Any], workflow: Any, default: str) -> dict[str, Any]:
    """`default` names the file beneath all others, as `configfile:` would in any encoding."""
    for path in (Path(str(file)) for file in workflow.configfiles):
        config = _retyped(config, load_configfile(path), _read(path))
    for argument in workflow.config_settings.config_args or ():
        key, _, text = argument.partition("=")
        if key in workflow.config_settings.config and type(config.get(key)) in (int, float):
            config = config | {key: text}
    if workflow.modifier.skip_configfile:
        return config
    merged: dict[str, Any] = {}
    if file := _default_file(default, workflow):
        merged = {} if workflow.config_settings.replace_workflow_config else _read(file)
    elif "studies" not in config:
        raise InputError(f"{default} is missing. Restore it, or give --configfile.")
    update_config(merged := copy.deepcopy(merged), config)
    return merged
