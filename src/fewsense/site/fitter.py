"""When to fit again, and taking up the result. A plan of the user's own is never replaced."""

import asyncio
import math
import sys
import time
from collections.abc import Callable

from fewsense.recording.recorder import ENOUGH_ROWS, FEWEST_ROWS
from fewsense.runtime.event import Event
from fewsense.runtime.host import cancel_all
from fewsense.selection.plans.plan import Plan
from fewsense.site.folder import Request, Result
from fewsense.site.state import State

FIRST_ROWS = 2 * FEWEST_ROWS
"""Twice what `fit` accepts, since a first model of less is soon in alarm."""
# Another fit is due when the log, or a waiting sensor's part of it, has grown by this factor; after a week;
# or, while the model is in alarm, on growth by the last of these.
_GROWTH, _LONGEST_APART_SECONDS, _GROWTH_IN_ALARM = 1.5, 7 * 86_400.0, 1.1
# Fitting gets no more than this share of the time.
_FITTING_SHARE = 0.5


class Fitter:
    def __init__(self, state: State, emit: Callable[[Event], None]) -> None:
        self._state, self._emit = state, emit
        self._task: asyncio.Task[None] | None = None
        self._plan_digest, self._rested_at = "", 0.0
        self._deleted: Plan | None = None

    @property
    def is_fitting(self) -> bool:
        return self._task is not None and not self._task.done()

    @property
    def next_rows(self) -> int:
        """The size of the log at which the next fit is due."""
        tried = self._state.progress.tried_at_rows
        growth, least = _GROWTH_IN_ALARM if self._state.is_worn_out else _GROWTH, tried + FEWEST_ROWS
        rows = max(FIRST_ROWS, math.ceil(tried * growth), least)
        return min(rows, max(ENOUGH_ROWS, least)) if tried < ENOUGH_ROWS else rows

    def tick(self) -> None:
        if self.is_fitting:
            return
        if self._task:
            self._task.result()
        self._task = asyncio.create_task(self._fit(), name="fit") if self._is_due() else None

    async def end(self) -> None:
        if self._task:
            await cancel_all(self._task)

    def plan_changed(self) -> None:
        """Call when the plan's file has been written or deleted."""
        if self._is_users_plan():
            path, progress = self._state.folder.plan, self._state.progress
            progress.outcome = f"{path} is your own, so it is kept. Delete it to have `start` fit again."
            self._emit(Event("fit", progress.outcome, warning=False))

    def _is_users_plan(self) -> bool:
        self._plan_digest = self._state.folder.digest_of_plan()
        return self._plan_digest not in ("", *self._state.progress.own_plans)

    @property
    def _wishes(self) -> str:
        """A new name counts from when it has been heard."""
        return f"{self._state.goal} {self._state.changes} {self._state.unheard_names()}"

    def _is_due(self) -> bool:
        state, progress = self._state, self._state.progress
        if len(state.sensors) < 2 or state.rows < FIRST_ROWS or time.monotonic() < self._rested_at:
            return False
        if self._plan_digest not in ("", *progress.own_plans):
            return False
        if state.plan and not self._plan_digest and state.plan is not self._deleted:
            self._deleted = state.plan
            return True
        if state.rows >= self.next_rows or self._wishes != progress.tried_with:
            return True
        if time.time() > progress.tried_at + _LONGEST_APART_SECONDS and state.rows > progress.tried_at_rows:
            return True
        return any(
            sensor.readings >= max(FIRST_ROWS, _GROWTH * progress.waiting.get(name, 0))
            for name, sensor in state.unmodelled().items()
        )

    async def _fit(self) -> None:
        state, folder = self._state, self._state.folder
        began, rows, wishes, earlier = time.time(), state.rows, self._wishes, state.progress
        readings = {name: sensor.readings for name, sensor in state.unmodelled().items()}
        forced = wishes != earlier.planned_with
        result = await _in_another_process(
            Request(folder=folder.path, goal=state.goal, progress=earlier, forced=forced)
        )
        if self._is_users_plan():
            return
        state.progress = progress = result.progress
        progress.frozen, progress.waiting = earlier.frozen, readings
        progress.tried_at, progress.tried_at_rows, progress.tried_with = began, rows, wishes
        self._rested_at = time.monotonic() + (time.time() - began) * (1 / _FITTING_SHARE - 1)
        self._emit(Event("fit", progress.outcome, warning=False))
        try:
            if result.better:
                # Both plans are noted as ours first, so that after a kill neither is taken for the user's.
                own_plans = [self._plan_digest, folder.digest_of_plan(on_trial=True)]
                progress.own_plans = earlier.own_plans = own_plans
                folder.save_progress(earlier)
                folder.take_up_trial()
                progress.planned_with = wishes
            folder.save_progress(progress)
        except OSError as error:
            self._emit(Event("fit", f"Cannot write to {folder.path}: {error.strerror}. Mend that."))


async def _in_another_process(request: Request) -> Result:
    pipe, command = asyncio.subprocess.PIPE, (sys.executable, "-P", "-m", "fewsense.site.refit")
    child = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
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
    why = complaint.decode(errors="replace").splitlines() or ["it was killed, perhaps for lack of memory"]
    outcome = f"Fitting failed, and will be tried again: {why[-1]}"
    return Result(progress=request.progress.model_copy(update={"outcome": outcome}))
