"""Open what `simulate` is given, which may be a model, a plan or a configuration."""

import re
from pathlib import Path
from typing import Any

from fewsense.errors import blaming
from fewsense.models.files import load_model
from fewsense.models.model import Model
from fewsense.runtime.config.config_file import load_deployment
from fewsense.runtime.config.settings import Settings
from fewsense.storage import read_text

# Keys that no model file has.
_DEPLOYMENT = {".json": re.compile(r'"certificate"\s*:'), ".toml": re.compile(r"^\s*plan\s*=", re.MULTILINE)}


def open_source(
    path: Path, model_flags: dict[str, Any], **flags: Any
) -> tuple[Model, tuple[str, ...] | None, Settings]:
    """The full model, the chosen sensors if there is a plan, and the settings.

    `model_flags` apply to a plan's model too, which gives a plant that differs from what the plan expects.
    """
    mark = _DEPLOYMENT.get(path.suffix.lower())
    with blaming(path):
        is_deployment = mark is not None and mark.search(read_text(path))
    if not is_deployment:
        return load_model(path, **model_flags), None, Settings(**flags)
    plan, settings = load_deployment(path, **flags)
    return load_model(plan.model, **model_flags) if model_flags else plan.model, plan.names, settings
