"""What a chosen set is good for. Every figure is computed from the set itself, whatever method found it."""

import math
from collections.abc import Sequence

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError
from fewsense.selection.analysis.cycle import settled_cycle
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.analysis.scheduled_forecast import forecast_of
from fewsense.selection.constraints.units import Units
from fewsense.selection.plans.figures import Certificate, Predicted
from fewsense.selection.plans.pictures import mixed_units
from fewsense.selection.plans.plan import Plan
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.goals import unstable_text
from fewsense.selection.searches.search import Aim


def forecast_for(plan: Plan, *, unchosen_only: bool = False) -> Forecast:
    """The forecast that the plan was made with."""
    usable = plan.indices if plan.method == "given" else Units(plan.model.m, plan.rules).usable
    return forecast_of(plan.model, plan.objective, unchosen_only=unchosen_only, usable=usable)


def sensor_errors(plan: Plan) -> Floats:
    """`predicted.sensor_errors` as an array, worked out for a plan whose file lacks them."""
    errors = plan.predicted.sensor_errors or predict(forecast_for(plan), plan.indices, None, "").sensor_errors
    return np.array(errors)


def check_detectable(forecast: Forecast) -> None:
    if forecast.full_posterior is None:
        unseen = forecast.detectability.unseen_states(np.arange(forecast.model.m))
        raise InputError(
            f"even all sensors leave {_missed(unseen)} unseen, so the error would grow without bound.\n"
            "Add a sensor there, or give --continuous if A is continuous-time. If it only drifts and is of "
            "no interest, leave it out with --states or --minimise sensors."
        )


def _missed(states: list[str]) -> str:
    return unstable_text(states) if states else "an unstable state all but"


def certify(gramian: Gramian, indices: Indices, weights: Floats, survivor: Units | None) -> Certificate:
    """`survivor` holds the units of a plan that must survive a loss."""
    after_loss = None
    if survivor is not None:
        owners = survivor.unit_of[indices]
        after_loss = max(
            gramian.epsilon(indices[owners != u], weights[owners != u]) for u in np.unique(owners)
        )
    epsilon = gramian.epsilon(indices, weights)
    return Certificate(epsilon, gramian.horizon, gramian.whitened, gramian.rank, after_loss)


def predict(
    forecast: Forecast, indices: Indices, survivor: Units | None, remedy: str, turns: Sequence[Indices] = ()
) -> Predicted:
    """The predicted errors. A set that leaves the error unbounded is refused, with this remedy."""
    full = forecast.full_posterior
    posterior = full if len(indices) == forecast.model.m else forecast.posterior(indices)
    if posterior is None or full is None:
        missed = _missed(forecast.detectability.unseen_states(indices))
        raise InputError(
            f"the chosen sensors leave {missed} unseen, so the error would grow without bound. {remedy}"
        )
    after_loss = None
    if survivor is not None:
        search = ErrorSearch(forecast, survivor, Aim(survive=1))
        worst = search.error(frozenset(survivor.unit_of[indices].tolist()))
        after_loss = worst if math.isfinite(worst) else None
    cycle = settled_cycle(forecast, indices, posterior, turns)
    return Predicted(
        chosen=forecast.rms(cycle.posterior),
        full=forecast.with_all.rms(full),
        chosen_std=_deviations(forecast.state_variances(cycle.posterior)),
        full_std=_deviations(forecast.with_all.state_variances(full)),
        unchosen=cycle.unchosen(forecast.sensor_weights),
        after_loss=after_loss,
        sensor_errors=_deviations(cycle.gaps),
    )


def _deviations(variances: Floats) -> tuple[float, ...]:
    return tuple(np.sqrt(variances).tolist())


def worst_sensor(forecast: Forecast, errors: Floats, chosen: Indices, limits: Floats) -> int | None:
    """The unchosen sensor with the most error: for its limit, or for its spread where units differ."""
    if len(chosen) == len(errors):
        return None
    limited = np.isfinite(limits)
    limited[chosen] = False
    if limited.any():
        badness = np.where(limited, errors, 0.0) / limits
    elif forecast.objective.normalise or mixed_units(forecast.model):
        badness = errors / np.sqrt(forecast.sensor_spreads)
    else:
        badness = errors.copy()
    badness[chosen] = -1.0
    return int(badness.argmax())
