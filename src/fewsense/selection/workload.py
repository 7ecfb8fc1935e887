"""How long a selection will take, said before it starts."""

import math

from fewsense.errors import InputError, notice
from fewsense.models.model import Model
from fewsense.selection.constraints.objective import Goal
from fewsense.text import count_text

# Floating-point operations that one core of an ordinary machine does in a minute.
_PER_MINUTE = 2e12
# One Riccati solution with the estimates that follow it, over n³.
_SOLUTION = 600
# The number of sensors to reckon with, where the goal leaves it open.
_USUAL_COUNT = 20


def minutes_needed(model: Model, method: str, goal: Goal, horizon: int | None, survive: int) -> float:
    n, m = model.n, model.m
    solutions, points = 3.0, len(model.models)
    if method == "min-error":
        count = min(m, goal.budget or _USUAL_COUNT)
        searches = 1 + (goal.rotating is not None) + 2 * (goal.readings is not None)
        # Beyond 48, sensors join in batches.
        picks = min(count, 48 + 24 * math.log(max(count / 48, 1)))
        solutions += (
            2 * picks * searches * (1 + survive * min(count, 12) / 2) * (goal.budget is None or count < m)
        )
        return _SOLUTION * solutions * points * n**3 / _PER_MINUTE
    # The other methods follow each independent row of C over the horizon.
    steps = min(horizon or n, 4 * n)
    shares = 4 * min(m, n) * n * steps * (n + steps)
    passes = 30 if method == "certified" else 1
    return (_SOLUTION * solutions * n**3 + shares * passes) / _PER_MINUTE


def refuse_too_long(model: Model, minutes: float, max_minutes: float) -> None:
    if minutes > max_minutes:
        raise InputError(
            f"with {_cost(model, minutes)}, since the time grows as the cube of the number of states.\n"
            "Give --reduce auto, which keeps every sensor and counts what it drops as noise. "
            f"To wait instead, give --max-minutes {math.ceil(minutes)}."
        )


def check_workload(model: Model, minutes: float, max_minutes: float) -> None:
    refuse_too_long(model, minutes, max_minutes)
    if minutes >= 1:
        notice(
            f"With {_cost(model, minutes)}. A model with half the states takes an eighth as long; see "
            "--reduce."
        )


def _cost(model: Model, minutes: float) -> str:
    about = f"{minutes / 60:,.0f} hours" if minutes > 120 else count_text(math.ceil(minutes), "minute")
    return f"{model.n:,} states, this would take about {about} on one core"
