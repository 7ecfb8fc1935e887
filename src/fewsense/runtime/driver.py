"""The core as every driver runs it: `run` on a broker, `DryRun` on simulated time, and `replay` on a log.

Whatever must be the same in all three is here: what to listen to, a lost connection, a reload and a restart.
It does no I/O, and is told the time.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fewsense.errors import InputError
from fewsense.runtime.checkpoint import Checkpoint
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.outputs.virtual_sensors import VirtualSensors
from fewsense.runtime.routing.router import Router
from fewsense.selection.plans.plan import Plan

_NEED_A_RESTART = (
    "name", "broker", "mqtt", "limits", "clock", "max_wait", "lateness", "state", "http", "http_hosts",
    "http_token_file",
)  # fmt: skip


class Driver:
    _followed: tuple[list[int], frozenset[int]]
    """The members and the rotating sensors that the router follows."""

    def __init__(self, plan: Plan, settings: Settings, vitals: Callable[[], Vitals] | None = None) -> None:
        self.plan, self.settings, self._vitals = plan, settings, vitals
        self._drive(Core(plan, settings, vitals))

    @cached_property
    def routes(self) -> Routes:
        return Routes(self.plan.model, self.settings)

    @cached_property
    def router(self) -> Router:
        """Made when first needed, since a log has no topics."""
        self.engine.health.topics = self.routes.sensor_topics
        return Router(self.routes, self.engine)

    def listen(self, now: float, lead: float = 0.0) -> tuple[bool, float]:
        """Have the router follow the sensors in use, and rotating ones `lead` seconds before their turns.

        Returns whether its topics may have changed, and when they next will with no step closing.
        """
        engine = self.engine
        rotating, changes_at = engine.to_hear(now, lead)
        if (engine.members, rotating) == self._followed:
            return False, changes_at
        engine.health.forget(self._followed[1].difference(rotating, engine.members))
        self._followed = engine.members, rotating
        self.router.follow(sorted(rotating.union(engine.members)))
        return True, changes_at

    def set_connected(self, connected: bool) -> None:
        if connected != self.engine.health.connected:
            self.engine.health.set_connected(connected)
            if not connected:
                self.router.disconnected()

    def reload(self, plan: Plan, settings: Settings | None, now: float) -> bool:
        """Go on with another plan, and other settings if given, from the same state and with no step missed.

        The model may differ in all but its step. If anything is wrong, nothing changes. Says whether the core
        is a new one.
        """
        old = self.plan.model
        if plan.model.dt != old.dt:
            steps = f"{plan.model.dt:g} s, not {old.dt:g} s"
            raise InputError(f"the new plan's step is {steps}. Restart the runtime to change the step.")
        settings = settings or self.settings
        fixed = [key for key in _NEED_A_RESTART if getattr(settings, key) != getattr(self.settings, key)]
        settings = settings.model_copy(update={key: getattr(self.settings, key) for key in fixed})
        routes = Routes(plan.model, settings, self.routes)
        VirtualSensors(plan, settings)
        same_model = plan.model.fingerprint == old.fingerprint
        same_facts = _same(plan.model.facts.fields(), old.facts.fields()) and plan.model.learns == old.learns
        news = f"Switching to a plan of {len(plan.names)} sensors."
        same_settings = settings == self.settings and _stated(settings) == _stated(self.settings)
        if renewed := not (same_model and same_facts and same_settings):
            core = Core(plan, settings, self._vitals)
            carried = core.take_over(self.core, now)
            core.engine.events[:0] = self.engine.take_events()
            self.routes = routes
            self._drive(core)
            if same_model:
                news += " The new settings are in use."
            elif carried:
                news += " Its model is new, and the state is carried over through the sensors that both have."
            else:
                news += " Its model shares no sensor with the last, so it starts from its prior."
        else:
            self.core.switch_to(plan)
        self.plan, self.settings = plan, settings
        self.engine.events.append(Event("plan", news, warning=False))
        if fixed:
            message = f"Changes to {', '.join(fixed)} take effect only after a restart."
            self.engine.events.append(Event("plan", message))
        return renewed

    def checkpoint(self) -> Checkpoint | None:
        """None before the first step."""
        engine = self.engine
        if engine.next_step is None:
            return None
        return Checkpoint(engine.next_step, engine.belief, engine.clock.offset, self.core.saved())

    def resume(self, checkpoint: Checkpoint) -> None:
        """Before the first reading."""
        self.engine.resume(checkpoint.next_step, checkpoint.belief, checkpoint.offset)
        if checkpoint.core:
            self.core.restore(checkpoint.core)

    def _drive(self, core: Core) -> None:
        self.core, self.engine, self.judge, self.failover = core, core.engine, core.judge, core.failover
        self._followed = [], frozenset()
        vars(self).pop("router", None)


def _stated(settings: Settings) -> dict[str, Any]:
    """A key that is set to its default overrules a pattern and the model's facts, which `==` cannot see."""
    return settings.model_dump(include={"defaults", "sensors", "inputs"}, exclude_unset=True)


def _same(facts: Mapping[str, Any], others: Mapping[str, Any]) -> bool:
    return facts.keys() == others.keys() and all(np.array_equal(facts[key], others[key]) for key in facts)
