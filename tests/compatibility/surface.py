"""What programs can see of the installed fewsense. Run it to print the record of a release."""

import inspect
import json
import pkgutil
from enum import EnumType
from importlib import import_module

import typer
from fewsense.runtime.settings import Settings

import fewsense
from fewsense.cli import app

# Named in the manual, or returned by something that is.
DOCUMENTED = [
    "monitoring.monitor.Monitor",
    "runtime.events.Step",
    "runtime.events.Event",
    "simulators.trial.Trial",
    "simulators.dry_run.DryRun",
    "models.logs.Log",
    "runtime.core.step.Virtual",
    "runtime.history.History",
]


def exported():
    """The path of everything that a package exports."""
    packages = [found.name for found in pkgutil.walk_packages(fewsense.__path__, "fewsense.") if found.ispkg]
    return [
        f"{package}.{name}".removeprefix("fewsense.")
        for package in ["fewsense", *packages]
        for name in getattr(import_module(package), "__all__", ())
    ]


def find(path):
    module, _, name = f"fewsense.{path}".rpartition(".")
    return getattr(import_module(module), name)


def arguments(function):
    """Each argument as in a signature, with * before one that is keyword-only and = after an optional one."""
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
    return [
        marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def calls(path):
    thing = find(path)
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return {}
    found = {"": arguments(thing)} if callable(thing) and not isinstance(thing, EnumType) else {}
    members = thing.__members__ if isinstance(thing, EnumType) else dir(thing)
    for name in members if isinstance(thing, type) else ():
        if not name.startswith("_"):
            member = getattr(thing, name)
            found[name] = arguments(member) if inspect.isfunction(member) else None
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag.startswith("-")]
        for name, command in commands.items()
    }


def settings():
    schema = Settings.model_json_schema()
    return {
        name: list(table["properties"]) for name, table in {"Settings": schema, **schema["$defs"]}.items()
    }


def modules():
    names = [found.name for found in pkgutil.walk_packages(fewsense.__path__, "fewsense.")]
    return {
        name: [
            key
            for key, value in vars(import_module(name)).items()
            if not key.startswith("_") and getattr(value, "__module__", None) == name
        ]
        for name in names
        if not name.endswith("__main__")
    }


if __name__ == "__main__":
    record = {
        "calls": {path: calls(path) for path in [*exported(), *DOCUMENTED]},
        "flags": flags(),
        "settings": settings(),
        "modules": modules(),
    }
    parts = [
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()) + "\n}"
        for part, table in record.items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
