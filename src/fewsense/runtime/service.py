"""The live service: the core, fed by the chosen sensors' topics, with its failover and checkpoints."""

import asyncio
import contextlib
import math
from collections.abc import Coroutine, Iterable, Sequence
from dataclasses import replace
from typing import Any

from fewsense.errors import InputError
from fewsense.readings.reasons import Reason
from fewsense.runtime.checkpoint import Checkpoint, CheckpointFile
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.diagnosis.shadow_check import Finding
from fewsense.runtime.core.shadow import forget_repeats
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.host import Host
from fewsense.runtime.mqtt.pump import Lull, Pump
from fewsense.runtime.outputs.outputs import Outputs
from fewsense.runtime.outputs.virtual_sensors import VirtualSensors
from fewsense.runtime.routing.router import Router
from fewsense.runtime.subscriptions import Subscriptions
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan
from fewsense.text import listing

_CHECKPOINT_SECONDS = 2.0
# Most readings cannot complete a step. The engine is left alone for those, but for no longer than this.
_CALM_SECONDS = 0.5
# With long steps, the log says this soon which sensors have been heard.
_ROLL_CALL_SECONDS = 60.0
_NEED_A_RESTART = ("name", "broker", "mqtt", "limits", "clock", "max_wait", "lateness", "http", "state")


class Service(Host):
    def __init__(self, plan: Plan, settings: Settings, observers: Iterable[Observer] = ()) -> None:
        super().__init__(plan, settings, observers, "main", Topics(settings.name).status)
        self._cover_needed, self._stepped = asyncio.Event(), asyncio.Event()
        self._outputs, self._subscriptions = Outputs(self.link, plan, settings), Subscriptions(self.link)
        self._started, self._steps, self._announced_on = False, 0, 0
        self._calm_from = self._calm_until = -math.inf
        self._pump: Pump | None = None
        self._drive(Core(plan, settings, self.vitals))
        self.shadow = self._new_shadow()
        self.link.on_shed = lambda topic: self._router.refuse(topic, Reason.SHED)
        self._subscribe()

    def switch_plan(self, plan: Plan, settings: Settings | None = None) -> None:
        """Go on with another plan, and other settings if given, from the same state and with no step missed.

        The model may differ in all but its step. If anything is wrong, nothing changes.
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
        same_facts = repr(plan.model.facts.fields()) == repr(old.facts.fields())
        news = f"Switching to a plan of {len(plan.names)} sensors."
        if plan.model.fingerprint == old.fingerprint and settings == self.settings and same_facts:
            self.plan = plan
            self.core.switch_to(plan)
        else:
            news += self._change_core(plan, settings, routes)
        self._outputs.serve(plan, settings)
        self._outputs.announce()
        self._cover_needed.set()
        self.emit(Event("plan", news, warning=False))
        if fixed:
            self.emit(Event("plan", f"Changes to {', '.join(fixed)} take effect only after a restart."))

    def summary(self) -> dict[str, Any]:
        """The run so far. received = fused + waiting + dropped."""
        vitals, totals = self.vitals(), self.engine.ledger.totals()
        return {
            "steps": self._steps,
            "received": totals.pop("received"),
            "fused": totals.pop("fused"),
            "waiting": vitals.waiting,
            "dropped": {reason: count for reason, count in totals.items() if count},
            "messages": vitals.traffic.main_messages,
            "shadow_messages": vitals.traffic.shadow_messages,
            "refused": vitals.refused,
            "net_saving": vitals.traffic.net_saving,
        }

    def _drive(self, core: Core) -> None:
        self.core, self.engine, self.judge, self._failover = core, core.engine, core.judge, core.failover
        self.engine.health.topics = self.routes.sensor_topics
        self._router = Router(self.routes, self.engine)
        self._router.speak_through(self.emit, lambda topic, payload: self.link.publish(topic, payload, qos=0))
        model, settings = self.plan.model, self.settings
        self._file = settings.state and CheckpointFile(settings.state, settings.name, model, settings.clock)

    def _change_core(self, plan: Plan, settings: Settings, routes: Routes) -> str:
        core, same_model = (
            Core(plan, settings, self.vitals),
            plan.model.fingerprint == self.plan.model.fingerprint,
        )
        self._tell_news()
        carried = core.take_over(self.core, self.link.now())
        self.plan, self.settings, self.routes = plan, settings, routes
        self._drive(core)
        self._replace_shadow()
        self._subscribe()
        self.judge.review()
        for observer in self._observers if self._pump else ():
            observer.attach(self)
        if same_model:
            return " The new settings are in use."
        if carried:
            return " Its model is new, and the state is carried over through the sensors that both have."
        return " Its model shares no sensor with the last, so it starts from its prior."

    def _work(self) -> Sequence[Coroutine[Any, Any, None]]:
        self._warn_of_settings()
        self._pump = Pump(
            self.link, self._router.deliver, self._advance, self._lull, self._subscriptions.deliver_all
        )
        self._subscribe()
        work = [self._pump.run(), self._keep_covered(), self._call_the_roll()]
        if self._file:
            checkpoint, event = self._file.load()
            if checkpoint:
                self.engine.resume(checkpoint.next_step, checkpoint.belief, checkpoint.offset)
            if event:
                self.emit(event)
            work.append(self._keep_saved())
        return work

    def _warn_of_settings(self) -> None:
        model, settings = self.plan.model, self.settings
        if settings.estimator == "rls" and settings.forgetting == 1 and model.Q.any():
            why = "Least squares that never forgets stops following a plant with process noise."
            self.emit(Event("settings", f"{why} Set --forgetting below 1, or use the Kalman filter."))
        if len(self.routes.input_topics) < model.p:
            message = "Inputs with no [inputs.NAME] table in the configuration are taken as zero."
            self.emit(Event("settings", message, warning=False))

    def _advance(self, now: float) -> float:
        engine = self.engine
        # The first step waits for the broker, so that the prior is not spent on steps that nobody hears.
        if not self._started:
            return math.inf
        if not (engine.stirred or engine.events) and self._calm_from <= now < self._calm_until:
            return self._calm_until
        for step in self.core.advance(now):
            self._outputs.estimate(step)
            self._steps += 1
            self._stepped.set()
            latency = max(0.0, self.link.now() - step.ready_at)
            self._outputs.virtual(step)
            self._pass_on(step, latency)
            if self._failover.need():
                self._cover_needed.set()
            if engine is not self.engine:  # an observer has switched the plan
                break
        self._tell_news()
        turn_at = self._subscriptions.keep_up(now) if engine.rotation else math.inf
        self._calm_from, self._calm_until = now, min(self.engine.deadline, turn_at, now + _CALM_SECONDS)
        return self._calm_until

    def _lull(self) -> Lull | None:
        return Lull.in_burst(self.engine.lacking * self._router.topics_per_sensor, self.plan.model.dt)

    def _found(self, finding: Finding) -> None:
        self.core.take(finding)
        if self._failover.need():
            self._cover_needed.set()
        super()._found(finding)

    def _subscribe(self) -> None:
        self._subscriptions.serve(self.engine, self._router)
        if self.shadow:
            self.shadow.follow(self.engine.members)

    def _link_changed(self) -> None:
        link = self.link
        if link.connected != self.engine.health.connected:
            self.engine.health.set_connected(link.connected)
            if not link.connected:
                self._router.disconnected()
                forget_repeats(self._router)
        if link.ready:
            self._subscriptions.acknowledged(link.now())
            self._router.subscribed(link.now())
            if self._announced_on == link.connections:  # only a turn or a spare
                return self._publish_status()
            self._started, self._announced_on = True, link.connections
            self._outputs.announce()
        return super()._link_changed()

    async def _keep_covered(self) -> None:
        while True:
            await self._cover_needed.wait()
            self._cover_needed.clear()
            core = self.core
            if need := core.failover.need():
                unusable = {*core.judge.diagnosis.faulty, *(self.shadow.shadow.lost if self.shadow else ())}
                cover = await asyncio.to_thread(core.failover.solve, need, unusable)
                if core is self.core:
                    core.cover(cover, self.link.now())
                    self._subscribe()
            assert self._pump is not None
            self._pump.turn()
            self.review()

    async def _call_the_roll(self) -> None:
        """Steps that last long would take hours to show a sensor that is never heard."""
        await self.online.wait()
        if self.plan.model.dt * self.settings.lost_after > 2 * _ROLL_CALL_SECONDS:
            await asyncio.sleep(_ROLL_CALL_SECONDS)
            unheard, total = self.engine.unheard(), len(self.engine.members)
            message = f"Heard {total - len(unheard):,} of {total:,} sensors in {_ROLL_CALL_SECONDS:g} s."
            if unheard:
                message += (
                    f" Nothing usable yet on {listing([self.routes.sensor_topics[s] for s in unheard])}."
                )
            self.emit(Event("roll_call", message, warning=False))
        await asyncio.Future()

    async def _keep_saved(self) -> None:
        saved = None

        async def save() -> None:
            nonlocal saved
            engine, file = self.engine, self._file
            if file and engine.next_step is not None and (belief := engine.belief) is not saved:
                event = await asyncio.to_thread(
                    file.save, Checkpoint(engine.next_step, belief, engine.clock.offset)
                )
                saved = None if file.failing else belief
                if event:
                    self.emit(event)

        try:
            while True:
                # A late reading changes the state with no new step, so silence is no reason to skip a look.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_CHECKPOINT_SECONDS):
                        await self._stepped.wait()
                self._stepped.clear()
                await save()
                await asyncio.sleep(_CHECKPOINT_SECONDS)
        finally:
            await save()

    def _own_vitals(self) -> Vitals:
        online = self.link.connected and self._announced_on == self.link.connections
        vitals = self.core.own_vitals(self._subscriptions.traffic(), online=online)
        return replace(
            vitals, unexpected=self._router.unexpected, refusal=self.link.problem, refused=self.link.refused
        )

    def _status_fields(self) -> dict[str, Any]:
        names, engine = self.plan.model.sensors, self.engine
        return {
            "sensors": [names[sensor] for sensor in engine.members],
            "spares": [names[sensor] for sensor in self.judge.vitals.standing_in],
            "lost": [names[sensor] for sensor in sorted(engine.health.lost)],
            "unheard": [names[sensor] for sensor in self.judge.vitals.unheard],
        }
