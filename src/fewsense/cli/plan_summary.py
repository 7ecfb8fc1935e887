"""What `select` says of the plan it made, to a person and as JSON."""

import dataclasses
import math
import shlex
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fewsense.errors import FewsenseError
from fewsense.models.scheduled import Scheduled
from fewsense.selection.analysis.noise import heard_shares
from fewsense.selection.analysis.stand_in import is_static
from fewsense.selection.plans.figures import Alternative, Predicted
from fewsense.selection.plans.least_squares import least_squares_error
from fewsense.selection.plans.plan import Plan
from fewsense.text import count_text, listing

if TYPE_CHECKING:
    from fewsense.selection.plans.insight import Offer

_MOST_NAMES = 60
_LARGE_RATIO = 3


def plan_summary(plan: Plan, offers: Sequence["Offer"] = ()) -> dict[str, Any]:
    predicted = plan.predicted
    return {
        "method": plan.method,
        "chosen": len(plan.sensors),
        "candidates": plan.model.m,
        "sensors": plan.names,
        "cost": plan.rules.cost(plan.indices),
        "samples": plan.samples,
        "expected_distinct": plan.expected_distinct,
        "epsilon": plan.certificate.epsilon,
        "certificate": dataclasses.asdict(plan.certificate),
        "objective": plan.objective_text,
        "error": predicted.chosen,
        "full_error": predicted.full,
        "error_ratio": predicted.ratio,
        "error_after_loss": predicted.after_loss,
        "unchosen_error": predicted.unchosen,
        "worst": _worst(plan),
        "lower_bound": predicted.lower_bound,
        "rotation": _rotation(plan),
        "trade_off": [dataclasses.asdict(offer) for offer in offers],
        "least_squares": _least_squares(plan),
        "seed": plan.seed,
    }


def _worst(plan: Plan) -> dict[str, Any] | None:
    if (name := plan.predicted.worst_sensor) is None:
        return None
    at = plan.model.sensor_index[name]
    error, limit = plan.predicted.sensor_errors[at], plan.limits.sensors[at]
    return {"sensor": name, "error": error, "unit": plan.model.facts.units[at], "limit": limit}


def _rotation(plan: Plan) -> dict[str, Any] | None:
    alone, fixed = plan.predicted.without_rotation, plan.predicted.all_fixed
    if alone is None or fixed is None:
        return None
    return {
        "readings": plan.goal.rotating,
        "steps": len(plan.rotation),
        "without_rotation": dataclasses.asdict(alone),
        "all_fixed": dataclasses.asdict(fixed),
        "better": "rotating" if (plan.rotation_gain or 0) > 0 else "fixed",
    }


def _least_squares(plan: Plan) -> dict[str, float] | None:
    """The RMS error of the first state, and the lesser of its bounds, for the paper's weighted draws."""
    error = least_squares_error(plan) if plan.samples and not plan.actuators else None
    if error is None or error.bound is None or error.tight_bound is None:
        return None
    exact, *bounds = ((P.trace() / len(P)) ** 0.5 for P in (error.covariance, error.bound, error.tight_bound))
    return {"error": exact, "bound": min(bounds)}


def print_plan(plan: Plan, output: Path, report: Path | None, offers: Sequence["Offer"] = ()) -> None:
    noun = "actuator" if plan.actuators else "sensor"
    in_turn = f", and {plan.goal.rotating:,} a step of the others in turn" if plan.rotation else ""
    print(f"Chose {len(plan.sensors):,} of {count_text(plan.model.m, noun)} with {plan.method}{in_turn}:")
    names = [name if name.isprintable() else repr(name) for name in plan.names[:_MOST_NAMES]]
    more = f" and {len(plan.names) - _MOST_NAMES:,} more" if len(plan.names) > _MOST_NAMES else ""
    print(
        textwrap.indent(textwrap.fill(", ".join(names) + more, 98, break_on_hyphens=False), "  "), end="\n\n"
    )
    for label, text in _figures(plan):
        print(f"{label:<17}{text}")
    print()
    for remark in [*_rotation_table(plan), *_trade_off(plan, offers), *_remarks(plan, advised=bool(offers))]:
        print(remark)
    written = f"Wrote {output}" + (f" and {report}" if report else "")
    print(
        f"{written}."
        if plan.actuators
        else f"{written}. Next: fewsense run {shlex.quote(str(_to_run(output)))}"
    )


def _to_run(plan: Path) -> Path:
    """A configuration beside the plan that names it, as `record` writes one, knows the topics."""
    for path in sorted(plan.parent.glob("*.toml"), key=lambda path: (path.name != "site.toml", path)):
        from fewsense.runtime.config.config_file import load_settings  # slow, and seldom needed

        with suppress(FewsenseError):
            if (named := load_settings(path).plan) and named.resolve() == plan.resolve():
                return path
    return plan


def _figures(plan: Plan) -> list[tuple[str, str]]:
    certificate, predicted, rules = plan.certificate, plan.predicted, plan.rules
    kind = "least-squares" if is_static(plan.model) else "steady-state"
    lines = [
        (
            "Predicted error",
            f"{predicted.chosen:.4g}, against {predicted.full:.4g} with all: ×{predicted.ratio:.3g}",
        ),
        ("", f"({kind} RMS of {plan.objective_text}{_in_unit(plan)})"),
    ]
    if isinstance(plan.model, Scheduled):
        lines.append(("", f"over {plan.model.schedule_text}"))
    if plan.bound_text:
        lines.append(("", plan.bound_text))
    if plan.objective.kind == "sensors" and predicted.unchosen is not None:
        scale = ", normalised" if plan.objective.normalise else ""
        lines.append(
            ("Unchosen sensors", f"{predicted.unchosen:.4g} RMS between estimate and reading{scale}")
        )
    if plan.worst_text and not plan.actuators:
        lines.append(("Worst sensor", plan.worst_text))
    if np.isfinite(limits := plan.limits.states).any():
        at = int((np.where(np.isfinite(limits), predicted.chosen_std, 0) / limits).argmax())
        state = f"{plan.model.states[at]!r}: {predicted.chosen_std[at]:.4g}, with a limit of {limits[at]:g}"
        lines.append(("Worst state", state))
    asked = "" if plan.goal.epsilon is None else f" (asked for {plan.goal.epsilon:g})"
    aside = " (min-error does not aim at it)" if plan.method == "min-error" else ""
    steps = count_text(certificate.horizon, "step")
    lines.append(("Realised ε", f"{certificate.epsilon:.3g}{asked} over {steps}{aside}"))
    if certificate.rank < plan.model.n:
        lines.append(
            ("Observable", f"{certificate.rank} of {plan.model.n} dimensions in that time; ε covers those")
        )
    if rules.survive:
        error = "unbounded" if predicted.after_loss is None else f"{predicted.after_loss:.4g}"
        epsilon = certificate.epsilon_after_loss
        lines.append(("Worst loss", f"error {error}" + ("" if epsilon is None else f", ε {epsilon:.3g}")))
    if rules.costs is not None:
        lines.append(("Cost", f"{rules.cost(plan.indices):,.10g} of {sum(rules.costs):,.10g} for all"))
    if plan.samples is not None:
        lines.append(("Draws", f"{plan.samples:,}, with {plan.expected_distinct:,.1f} distinct expected"))
    if (figures := _least_squares(plan)) is not None:
        lines.append(
            ("Least squares", f"{figures['error']:.4g} RMS in the first state, bound {figures['bound']:.4g}")
        )
    return lines


def _in_unit(plan: Plan) -> str:
    return f", in {plan.unit}" if plan.unit and plan.unit.isprintable() else ""


def _rotation_table(plan: Plan) -> list[str]:
    predicted, gain, extra = plan.predicted, plan.rotation_gain, plan.goal.rotating or 0
    alone, fixed = predicted.without_rotation, predicted.all_fixed
    if alone is None or fixed is None or gain is None:
        return []
    visited = count_text(len({name for turn in plan.rotation for name in turn}), "sensor")
    lines = [
        f"The rotation visits {visited} in a cycle of {count_text(len(plan.rotation), 'step')}. "
        f"Predicted error{' of the readings not heard' if plan.by_readings else ''}:"
    ]
    rows: dict[str, Predicted | Alternative] = {f"{other.sensors:,} fixed": other for other in (alone, fixed)}
    rows[f"{alone.sensors:,} fixed + {extra:,} rotating"] = predicted
    lines += [f"  {label:<26}{plan.error_of(errors):.4g}" for label, errors in rows.items()]
    if gain > 0:
        return [*lines, f"Rotating is better, by {gain:.1%}, and checks each of those sensors in turn.", ""]
    lost = "checks no sensor in turn" + ", and the model learns less" * plan.model.learns
    verdict = f"Fixed is better, by {-gain:.1%}: --budget {fixed.sensors} gives that, but {lost}."
    return [*lines, verdict, ""]


def _trade_off(plan: Plan, offers: Sequence["Offer"]) -> list[str]:
    if not offers:
        return []
    usual = min(offers, key=lambda offer: abs(math.log(offer.sensors / math.sqrt(plan.model.m))))
    by_sensors = plan.objective.kind == "sensors"
    rows = [("sensors", "RMS error", "worst sensor" if by_sensors else "worst state")]
    rows += [(f"{offer.sensors:,}", f"{offer.error:.3g}", f"{offer.worst:.3g}") for offer in offers]
    if not plan.one_scale:  # no one limit suits all
        rows = [(count, error, "") for count, error, _ in rows]
        advice = f"--budget {usual.sensors} --normalise, or limits in a tolerance column of --rules"
    else:
        step = 10 ** (math.floor(math.log10(usual.worst or 1.0)) - 1)
        limit = math.ceil(usual.worst / step) * step
        advice = f"--budget {usual.sensors}, or the most error that you accept, as in --max-error {limit:.3g}"
    return [
        "No goal was given, so this plan keeps ε within 0.5, which says little of the error.",
        f"Sets chosen for their error give about this{_in_unit(plan)}:",
        *(f"  {count:>7}{error:>13}{worst:>16}".rstrip() for count, error, worst in rows),
        f"Give a count, as in {advice}.",
        "",
    ]


def _remarks(plan: Plan, *, advised: bool) -> list[str]:
    remarks = []
    arriving, due = heard_shares(plan.model)
    if patchy := [sensor.name for sensor in plan.sensors if arriving[sensor.index] * due[sensor.index] < 1]:
        remarks.append(f"The errors allow for gaps and slow reports in {listing(patchy, 4)}.")
    if slow := sorted(
        {name for turn in plan.rotation for name in turn if due[plan.model.sensor_index[name]] < 1}
    ):
        remarks.append(f"The turns of {listing(slow, 4)} last until a report is due, for one reading each.")
    if plan.goal.readings and not plan.rotation and len(plan.sensors) < plan.model.m:
        remarks.append("No reading rotates, since fixed sensors do best here.")
    whole = len(plan.sensors) < min(plan.goal.budget or 0, plan.model.m - len(plan.rules.forbidden))
    if plan.rules.spacing and whole:
        remarks.append(f"--spacing leaves no room for more than these {len(plan.sensors)}.")
    elif plan.rules.groups and whole and not (plan.goal.readings and plan.rotation):
        remarks.append(
            f"Devices and groups come whole, so {len(plan.sensors)} of the {plan.goal.budget} are used."
        )
    if plan.goal.within_limits and len(plan.sensors) == plan.model.m > 1:
        remarks.append("The limit is too tight to leave any sensor out. Try a larger one, or --budget.")
    wanted = plan.goal.epsilon
    if wanted is not None and plan.certificate.epsilon > wanted:
        promised = plan.method == "spectral" and plan.goal.delta and not plan.unweighted
        why = "This draw was unlucky" if promised else "This method does not promise it"
        remarks.append(f"The realised ε misses the request. {why}; certified always meets it.")
    if plan.method != "min-error" and plan.predicted.ratio > _LARGE_RATIO and not (plan.actuators or advised):
        remarks.append("A small ε is not a small error. To limit the error, give --max-error or --budget.")
    return remarks
