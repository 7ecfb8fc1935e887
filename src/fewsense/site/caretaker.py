"""Looks after a site: keeps its runtime, recorder, fitter and page going, as the folder's files say."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fewsense.errors import FewsenseError
from fewsense.monitoring.server import WebServer
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.finding import Cause
from fewsense.runtime.core.verdict.alarms import Kind
from fewsense.runtime.event import Event
from fewsense.runtime.host import cancel_all
from fewsense.runtime.service import Service
from fewsense.runtime.supervisor import Supervisor
from fewsense.runtime.watching.journal import Journal
from fewsense.runtime.watching.monitor import Monitor
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.site.changes import TEMPLATE, Changes
from fewsense.site.fitter import Fitter
from fewsense.site.folder import Folder, Goal
from fewsense.site.naming import free_name
from fewsense.site.recording import Recording
from fewsense.site.relay import Relay
from fewsense.site.stand_in import StandIn
from fewsense.site.state import State
from fewsense.site.view import progress_view, waiting_view
from fewsense.storage import unless_unwritable
from fewsense.text import listing

_TICK_SECONDS = 0.25
_WORN_OUT = (Kind.MODEL_MISMATCH, Kind.ERROR_ABOVE_PLAN)


class Caretaker:
    def __init__(
        self, path: Path, filters: Sequence[str], goal: Goal, flags: dict[str, Any], http: str, log_bytes: int
    ) -> None:
        """`flags` are configuration keys, which override the folder's own. `http` serves if neither says."""
        self._folder, self._flags = Folder(path), flags
        self._lock = self._folder.claim()
        self._state = state = State(self._folder, goal)
        self._own = self._folder.settings().replace(**flags)
        self._recording = Recording(state, filters, log_bytes, self.emit)
        self._fitter = Fitter(state, self.emit)
        self._monitor, self._journal, self._relay = Monitor(), Journal(), Relay()
        self._server = WebServer(self._monitor, self._own.http or http, self, settings=self._own)
        self._host: Service | StandIn | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._stop = asyncio.Event()
        self._stamps: tuple[int, ...] = ()
        self._mapped = 0
        self.view: dict[str, Any] = {}
        """For the page. Replaced, never changed, so its thread may read it."""
        self._show()

    def stop(self) -> None:
        self._stop.set()

    def reload(self) -> None:
        self._mapped = -1

    def emit(self, event: Event) -> None:
        if isinstance(self._host, Service):
            self._host.emit(event)
        else:
            self._journal.write(event)

    async def run(self) -> None:
        with self._lock, threadpool_limits(1, user_api="blas"):
            if not self._folder.changes.exists():
                with unless_unwritable():  # the recorder tells of that
                    self._folder.changes.write_text(TEMPLATE, encoding="utf-8")
            async with self._server.running(), Supervisor().running():
                self._tasks["care"] = asyncio.create_task(self._care(), name="care")
                try:
                    while not self._stop.is_set():
                        for task in filter(asyncio.Task.done, list(self._tasks.values())):
                            task.result()
                        self._show()
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(self._stop.wait(), _TICK_SECONDS)
                finally:
                    await cancel_all(self._tasks["care"])
                    await self._fitter.end()
                    await self._end_host()
                    await self._recording.end()

    async def _care(self) -> None:
        state, recording = self._state, self._recording
        if "name" not in self._own.model_fields_set and state.progress.name is None:
            state.progress.name = await free_name(self._own, self._folder.name, self.emit)
            self._save_progress()
        recording.start(self._to_record())  # it knows the earlier runs' sensors, even if it has nothing to do
        while True:
            try:
                await self._follow_the_files()
                self._learn_from_the_runtime()
            except (FewsenseError, OSError) as error:
                if self._host is None:
                    raise
                self.emit(Event("site", f"Going on as before: {error}"))
            if (host := self._host) and host.online.is_set() and host.settings.protects:
                dt = state.plan.model.dt if state.plan else recording.step
                unmodelled = state.unmodelled() if recording.recorder else {}
                self._relay.tick(host.outputs, host.settings, unmodelled, dt or 0.0)
            if not recording.problem:
                self._fitter.tick()
            await asyncio.sleep(_TICK_SECONDS)
            await recording.tick(self._to_record, self._relay.heard_at)

    def _settings(self) -> Settings:
        """What `start` does differently from `run`, unless the user says otherwise."""
        own, state = self._own, self._state
        usual: dict[str, Any] = {"name": state.progress.name, "protect": True, "state": self._folder.path}
        usual |= {"skip_unknown": True, "shadow": None if state.is_narrow else "off"}
        settings = own.replace(
            **{key: value for key, value in usual.items() if key not in own.model_fields_set}
        )
        if state.plan is None:
            return settings
        return state.changes.applied_to(settings, state.plan.model.sensors, (s.name for s in state.sensors))

    def _to_record(self) -> Settings:
        return self._own.replace(name=self._settings().name)

    async def _follow_the_files(self) -> None:
        """Whoever changed them: the recorder, a fit or the user."""
        folder, state = self._folder, self._state
        if (stamps := folder.stamps()) == self._stamps and self._mapped == len(state.sensors):
            return
        before, self._stamps, self._mapped = self._stamps, stamps, len(state.sensors)
        if recorder := self._recording.recorder:
            tables = recorder.survey.tables()
            with unless_unwritable():
                folder.map_newcomers({name: tables[name] for name in tables if not state.is_modelled(name)})
        self._own, earlier = folder.settings().replace(**self._flags), state.changes
        state.changes, kept = Changes.load(folder.changes), state.plan
        if state.changes != earlier and state.plan:
            self._recording.look_now()
            if unknown := state.unheard_names():
                news = f"{folder.changes}: no sensor called {listing(unknown)} has been heard yet."
                self.emit(Event("site", news))
        if stamps[-1:] != before[-1:]:
            self._fitter.plan_changed()
            if before and stamps[-1]:
                state.plan = await asyncio.to_thread(load_plan, folder.plan)
        try:
            await self._serve()
        except FewsenseError:
            state.plan = kept
            raise

    async def _serve(self) -> None:
        plan, settings, host = self._state.plan, self._settings(), self._host
        if isinstance(host, Service) and plan and plan.model.dt == host.plan.model.dt:
            if plan is not host.plan or _differ(settings, host.settings, plan, self._folder.is_edited()):
                host.switch_plan(plan, settings)
        elif plan or host is None:
            new = Service(plan, settings, [self._monitor]) if plan else StandIn(settings, self.emit)
            if plan:
                new.outputs.beside = host.outputs.beside if host else {}
            await self._end_host()
            self._host, self._tasks["host"] = new, asyncio.create_task(new.run(), name="host")

    async def _end_host(self) -> None:
        if self._host:
            self._host.stop()
            await asyncio.shield(self._tasks["host"])

    def _learn_from_the_runtime(self) -> None:
        if not isinstance(host := self._host, Service):
            return
        self._state.is_worn_out = any(kind in host.judge.board.active for kind in _WORN_OUT)
        names, out = host.plan.model.sensors, host.engine.standings.out
        stuck = {names[sensor]: each.since for sensor, each in out.items() if each.cause is Cause.FROZEN}
        if self._state.progress.note_frozen(stuck, time.time()):
            self._save_progress()

    def _save_progress(self) -> None:
        with unless_unwritable():
            self._folder.save_progress(self._state.progress)

    def _show(self) -> None:
        host = self._host
        self.view = {
            "name": host.settings.name if host else "",
            "connected": bool(host and host.link.connected),
            "modelled": isinstance(host, Service),
            **progress_view(self._state, self._recording, self._fitter),
            "waiting": waiting_view(self._state, self._own.labels, self._relay.heard_at),
        }


def _differ(new: Settings, old: Settings, plan: Plan, is_edited: bool) -> bool:
    """The tables of sensors that the model lacks are no reason to disturb the runtime.

    Nor is the recorder's view of who reports on change, which can waver. That waits for the next plan.
    """
    mapping, wavering = {"sensors", "defaults"}, set() if is_edited else {"on_change", "availability_topic"}
    return new.model_dump(exclude=mapping) != old.model_dump(exclude=mapping) or any(
        new.source(name).model_dump(exclude=wavering) != old.source(name).model_dump(exclude=wavering)
        for name in plan.model.sensors
    )
