"""The live service: the core, fed by the chosen sensors' topics, with its failover and checkpoints."""

import asyncio
import contextlib
import math
from collections.abc import Coroutine, Iterable, Sequence
from dataclasses import replace
from typing import Any

from fewsense.readings.reasons import Reason
from fewsense.runtime.checkpoint import CheckpointFile
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.driver import Driver
from fewsense.runtime.event import Event
from fewsense.runtime.host import Host
from fewsense.runtime.mqtt.pump import Lull, Pump
from fewsense.runtime.outputs.outputs import Outputs
from fewsense.runtime.subscriptions import Subscriptions
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan
from fewsense.text import listing

_CHECKPOINT_SECONDS = 2.0
# Most readings cannot complete a step. The engine is left alone for those, but for no longer than this.
_CALM_SECONDS = 0.5
# With long steps, the log says this soon which sensors have been heard.
_ROLL_CALL_SECONDS = 60.0


class Service(Host):
    def __init__(self, plan: Plan, settings: Settings, observers: Iterable[Observer] = ()) -> None:
        self._driver = Driver(plan, settings, self.vitals)
        super().__init__(plan, settings, observers, "main", Topics(settings.name).status, self._driver.routes)
        self._cover_needed, self._stepped = asyncio.Event(), asyncio.Event()
        self.outputs = Outputs(self.link, plan, settings)
        self._subscriptions = Subscriptions(self.link, self._driver)
        self._started, self._steps, self._announced_on = False, 0, 0
        self._calm_from = self._calm_until = -math.inf
        self._pump: Pump | None = None
        self._take_up_core()
        self.shadow = self._new_shadow()
        self.link.on_shed = lambda topic: self._router.refuse(topic, Reason.SHED)
        self._subscribe()

    def switch_plan(self, plan: Plan, settings: Settings | None = None) -> None:
        """Go on with another plan, and other settings if given, from the same state and with no step missed.

        The model may differ in all but its step. If anything is wrong, nothing changes.
        """
        driver = self._driver
        renewed = driver.reload(plan, settings, self.link.now())
        self.plan, self.settings, self.routes = driver.plan, driver.settings, driver.routes
        if renewed:
            self._take_up_core()
            self._replace_shadow()
            self._subscribe()
            self.judge.review()
            for observer in self._observers if self._pump else ():
                observer.attach(self)
        self.outputs.serve(plan, self.settings)
        self.outputs.announce()
        self._cover_needed.set()
        self._tell_news()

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

    def _take_up_core(self) -> None:
        driver, model, settings = self._driver, self.plan.model, self.settings
        self.core, self.engine, self.judge, self._router = (
            driver.core,
            driver.engine,
            driver.judge,
            driver.router,
        )
        self._router.speak_through(self.emit, lambda topic, payload: self.link.publish(topic, payload, qos=0))
        self._file = settings.state and CheckpointFile(settings.state, settings.name, model, settings.clock)

    def _work(self) -> Sequence[Coroutine[Any, Any, None]]:
        self._warn_of_settings()
        self._pump = Pump(
            self.link, self._router.deliver, self._advance, self._lull, self._subscriptions.deliver_all
        )
        self._subscribe()
        work = [self._pump.run(), self._keep_covered(), self._call_the_roll(), self._sweep()]
        if self._file:
            checkpoint, event = self._file.load()
            if checkpoint:
                self._driver.resume(checkpoint)
                if (protected := self.outputs.protected) and checkpoint.core:
                    protected.restore(checkpoint.core.get("protected", {}))
                self._cover_needed.set()
            if event:
                self.emit(event)
            work.append(self._keep_saved())
        return work

    def _warn_of_settings(self) -> None:
        model, settings = self.plan.model, self.settings
        if settings.estimator == "rls" and settings.forgetting == 1 and model.Q.any():
            why = "Least squares that never forgets stops following a plant with process noise."
            self.emit(Event("settings", f"{why} Set --forgetting below 1, or use the Kalman filter."))

    def _advance(self, now: float) -> float:
        engine = self.engine
        # The first step waits for the broker, so that the prior is not spent on steps that nobody hears.
        if not self._started:
            return math.inf
        if not (engine.stirred or engine.events) and self._calm_from <= now < self._calm_until:
            return self._calm_until
        for step in self.core.advance(now):
            self.outputs.estimate(step)
            self._steps += 1
            self._stepped.set()
            latency = max(0.0, self.link.now() - step.ready_at)
            self.outputs.sensors(step, engine)
            self._pass_on(step, latency)
            if self.core.failover.need():
                self._cover_needed.set()
            if engine is not self.engine:  # an observer has switched the plan
                break
        self._tell_news()
        turn_at = self._subscriptions.keep_up(now)
        self._calm_from, self._calm_until = now, min(self.engine.deadline, turn_at, now + _CALM_SECONDS)
        return self._calm_until

    def _lull(self) -> Lull | None:
        return Lull.in_burst(self.engine.lacking * self._router.topics_per_sensor, self.plan.model.dt)

    def _found(self, finding: Study) -> None:
        self.core.take(finding)
        if self.core.failover.need():
            self._cover_needed.set()
        super()._found(finding)

    def _subscribe(self) -> None:
        self._subscriptions.keep_up(self.link.now())
        if self.shadow:
            self.shadow.follow(self.engine.members)

    def _link_changed(self) -> None:
        link = self.link
        self._driver.set_connected(link.connected)
        if link.ready:
            self._subscriptions.acknowledged(link.now())
            self._router.subscribed(link.now())
            if self._announced_on == link.connections:  # only a turn or a spare
                return self._publish_status()
            self._started, self._announced_on = True, link.connections
            self.outputs.announce()
        return super()._link_changed()

    async def _keep_covered(self) -> None:
        while True:
            await self._cover_needed.wait()
            self._cover_needed.clear()
            core = self.core
            if need := core.failover.need():
                unusable = {*core.engine.standings.faulty, *(self.shadow.shadow.lost if self.shadow else ())}
                cover = await asyncio.to_thread(core.failover.solve, need, unusable)
                if core is self.core:
                    core.cover(cover, self.link.now())
                    self._subscribe()
            assert self._pump is not None
            self._pump.turn()
            self.review()

    async def _sweep(self) -> None:
        await self.online.wait()
        await self.outputs.retained.sweep(self.settings)
        await asyncio.Future()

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
            file, state = self._file, (self.engine.belief, self.engine.inputs_taken)
            if file and state != saved and (checkpoint := self._driver.checkpoint()):
                if protected := self.outputs.protected:
                    checkpoint = replace(
                        checkpoint, core={**(checkpoint.core or {}), "protected": protected.saved()}
                    )
                event = await asyncio.to_thread(file.save, checkpoint)
                saved = None if file.failing else state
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

    def _publish_status(self) -> None:
        super()._publish_status()
        if self._may_announce and self.link.ready:
            self.outputs.health(self.judge)

    def _status_fields(self) -> dict[str, Any]:
        names, engine = self.plan.model.sensors, self.engine
        return {
            "sensors": [names[sensor] for sensor in engine.members],
            "spares": [names[sensor] for sensor in self.judge.vitals.standing_in],
            "lost": [names[sensor] for sensor in sorted(engine.standings.lost)],
            "unheard": [names[sensor] for sensor in self.judge.vitals.unheard],
        }
