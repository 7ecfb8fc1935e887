"""Pick the few sensors worth listening to, and estimate the rest live.

Public names load on first use, so that a gateway pays only for what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fewsense.errors import InputError as InputError
    from fewsense.errors import Notice as Notice
    from fewsense.estimators.base import Estimate as Estimate
    from fewsense.estimators.kalman import KalmanFilter as KalmanFilter
    from fewsense.estimators.least_squares import LeastSquares as LeastSquares
    from fewsense.models.files import load_model as load_model
    from fewsense.models.files import save_model as save_model
    from fewsense.models.fitting import fit as fit
    from fewsense.models.logs import read_log as read_log
    from fewsense.models.model import Model as Model
    from fewsense.monitoring.plan_report import write_plan_report as write_plan_report
    from fewsense.monitoring.replay import Replay as Replay
    from fewsense.monitoring.runtime import Runtime as Runtime
    from fewsense.monitoring.runtime import ShadowRuntime as ShadowRuntime
    from fewsense.runtime.observer import Observer as Observer
    from fewsense.selection.actuators import select_actuators as select_actuators
    from fewsense.selection.choose import plan_for as plan_for
    from fewsense.selection.choose import select as select
    from fewsense.selection.least_squares import least_squares_error as least_squares_error
    from fewsense.selection.plan import Plan as Plan
    from fewsense.selection.plan import load_plan as load_plan

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Notice": "errors",
    "Model": "models.model",
    "load_model": "models.files",
    "save_model": "models.files",
    "read_log": "models.logs",
    "fit": "models.fitting",
    "select": "selection.choose",
    "plan_for": "selection.choose",
    "select_actuators": "selection.actuators",
    "least_squares_error": "selection.least_squares",
    "Plan": "selection.plan",
    "load_plan": "selection.plan",
    "Replay": "monitoring.replay",
    "write_plan_report": "monitoring.plan_report",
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
