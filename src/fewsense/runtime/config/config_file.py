"""Open what `run` is given: a plan, or a TOML file that names one."""

from pathlib import Path
from typing import Any

from fewsense.errors import InputError, blaming
from fewsense.format_versions import read_toml
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.storage import StrPath

FORMAT = 1


def load_settings(path: StrPath) -> Settings:
    """Read a configuration. The paths in it are relative to the file."""
    with blaming(path):
        table = read_toml(path, FORMAT)
        if "A" in table:
            raise InputError(f"is a model. Make a plan from it first: fewsense select {path} -o plan.json")
        mqtt = table.get("mqtt")
        for holder, keys in (
            (table, ("plan", "state", "http_token_file")),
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
