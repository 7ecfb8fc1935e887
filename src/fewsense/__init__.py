"""Pick the few sensors worth listening to, and estimate the rest live.

Public names load on first use, so that a gateway pays only for what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fewsense.errors import InputError as InputError
    from fewsense.errors import Notice as Notice
    from fewsense.models.model import Model as Model

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Notice": "errors",
    "Model": "models.model",
    "load_model": "models.files",
    "fit": "models.fitting",
    "select": "selection.choose",
    "select_actuators": "selection.actuators",
    "Plan": "selection.plan",
    "load_plan": "selection.plan",
    "Estimate": "estimators.base",
    "KalmanFilter": "estimators.kalman",
    "LeastSquares": "estimators.least_squares",
    "Runtime": "monitoring.runtime",
    "ShadowRuntime": "monitoring.runtime",
    "Observer": "runtime.observer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fewsense' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fewsense.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
