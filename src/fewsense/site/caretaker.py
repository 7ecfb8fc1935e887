"""Looks after a site: keeps the recorder, the runtime and the page going, and decides when to fit again."""

import asyncio
import contextlib
import math
import re
import sys
import time
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fewsense.errors import FewsenseError
from fewsense.monitoring.server import WebServer
from fewsense.recording.heard_sensor import HeardSensor
from fewsense.recording.recorder import ENOUGH_ROWS, Recorder
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.finding import Cause
from fewsense.runtime.core.verdict.alarms import Kind
from fewsense.runtime.event import Event
from fewsense.runtime.host import cancel_all
from fewsense.runtime.outputs.labels import labels_for
from fewsense.runtime.outputs.retained import look_up
from fewsense.runtime.service import Service
from fewsense.runtime.supervisor import Supervisor
from fewsense.runtime.watching.journal import Journal
from fewsense.runtime.watching.monitor import Monitor
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.site.changes import TEMPLATE, Changes
from fewsense.site.folder import Folder, Goal, Request, Result
from fewsense.site.relay import Relay
from fewsense.site.stand_in import StandIn
from fewsense.text import listing

FIRST_ROWS = 40
"""Twice what `fit` accepts, since a first model of less is soon in alarm."""
_TICK_SECONDS = 0.25
# Another fit is due when the log, or a waiting sensor's part of it, has grown by this factor; after a week;
# or, while the model is in alarm, on growth by the last of these.
_GROWTH, _LONGEST_APART_SECONDS, _GROWTH_IN_ALARM = 1.5, 7 * 86_400.0, 1.1
# Fitting gets no more than this share of the time.
_FITTING_SHARE = 0.5
# Once only a few sensors are heard, all are recorded for a look now and then, to find new devices.
_LOOK_STEPS, _STEPS_BETWEEN_LOOKS, _SECONDS_BETWEEN_LOOKS = 10, 500, 3600.0
_WORN_OUT = (Kind.MODEL_MISMATCH, Kind.ERROR_ABOVE_PLAN)
# The end of a spell that has not ended, since JSON has no infinity.
_OPEN = 1e18
_MOST_SHOWN, _MOST_FROZEN_SPELLS = 200, 1000


class Caretaker:
    def __init__(
        self, path: Path, filters: Sequence[str], goal: Goal, flags: dict[str, Any], http: str
    ) -> None:
        """`flags` are configuration keys, which override the folder's own. `http` serves if neither says."""
        self.folder, self._filters, self._goal, self._flags = Folder(path), filters, goal, flags
        self._lock = self.folder.claim()
        self.progress, self._changes = self.folder.load_progress(), Changes.load(self.folder.changes)
        self._own = self.folder.settings().replace(**flags)
        self._plan: Plan | None = load_plan(self.folder.plan) if self.folder.plan.exists() else None
        self._monitor, self._journal, self._relay = Monitor(), Journal(), Relay()
        self._server = WebServer(self._monitor, self._own.http or http, self, settings=self._own)
        self._host: Service | StandIn | None = None
        self._recorder: Recorder | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._stop = asyncio.Event()
        self._stamps: tuple[int, ...] = ()
        self._sensors: list[HeardSensor] = []
        self._mapped = self._rows = 0
        self._plan_digest = ""
        self._deleted: Plan | None = None
        self._rested_at = self._look_ends = self._next_look = 0.0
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
        if not self.folder.changes.exists():
            self.folder.changes.write_text(TEMPLATE, encoding="utf-8")
        with self._lock, threadpool_limits(1, user_api="blas"):
            async with self._server.running(), Supervisor().running():
                self._begin("care", self._care())
                try:
                    while not self._stop.is_set():
                        for task in filter(asyncio.Task.done, list(self._tasks.values())):
                            task.result()
                        self._show()
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(self._stop.wait(), _TICK_SECONDS)
                finally:
                    for name in ("care", "fit"):
                        if name in self._tasks:
                            await cancel_all(self._tasks[name])
                    await self._end_host()
                    await self._end_recorder()

    async def _care(self) -> None:
        await self._take_a_name()
        self._start_recorder()  # it knows the sensors of earlier runs, even if it then has nothing to do
        self._next_look = time.monotonic() + self._between_looks
        while True:
            if self._recorder:
                self._sensors, self._rows = self._recorder.survey.sensors, self._recorder.survey.rows
            try:
                await self._follow_the_files()
                self._note_frozen()
            except (FewsenseError, OSError) as error:
                if self._host is None:
                    raise
                self.emit(Event("site", f"Going on as before: {error}"))
            if (host := self._host) and host.online.is_set() and (settings := host.settings).protects:
                dt = self._plan.model.dt if self._plan else self._recorder and self._recorder.survey.step
                self._relay.tick(
                    host.outputs, settings, self._unmodelled() if self._recorder else {}, dt or 0.0
                )
            if not self._is_fitting and self._is_fit_due():
                self._begin("fit", self._fit())
            if (wanted := self._needs_recording()) and not self._recorder:
                self._start_recorder()
            elif not wanted:
                await self._end_recorder()
            await asyncio.sleep(_TICK_SECONDS)

    def _begin(self, name: str, work: Any) -> None:
        self._tasks[name] = asyncio.create_task(work, name=name)

    async def _take_a_name(self) -> None:
        """Two sites of one name would push each other off their broker."""
        if "name" not in self._own.model_fields_set and self.progress.name is None:
            unique = self._own.replace(name=f"new-{time.time_ns() % 10**9}")
            statuses = await look_up(unique, [Topics("+").status], self.emit)
            taken = {topic.split("/")[1] for topic, status in statuses.items() if b'"online"' in status}
            stem = re.sub(r"[^\w-]+", "-", self.folder.path.resolve().name).strip("-") or "site"
            names = (f"{stem}-{n}" if n > 1 else stem if n else "main" for n in count())
            self.progress.name = next(name for name in names if name not in taken)
            self.folder.save_progress(self.progress)
            if self.progress.name != "main":
                news = (
                    f"A site called 'main' is online on this broker, so this one is {self.progress.name!r}."
                )
                self.emit(Event("site", news, warning=False))

    def _settings(self) -> Settings:
        """What `start` does differently from `run`, unless the user says otherwise."""
        own, plan = self._own, self._plan
        usual: dict[str, Any] = {"name": self.progress.name, "protect": True, "state": self.folder.path}
        usual |= {"skip_unknown": True, "shadow": None if self._is_narrow else "off"}
        settings = own.replace(
            **{key: value for key, value in usual.items() if key not in own.model_fields_set}
        )
        heard = [sensor.name for sensor in self._sensors]
        return self._changes.applied_to(settings, plan.model.sensors, heard) if plan else settings

    # The recorder

    def _start_recorder(self) -> None:
        settings = self._own.replace(name=self._settings().name)
        self._recorder = Recorder(settings, self._filters, self.folder.log, self.folder.config, advises=False)
        self._begin("record", self._recorder.run())

    async def _end_recorder(self) -> None:
        if recorder := self._recorder:
            recorder.stop()
            await asyncio.shield(self._tasks["record"])
            self._recorder = None

    @property
    def _is_narrow(self) -> bool:
        """Whether the plan does without some sensors."""
        return self._plan is not None and len(self._plan.names) < self._plan.model.m

    @property
    def _between_looks(self) -> float:
        return max(
            _SECONDS_BETWEEN_LOOKS, _STEPS_BETWEEN_LOOKS * (self._plan.model.dt if self._plan else 0.0)
        )

    def _needs_recording(self) -> bool:
        if not (self._is_narrow and self._plan):
            return True
        now = time.monotonic()
        if now > self._next_look:
            self._look_ends, self._next_look = (
                now + _LOOK_STEPS * self._plan.model.dt,
                now + self._between_looks,
            )
        return now < self._look_ends or self._is_worn_out or bool(self._newcomers())

    @property
    def _is_worn_out(self) -> bool:
        return isinstance(self._host, Service) and any(
            kind in self._host.judge.board.active for kind in _WORN_OUT
        )

    def _unmodelled(self) -> dict[str, HeardSensor]:
        """By their first names."""
        changes, known = self._changes, self._plan.model.sensor_index if self._plan else {}
        named = {changes.history(s.name)[-1]: s for s in self._sensors if changes.latest(s.name) == s.name}
        return {name: s for name, s in named.items() if name not in known and not changes.is_retired(s.name)}

    def _newcomers(self) -> dict[str, HeardSensor]:
        """Those of them that are still heard, and have yet to be given a fair trial."""
        lately = time.time() - _LOOK_STEPS * (self._plan.model.dt if self._plan else math.inf)
        return {
            name: sensor
            for name, sensor in self._unmodelled().items()
            if self.progress.waiting.get(name, 0) < ENOUGH_ROWS
            and self._relay.heard_at.get(name, 0.0) > lately
        }

    # The runtime

    async def _follow_the_files(self) -> None:
        """Whoever changed them: the recorder, a fit or the user."""
        folder = self.folder
        if (stamps := folder.stamps()) == self._stamps and self._mapped == len(self._sensors):
            return
        before, self._stamps, self._mapped = self._stamps, stamps, len(self._sensors)
        if self._recorder:
            tables, known = (
                self._recorder.survey.tables(),
                self._plan.model.sensor_index if self._plan else {},
            )
            folder.map_newcomers({name: table for name, table in tables.items() if name not in known})
        self._own, changes = folder.settings().replace(**self._flags), Changes.load(folder.changes)
        if changes != self._changes and self._plan:
            self._next_look = 0.0
            if unknown := changes.unmatched(sensor.name for sensor in self._sensors):
                self.emit(
                    Event(
                        "site", f"{folder.changes}: no sensor called {listing(unknown)} has been heard yet."
                    )
                )
        self._changes, kept = changes, self._plan
        if stamps[-1:] != before[-1:] and self._is_users_plan():
            self.progress.outcome = (
                f"{folder.plan} is your own, so it is kept. Delete it to have `start` fit again."
            )
            self.emit(Event("fit", self.progress.outcome, warning=False))
        if before and stamps[-1] and stamps[-1] != before[-1]:
            self._plan = await asyncio.to_thread(load_plan, folder.plan)
        try:
            await self._serve()
        except FewsenseError:
            self._plan = kept
            raise

    def _is_users_plan(self) -> bool:
        self._plan_digest = self.folder.digest_of_plan()
        return self._plan_digest not in ("", *self.progress.own_plans)

    async def _serve(self) -> None:
        plan, settings, host = self._plan, self._settings(), self._host
        if isinstance(host, Service) and plan and plan.model.dt == host.plan.model.dt:
            if plan is not host.plan or _differ(settings, host.settings, plan):
                host.switch_plan(plan, settings)
        elif plan or host is None:
            new = Service(plan, settings, [self._monitor]) if plan else StandIn(settings, self.emit)
            if plan:
                new.outputs.beside = host.outputs.beside if host else {}
            await self._end_host()
            self._host = new
            self._begin("host", new.run())

    async def _end_host(self) -> None:
        if self._host:
            self._host.stop()
            await asyncio.shield(self._tasks["host"])

    def _note_frozen(self) -> None:
        """The log takes whatever comes, and a model must not learn that a stuck sensor is a steady one."""
        if not isinstance(host := self._host, Service):
            return
        names, spells, now = host.plan.model.sensors, self.progress.frozen, time.time()
        stuck = {
            names[s]: out.since for s, out in host.engine.standings.out.items() if out.cause is Cause.FROZEN
        }
        kept = [
            (name, since, until if name in stuck or until < _OPEN else now) for name, since, until in spells
        ]
        unended = {name for name, _, until in kept if until == _OPEN}
        kept += [(name, since, _OPEN) for name, since in stuck.items() if name not in unended]
        if kept != spells:
            self.progress.frozen = kept[-_MOST_FROZEN_SPELLS:]
            self.folder.save_progress(self.progress)

    # Fitting

    @property
    def _is_fitting(self) -> bool:
        return "fit" in self._tasks and not self._tasks["fit"].done()

    @property
    def _wishes(self) -> str:
        """A new name counts from when it has been heard."""
        unheard = self._changes.unmatched(sensor.name for sensor in self._sensors)
        return f"{self._goal} {self._changes} {unheard}"

    @property
    def _next_fit_rows(self) -> int:
        tried = self.progress.tried_at_rows
        rows = max(
            FIRST_ROWS, math.ceil(tried * (_GROWTH_IN_ALARM if self._is_worn_out else _GROWTH)), tried + 20
        )
        return min(rows, max(ENOUGH_ROWS, tried + 20)) if tried < ENOUGH_ROWS else rows

    def _is_fit_due(self) -> bool:
        progress = self.progress
        if len(self._sensors) < 2 or self._rows < FIRST_ROWS or time.monotonic() < self._rested_at:
            return False
        if self._plan_digest not in ("", *progress.own_plans):
            return False
        if self._plan and not self._plan_digest and self._plan is not self._deleted:
            self._deleted = self._plan
            return True
        if self._rows >= self._next_fit_rows or self._wishes != progress.tried_with:
            return True
        if time.time() > progress.tried_at + _LONGEST_APART_SECONDS and self._rows > progress.tried_at_rows:
            return True
        return any(
            sensor.readings >= max(FIRST_ROWS, _GROWTH * progress.waiting.get(name, 0))
            for name, sensor in self._unmodelled().items()
        )

    async def _fit(self) -> None:
        began, rows, wishes = time.time(), self._rows, self._wishes
        readings = {name: sensor.readings for name, sensor in self._unmodelled().items()}
        planned_with = self.progress.planned_with
        request = Request(
            folder=self.folder.path, goal=self._goal, progress=self.progress, forced=wishes != planned_with
        )
        result = await _in_another_process(request)
        if self._is_users_plan():
            return
        progress, earlier = result.progress, self.progress
        progress.frozen, progress.waiting = self.progress.frozen, readings
        progress.tried_at, progress.tried_at_rows, progress.tried_with = began, rows, wishes
        progress.planned_with = wishes if result.better else planned_with
        self._rested_at = time.monotonic() + (time.time() - began) * (1 / _FITTING_SHARE - 1)
        self.progress = progress
        self.emit(Event("fit", progress.outcome, warning=False))
        try:
            if result.better:
                progress.own_plans = earlier.own_plans = [
                    self._plan_digest,
                    self.folder.digest_of_plan(on_trial=True),
                ]
                self.folder.save_progress(earlier)
                self.folder.take_up_trial()
            self.folder.save_progress(progress)
        except OSError as error:
            self.emit(Event("fit", f"Cannot write to {self.folder.path}: {error.strerror}. Mend that."))

    def _show(self) -> None:
        progress, now, link = self.progress, time.time(), self._host and self._host.link
        waiting = list(self._unmodelled().items())[:_MOST_SHOWN]
        labels = labels_for(
            [*(self._plan.model.sensors[:_MOST_SHOWN] if self._plan else ()), *dict(waiting)],
            self._own.labels,
        )
        labels = labels[len(labels) - len(waiting) :]
        self.view = {
            "name": self._host.settings.name if self._host else "",
            "connected": bool(link and link.connected),
            "filters": list(self._filters),
            "modelled": isinstance(self._host, Service),
            "recording": self._recorder is not None,
            "fitting": self._is_fitting,
            "found": len(self._sensors),
            "rows": self._rows,
            "next_fit_rows": self._next_fit_rows,
            "step": self._recorder.survey.step if self._recorder else None,
            "narrows": self._goal.narrows and not self._is_narrow,
            **progress.model_dump(include={"models", "outcome", "long_enough", "offers", "offers_unit"}),
            "waiting": [
                {
                    "name": name, "label": label, "unit": sensor.unit, "reading": sensor.value,
                    "readings": sensor.readings, "age": now - self._relay.heard_at.get(name, math.nan),
                    "why": progress.left_out.get(name, ""),
                }
                for (name, sensor), label in zip(waiting, labels, strict=True)
            ],
        }  # fmt: skip


def _differ(new: Settings, old: Settings, plan: Plan) -> bool:
    """The tables of sensors that the model lacks are no reason to disturb the runtime."""
    mapping = {"sensors", "defaults"}
    return new.model_dump(exclude=mapping) != old.model_dump(exclude=mapping) or any(
        new.source(name) != old.source(name) for name in plan.model.sensors
    )


async def _in_another_process(request: Request) -> Result:
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",
        "-m",
        "fewsense.site.refit",
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        start_new_session=True,
    )
    assert child.stdin and child.stdout and child.stderr
    try:
        child.stdin.write(request.model_dump_json().encode() + b"\n")
        answer, complaint = await asyncio.gather(child.stdout.read(), child.stderr.read())
    finally:
        child.stdin.close()
        await child.wait()
    if answer.endswith(b"}\n"):
        return Result.model_validate_json(answer.splitlines()[-1])
    why = (complaint.decode(errors="replace").splitlines() or ["it was killed, perhaps for lack of memory"])[
        -1
    ]
    return Result(
        progress=request.progress.model_copy(
            update={"outcome": f"Fitting failed, and will be tried again: {why}"}
        )
    )
