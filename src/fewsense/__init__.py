"""Pick the few sensors worth listening to, and estimate the rest live.

Public names load on first use, so that a gateway pays only for what it runs.
"""

from typing import TYPE_CHECKING

from fewsense import moved
from fewsense.lazy import exports
from fewsense.version import __version__ as __version__

if TYPE_CHECKING:
    from fewsense.errors import InputError as InputError
    from fewsense.errors import Notice as Notice
    from fewsense.estimators.base import Estimate as Estimate
    from fewsense.estimators.kalman import KalmanFilter as KalmanFilter
    from fewsense.estimators.least_squares import LeastSquares as LeastSquares
    from fewsense.estimators.track import Track as Track
    from fewsense.fitting.learn import fit as fit
    from fewsense.fitting.tuning.tune import tune as tune
    from fewsense.logs import read_log as read_log
    from fewsense.models.files import load_model as load_model
    from fewsense.models.files import save_model as save_model
    from fewsense.models.linearisation import linearise as linearise
    from fewsense.models.model import Model as Model
    from fewsense.models.scheduled import Scheduled as Scheduled
    from fewsense.replay.session import Replay as Replay
    from fewsense.reports.plan_report import write_plan_report as write_plan_report
    from fewsense.runtime.embedding import Runtime as Runtime
    from fewsense.runtime.embedding import ShadowRuntime as ShadowRuntime
    from fewsense.runtime.watching.observers import Observer as Observer
    from fewsense.selection.actuators import select_actuators as select_actuators
    from fewsense.selection.choose import plan_for as plan_for
    from fewsense.selection.choose import select as select
    from fewsense.selection.plans.least_squares import least_squares_error as least_squares_error
    from fewsense.selection.plans.plan import Plan as Plan
    from fewsense.selection.plans.plan import load_plan as load_plan


__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "errors": ["InputError", "Notice"],
        "estimators.base": ["Estimate"],
        "estimators.kalman": ["KalmanFilter"],
        "estimators.least_squares": ["LeastSquares"],
        "estimators.track": ["Track"],
        "models.files": ["load_model", "save_model"],
        "fitting.learn": ["fit"],
        "fitting.tuning.tune": ["tune"],
        "logs": ["read_log"],
        "models.linearisation": ["linearise"],
        "models.model": ["Model"],
        "models.scheduled": ["Scheduled"],
        "reports.plan_report": ["write_plan_report"],
        "replay.session": ["Replay"],
        "runtime.embedding": ["Runtime", "ShadowRuntime"],
        "runtime.watching.observers": ["Observer"],
        "selection.actuators": ["select_actuators"],
        "selection.choose": ["plan_for", "select"],
        "selection.plans.least_squares": ["least_squares_error"],
        "selection.plans.plan": ["Plan", "load_plan"],
    },
)
moved.keep_old_paths()
