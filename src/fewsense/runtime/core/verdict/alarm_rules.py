"""Which alarms the findings and the standings call for."""

from collections.abc import Iterator, Mapping, Sequence

from fewsense.models.model import Model
from fewsense.runtime.core.checks.bias_check import MOST_NAMED
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.verdict.alarms import Alarm, Board, Kind
from fewsense.runtime.core.verdict.standings import Standings

_KINDS = {
    Cause.DIVERGING: Kind.ESTIMATE_DIVERGING,
    Cause.MISMATCH: Kind.MODEL_MISMATCH,
    Cause.ABOVE_PLAN: Kind.ERROR_ABOVE_PLAN,
}
_BROKEN = "Recalibrate or replace it, or select again with it forbidden."


def site_alarms(findings: Sequence[Finding]) -> Iterator[Alarm]:
    for cause, kind in _KINDS.items():
        if firm := [finding.evidence for finding in findings if finding.firm and finding.cause is cause]:
            yield Alarm(kind, firm[0])


def faulty_alarms(model: Model, standings: Standings, board: Board, *, mismatch: bool) -> list[Alarm]:
    alarms = []
    for sensor, standing in standings.out.items():
        cause, fault, name = standing.cause, standing.fault, model.sensors[sensor]
        if (cause is Cause.SILENT and not fault) or (mismatch and cause.is_contradiction):
            continue
        if fault and cause is not Cause.IMPOSSIBLE:
            evidence = fault.describe(model.variances[sensor] ** 0.5)
        else:
            evidence = "is rejected step after step as an outlier"
        remedy = _BROKEN if cause in (Cause.FROZEN, Cause.IMPOSSIBLE) else ""
        alarms.append(Alarm(Kind.SENSOR_FAULTY, f"Sensor {name!r} {evidence}.", name, remedy=remedy))
    return _bounded(alarms, board.active)


def silent_alarms(names: list[str], board: Board, *, all_silent: bool) -> list[Alarm]:
    alarms = [
        Alarm(Kind.SENSOR_SILENT, f"Sensor {name!r} is silent, or keeps falling silent.", name)
        for name in names
    ]
    known = [alarm for alarm in alarms if alarm.name in board.active]
    if all_silent and len(alarms) > max(1, len(known)):
        return [Alarm(Kind.SENSOR_SILENT, "None of the chosen sensors is reporting."), *known]
    return _bounded(alarms, board.active)


def _bounded(alarms: list[Alarm], active: Mapping[str, Alarm]) -> list[Alarm]:
    # Those already on the board keep their places, so that a long list does not churn.
    return sorted(alarms, key=lambda alarm: alarm.name not in active)[:MOST_NAMED]
