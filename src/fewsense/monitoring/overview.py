"""What the dashboard shows at a glance."""

import secrets
from typing import Any

import numpy as np

from fewsense.monitoring.field_map import FieldMap, PointMap
from fewsense.monitoring.sensor_table import Role, roles_of
from fewsense.runtime.watching.history import STEPS_SHOWN
from fewsense.runtime.watching.monitor import Monitor, judge
from fewsense.version import __version__

_EVENTS_SHOWN = 40


def learning_of(monitor: Monitor) -> dict[str, Any] | None:
    """What has been learnt since the fit. None if nothing is."""
    if (learning := monitor.learning) is None or not (learning.learner or learning.promise):
        return None
    learner, model = learning.learner, monitor.model
    return {
        "updates": learner and learner.updates,
        "moved": learner and learner.creep.moved,
        "crept": [
            {
                "name": model.sensors[at],
                "label": monitor.labels[at],
                "amount": amount,
                "unit": monitor.unit_of(at),
            }
            for at, amount in (learner.creep.crept if learner else {}).items()
        ],
        "over_plan": learning.promise and learning.promise.ratio,
    }


class Overview:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._points = monitor, PointMap.of(monitor.subject.plan)
        self._grid = None if self._points else FieldMap.of(monitor.model)
        # By this an open page tells that the runtime was restarted, perhaps with another model.
        self._run = secrets.token_hex(8)

    def site(self) -> dict[str, Any]:
        """What stays the same for a whole run."""
        monitor, model = self._monitor, self._monitor.model
        unchosen = np.setdiff1d(np.arange(model.m), monitor.subject.plan.indices)
        return {
            "run": self._run,
            "version": __version__,
            "name": monitor.settings.name,
            "estimator": monitor.settings.estimator,
            "shadow": monitor.settings.shadow,
            "dt": model.dt,
            "states": model.states,
            "sensors": model.m,
            "first_sensor": int(unchosen[len(unchosen) * 3 // 10]) if len(unchosen) else 0,
            "map": self._grid and self._grid.sensors,
            "points": self._points and self._points.points,
            "standardised": bool(self._points and self._points.standardised),
            "rotating": len({name for turn in monitor.subject.plan.rotation for name in turn}),
        }

    def now(self) -> dict[str, Any]:
        monitor, vitals, traffic = self._monitor, self._monitor.vitals, self._monitor.vitals.traffic
        errors = {which: monitor.history.true_error(which, STEPS_SHOWN) for which in ("main", "shadow")}
        return {
            "run": self._run,
            "verdict": judge(monitor)._asdict(),
            "alarms": [
                {"name": a.name, "kind": a.kind, "evidence": a.evidence, "advice": a.advice, "since": a.since}
                for a in monitor.board.active.values()
            ],
            "steps": sum(monitor.steps.values()),
            "used": len(set(vitals.listening).difference(vitals.lost, vitals.unheard)),
            "spares": len(vitals.standing_in),
            "unheard": len(vitals.unheard),
            "evidence": {"age": monitor.evidence_age, "current": monitor.evidence_is_current},
            "lost": len(vitals.lost),
            "stand_alone": vitals.ledger is None,
            "traffic": {
                "saving": traffic.net_saving,
                "main": traffic.main_messages,
                "shadow": traffic.shadow_messages,
                "subscriptions": traffic.subscription_packets,
                "all": traffic.messages_without_selection,
            },
            "latency": {"median": monitor.pace.latency(0.5), "p99": monitor.pace.latency(0.99)},
            "shadow": {
                "online": vitals.shadow_online,
                "listening": vitals.auditing,
                "audits": vitals.audits,
                "current": monitor.shadow_is_current,
            },
            "checks": {
                name: {"ratio": level.ratio, "raised": level.raised} for name, level in monitor.levels.items()
            },
            "gaps": list(monitor.history.gaps),
            "true_error": {which: error and error._asdict() for which, error in errors.items()},
            "events": [
                {"t": t, "kind": event.kind, "message": event.message, "warning": event.warning}
                for t, event in list(monitor.events)[: -_EVENTS_SHOWN - 1 : -1]
            ],
            "map": self._field(),
            "learning": learning_of(monitor),
        }

    def _field(self) -> dict[str, Any] | None:
        if (drawn := self._points or self._grid) is None or (step := self._monitor.latest) is None:
            return None
        roles = roles_of(self._monitor)
        marks = {str(sensor): Role(roles[sensor]).name for sensor in np.flatnonzero(roles < Role.virtual)}
        return {"values": drawn.values(step).astype(np.float32), "marks": marks}
