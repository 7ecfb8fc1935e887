"""The table of sensors, searched and paged here so that the browser never holds thousands of rows."""

import math
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from fewsense.arrays import Indices
from fewsense.models.model import Z95
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.watching.monitor import Monitor

PAGE_ROWS = 20


class Role(IntEnum):
    """In the order of the table: trouble first."""

    faulty = 0
    rejected = 1
    silent = 2
    spare = 3
    chosen = 4
    virtual = 5
    unheard = 6
    """A virtual sensor whose real one the shadow does not hear."""
    rotating = 7


def roles_of(monitor: Monitor) -> Indices:
    vitals = monitor.vitals
    roles = np.full(monitor.model.m, Role.virtual, dtype=np.intp)
    roles[[sensor for turn in monitor.subject.plan.turns for sensor in turn.tolist()]] = Role.rotating
    roles[[sensor for sensor, cause in vitals.shadow_lost.items() if cause == "silent"]] = Role.unheard
    roles[list(vitals.listening)] = Role.chosen
    roles[list(vitals.spares)] = Role.spare
    roles[list(monitor.faulty)] = Role.faulty
    for sensor, cause in vitals.lost.items():
        roles[sensor] = Role[cause]
    return roles


def count_roles(roles: Indices) -> dict[str, int]:
    return {
        role.name: int(count)
        for role, count in zip(Role, np.bincount(roles, minlength=len(Role)), strict=True)
    }


class SensorTable:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._last_search = "", np.arange(monitor.model.m)

    @cached_property
    def _folded_names(self) -> list[str]:
        return [
            f"{name}\n{label}".casefold()
            for name, label in zip(self._monitor.model.sensors, self._monitor.labels, strict=True)
        ]

    def page(self, search: str, role: str, page: int) -> dict[str, Any]:
        roles, found = roles_of(self._monitor), self._search(search.strip().casefold())
        counts = count_roles(roles[found])
        if role in Role.__members__:
            found = found[roles[found] == Role[role]]
        pages = max(1, math.ceil(len(found) / PAGE_ROWS))
        page = min(page, pages - 1)
        standings = self._monitor.standings
        sound = ~np.isin(found, [*standings.out, *standings.suspects])
        shown = found[np.lexsort((roles[found], sound))][page * PAGE_ROWS :][:PAGE_ROWS]
        rows = self._rows(shown, roles) if len(shown) else []
        return {"counts": counts, "found": len(found), "page": page, "pages": pages, "rows": rows}

    def _search(self, text: str) -> Indices:
        if text != self._last_search[0]:
            self._last_search = text, np.flatnonzero([text in name for name in self._folded_names])
        return self._last_search[1]

    def _rows(self, sensors: Indices, roles: Indices) -> list[dict[str, Any]]:
        monitor, step = self._monitor, self._monitor.latest
        estimates = bands = np.full(len(sensors), np.nan)
        if step is not None:
            rows = PredictedSensors(step.model or monitor.model, sensors)
            widths = step.widths.of(sensors, step.restlessness)
            estimates, bands = (
                rows.virtual(step)[0],
                Z95 * np.sqrt(rows.variances(step.estimate.spread)) * widths,
            )
        if monitor.protected:
            estimates, deviations = monitor.estimates(sensors)
            bands = Z95 * deviations
        counts, errors, predictions = monitor.virtual_sums(sensors)
        counts = np.where((counts > 0) & ~np.isin(sensors, monitor.vitals.listening), counts, np.nan)
        columns = {
            "estimate": estimates,
            "band": bands,
            "reading": monitor.readings[sensors],
            "age": monitor.now - monitor.read_at[sensors],
            "error": np.sqrt(errors / counts),
            "expected_error": np.sqrt(predictions / counts),
        }
        ledger = monitor.vitals.ledger
        drops = ledger.drops_by_sensor() if ledger else {}
        return [
            {
                "index": sensor,
                "name": monitor.model.sensors[sensor],
                "label": monitor.labels[sensor],
                "topic": monitor.subject.routes.sensor_topics[sensor],
                "unit": monitor.unit_of(sensor),
                "role": Role(roles[sensor]).name,
                "standing": monitor.standings.state(sensor).value,
                "cause": (out := monitor.standings.out.get(sensor)) and out.cause.value,
                "waiting": sensor in monitor.vitals.unheard,
                "received": ledger.received[sensor] if ledger else 0,
                "dropped": drops.get(sensor, {}),
                "innovation": monitor.innovation_of(sensor),
                **{key: float(column[at]) for key, column in columns.items()},
            }
            for at, sensor in enumerate(sensors.tolist())
        ]
