"""Which alarms the findings call for."""

from collections.abc import Iterator, Mapping

from fewsense.runtime.core.diagnosis.findings import Diagnosis
from fewsense.runtime.core.diagnosis.suspects import MOST_NAMED
from fewsense.runtime.core.verdict.alarms import Alarm, Board, Kind
from fewsense.runtime.core.verdict.vitals import Vitals

_TOO_MANY_FAULTS = 4
_MISMATCHES = {
    "shadow_residuals": "The sensors disagree with each other",
    "shadow_innovations": "The sensors stray from their forecasts",
    "virtual_sensors": "Virtual sensors miss the real ones",
    "rotation": "The rotating sensors miss their virtual values",
    "innovations": "The chosen sensors stray from their forecasts",
    "residuals": "The chosen sensors disagree with each other",
}


def estimate_alarms(diagnosis: Diagnosis, board: Board) -> Iterator[Alarm]:
    raised = {name: gauge.ratio for name, gauge in diagnosis.gauges.items() if gauge.raised}
    if gap := raised.pop("gap", None):
        evidence = f"The estimate is {gap:.1f} times as far from the shadow's as expected."
        yield Alarm(Kind.ESTIMATE_DIVERGING, evidence)
    if raised:
        worst = max(raised, key=raised.__getitem__)
        evidence = f"{_MISMATCHES[worst]} by {raised[worst]:.1f} times what the model predicts."
        suspects = diagnosis.main.suspects
        if suspects and (tied := [repr(diagnosis.model.sensors[sensor]) for sensor in suspects.tied]):
            evidence += f" A bias on {' or '.join(tied)} would explain that too."
        yield Alarm(Kind.MODEL_MISMATCH, evidence)
    elif (faulty := len(diagnosis.faulty)) >= _TOO_MANY_FAULTS - (Kind.MODEL_MISMATCH in board.active):
        yield Alarm(Kind.MODEL_MISMATCH, f"{faulty} sensors read wrong at once, which points to the model.")


def faulty_alarms(diagnosis: Diagnosis, vitals: Vitals, board: Board) -> Iterator[Alarm]:
    evidence = {
        sensor: "is rejected step after step as an outlier"
        for sensor, cause in vitals.lost.items()
        if cause == "rejected"
    }
    for sensor, fault in diagnosis.faulty.items():
        if fault.frozen_at is not None or sensor not in evidence:
            evidence[sensor] = fault.describe(diagnosis.model.variances[sensor] ** 0.5)
    return _sensor_alarms(Kind.SENSOR_FAULTY, evidence, diagnosis.model.sensors, board)


def silent_alarms(diagnosis: Diagnosis, vitals: Vitals, board: Board, *, all_silent: bool) -> Iterator[Alarm]:
    names = diagnosis.model.sensors
    silent = [sensor for sensor, cause in vitals.lost.items() if cause == "silent"]
    # One that was never heard may only be slow, so it gets its spare well before its alarm.
    silent = [
        sensor for sensor in silent if sensor not in vitals.unheard or diagnosis.is_long_overdue(sensor)
    ]
    if vitals.ledger is None:  # a stand-alone shadow is told that a sensor is lost, but not why
        silent = [sensor for sensor in silent if sensor not in diagnosis.faulty]
    if len(silent) > 1 and all_silent:
        known = [sensor for sensor in silent if f"{Kind.SENSOR_SILENT}:{names[sensor]}" in board.active]
        if len(known) < len(silent):
            yield Alarm(Kind.SENSOR_SILENT, "None of the chosen sensors is reporting.")
        silent = known
    evidence = dict.fromkeys(silent, "is silent, or keeps falling silent")
    yield from _sensor_alarms(Kind.SENSOR_SILENT, evidence, names, board)


def _sensor_alarms(
    kind: Kind, evidence: Mapping[int, str], names: tuple[str, ...], board: Board
) -> Iterator[Alarm]:
    # Those already on the board keep their places, so that a long list does not churn.
    for sensor in sorted(evidence, key=lambda s: f"{kind}:{names[s]}" not in board.active)[:MOST_NAMED]:
        yield Alarm(kind, f"Sensor {names[sensor]!r} {evidence[sensor]}.", names[sensor])
