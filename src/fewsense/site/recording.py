"""When a site's recorder runs: always while every sensor is heard, and otherwise only when there is reason.

A disk that fails stops the recorder, and nothing else. It is tried again until the disk is mended.
"""

import asyncio
import math
import time
from collections.abc import Callable, Mapping, Sequence

from fewsense.errors import FewsenseError
from fewsense.recording.recorder import ENOUGH_ROWS, Recorder
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.site.state import State
from fewsense.storage import disk_fault

# Once only a few sensors are heard, all are recorded for a look now and then, to find new devices.
_LOOK_STEPS, _STEPS_BETWEEN_LOOKS, _SECONDS_BETWEEN_LOOKS = 10, 500, 3600.0
# A disk is mended by hand, so there is no hurry. One that takes the log for this long counts as mended.
_RETRY_SECONDS = 60.0


class Recording:
    def __init__(
        self, state: State, filters: Sequence[str], most_bytes: int, emit: Callable[[Event], None]
    ) -> None:
        self._state, self.filters, self._most_bytes, self._emit = state, filters, most_bytes, emit
        self.recorder: Recorder | None = None
        self.problem = ""
        """Why the disk takes no log."""
        self._task: asyncio.Task[None] | None = None
        self._look_ends = self._retry_at = 0.0
        self.look_now()  # or a site that is often restarted would never look

    @property
    def step(self) -> float | None:
        """The seconds between the usual sensor's reports."""
        return self.recorder.survey.step if self.recorder else None

    def look_now(self) -> None:
        self._next_look = -math.inf

    def start(self, settings: Settings) -> None:
        folder = self._state.folder
        try:
            self.recorder = Recorder(
                settings, self.filters, folder.log, folder.config, most_bytes=self._most_bytes, advises=False
            )
        except (FewsenseError, OSError) as error:
            self._fail(error)
        else:
            self._task = asyncio.create_task(self.recorder.run(), name="record")
            self._take_stock()

    async def end(self) -> None:
        if self.recorder and self._task:
            self.recorder.stop()
            try:
                await asyncio.shield(self._task)
            except (FewsenseError, OSError) as error:
                self._fail(error)
            self.recorder = None

    async def tick(self, settings: Callable[[], Settings], heard_at: Mapping[str, float]) -> None:
        """`heard_at` is when each sensor outside the model last gave a reading."""
        self._take_stock()
        if not self._is_needed(heard_at) or (self.recorder and self._task and self._task.done()):
            await self.end()
        elif self.recorder is None and time.monotonic() >= self._retry_at:
            self.start(settings())
        elif self.recorder and self.problem and time.monotonic() >= self._retry_at + _RETRY_SECONDS:
            self.problem = ""
            self._emit(Event("disk", "The log is being written again.", warning=False))

    def _take_stock(self) -> None:
        if self.recorder:
            self._state.sensors, self._state.rows = self.recorder.survey.sensors, self.recorder.survey.rows

    def _fail(self, error: Exception) -> None:
        if not (cause := disk_fault(error)):
            raise error
        if not self.problem:
            self.problem = (
                f"Cannot write to {self._state.folder.path}: {cause}. Nothing is recorded or refitted "
                "until that is mended."
            )
            self._emit(Event("disk", self.problem))
        self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _is_needed(self, heard_at: Mapping[str, float]) -> bool:
        state, now = self._state, time.monotonic()
        if not (state.is_narrow and state.plan):
            return True
        look = _LOOK_STEPS * state.plan.model.dt
        if now > self._next_look:
            between = max(_SECONDS_BETWEEN_LOOKS, _STEPS_BETWEEN_LOOKS * state.plan.model.dt)
            self._look_ends, self._next_look = now + look, now + between
        # A newcomer is recorded for as long as it is heard, until it has had a fair trial.
        is_joining = any(
            state.progress.waiting.get(name, 0) < ENOUGH_ROWS and heard_at.get(name, 0.0) > time.time() - look
            for name in state.unmodelled()
        )
        return now < self._look_ends or state.is_worn_out or is_joining
