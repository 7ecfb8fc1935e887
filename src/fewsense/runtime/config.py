"""Open what `run` is given: a plan, or a TOML file that names one."""

import tomllib
from pathlib import Path
from typing import Any

from fewsense.errors import InputError, blaming
from fewsense.runtime.routes import Routes
from fewsense.runtime.settings import Settings
from fewsense.selection.plan import Plan, load_plan
from fewsense.storage import StrPath, read_text

FORMAT = 1


def read_toml(path: StrPath, newest_format: int) -> dict[str, Any]:
    """A TOML file's keys, less its format version, which is 1 if it states none."""
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}.") from None
    version = table.pop("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(
            f"format is {version!r}, but must be a whole number. Write format = {newest_format}."
        )
    if version > newest_format:
        raise InputError(
            f"has format {version!r}, but this fewsense reads up to {newest_format}. Upgrade it."
        )
    return table


def load_settings(path: StrPath) -> Settings:
    """Read a configuration. The paths in it are relative to the file."""
    with blaming(path):
        table = read_toml(path, FORMAT)
        if "A" in table:
            raise InputError(f"is a model. Make a plan from it first: fewsense select {path} -o plan.json")
        mqtt = table.get("mqtt")
        for holder, keys in (
            (table, ("plan", "state")),
            (mqtt, ("password_file", "ca_file", "cert_file", "key_file")),
        ):
            for key in keys:
                if isinstance(holder, dict) and isinstance(holder.get(key), str):
                    holder[key] = Path(path).parent / Path(holder[key]).expanduser()
        return Settings(**table)


def load_deployment(path: StrPath, **flags: Any) -> tuple[Plan, Settings]:
    """The plan and settings that `path` stands for. Flags that are not None override the file."""
    path = Path(path)
    settings = load_settings(path) if path.suffix.lower() == ".toml" else Settings(plan=path)
    if settings.plan is None:
        raise InputError(f'{path}: names no plan. Add a line such as plan = "plan.json".')
    plan = load_plan(settings.plan)
    settings = settings.replace(**flags)
    with blaming(path):
        Routes(plan.model, settings)
    return plan, settings
