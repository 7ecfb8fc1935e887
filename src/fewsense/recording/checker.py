"""`check` on a live connection."""

import asyncio
import time

from fewsense.errors import FewsenseError
from fewsense.recording.checkup import Checkup, Finding
from fewsense.recording.listening import listen, new_link
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.selection.plans.plan import Plan

_SHORTEST, _LONGEST = 10.0, 60.0
_READINGS_FOR_A_RATE, _SECONDS_FOR_A_RATE = 3, 2.0
_SECONDS_BEFORE_SCOUTING = 1.0
_POLL_SECONDS = 0.05


class Checker:
    def __init__(self, plan: Plan, settings: Settings, seconds: float | None = None) -> None:
        """With no `seconds` it listens for a few steps, or until each chosen sensor has shown its rate."""
        self.checkup = Checkup(plan, Routes(plan.model, settings))
        self.seconds = seconds or min(max(_SHORTEST, 3 * plan.model.dt), _LONGEST)
        self.findings: list[Finding] = []
        self.listened = 0.0
        self._may_stop_early = seconds is None
        self._settings, self._stop = settings, asyncio.Event()
        self.link = new_link(settings, "check")
        self.link.on_event = lambda event: self.checkup.events.append(event) if event.warning else None
        self.checkup.speak_through(lambda topic, payload: self.link.publish(topic, payload, qos=0))

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        self.link.want(self.checkup.router.topics)
        await listen({self.link: self.checkup.take}, self._wait(), self._stop, None, must_connect=True)
        self.findings = self.checkup.findings(self.listened)

    async def _wait(self) -> None:
        checkup, started = self.checkup, time.monotonic()
        while not self.link.ready:
            if time.monotonic() - started > max(self.seconds, _SHORTEST):
                raise FewsenseError(
                    f"{self.link.address} did not grant the subscriptions. Check its ACL and its limits."
                )
            await asyncio.sleep(_POLL_SECONDS)
        checkup.router.subscribed(time.time())
        started, scout = time.monotonic(), None
        try:
            while not self._has_heard_enough():
                await asyncio.sleep(_POLL_SECONDS)
                self.listened = time.monotonic() - started
                if (
                    scout is None
                    and self.listened > min(_SECONDS_BEFORE_SCOUTING, self.seconds / 4)
                    and not checkup.has_heard(1)
                ):
                    scout = asyncio.create_task(self._scout())
        finally:
            if scout:
                scout.cancel()
                await asyncio.wait([scout])

    def _has_heard_enough(self) -> bool:
        if self._may_stop_early and self.listened > _SECONDS_FOR_A_RATE:
            return self.listened >= self.seconds or self.checkup.has_heard(_READINGS_FOR_A_RATE)
        return self.listened >= self.seconds

    async def _scout(self) -> None:
        """See what else is published, on a connection of its own: some brokers drop one that asks for #."""
        link = new_link(self._settings, "scout")
        link.want(["#"])
        await listen({link: self.checkup.overhear}, asyncio.sleep(self.seconds), asyncio.Event(), None)
