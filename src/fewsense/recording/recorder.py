"""`record` on a live connection: keep the log and the configuration on disk, and go on after a stop."""

import asyncio
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import orjson

from fewsense.errors import FewsenseError, InputError
from fewsense.format_versions import check_format
from fewsense.readings.payloads.found import UNREAD
from fewsense.readings.topic_names import check_filter, covers, unshared
from fewsense.recording.clock_steps import ClockSteps, steady_time
from fewsense.recording.listening import listen, new_link
from fewsense.recording.log_file import LogFile
from fewsense.recording.log_parts import MOST_BYTES
from fewsense.recording.site_file import site_text, write_unless_edited
from fewsense.recording.survey import Survey
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.runtime.routing.sparkplug_host import SparkplugHost
from fewsense.runtime.watching.journal import Journal
from fewsense.storage import atomic_write
from fewsense.text import listing

FEWEST_ROWS, ENOUGH_ROWS = 20, 300
"""What `fit` accepts, and what it needs for a good model."""
_STATE_FORMAT = 2
# The site is in a lull after so many of its steps with no message. Neither that nor a pause is any shorter.
_LULL_STEPS, _SHORTEST_PAUSE_SECONDS = 3, 5.0
_TICK_SECONDS = 0.5
_SYNC_SECONDS = 30.0
# Reviewing a large site is slow, so it is given at most this share of the time.
_REVIEW_SHARE = 0.05

_Mapping = tuple[dict[str, Any], int]
"""The sensors' tables, and the lateness that they need."""


class Recorder:
    def __init__(
        self,
        settings: Settings,
        filters: Sequence[str],
        log: Path,
        config: Path,
        *,
        most_bytes: int = MOST_BYTES,
        advises: bool = True,
        **options: Any,
    ) -> None:
        """`options` are those of `Survey`. Unless it `advises`, it does not say what to do next."""
        wanted = list(dict.fromkeys(map(check_filter, filters)))
        # Some brokers send a message once for each filter that it fits.
        self.filters = [f for f in wanted if not any(other != f and covers(other, f) for other in wanted)]
        self.settings, self.config = settings, config
        self.written_to: Path | None = None
        """The configuration that is up to date."""
        self.link, self._journal = new_link(settings, "record"), Journal()
        self.link.on_event, self.link.on_change = self._journal.write, self._link_changed
        host = SparkplugHost(self._hears, rebirth=settings.sparkplug.rebirth)
        host.on_event, host.publish = self._journal.write, self._publish
        self._memory = log.with_name(f"{log.name}.state")
        self.survey = Survey(LogFile(log, most_bytes), host, **options)
        self.survey.log.on_note = lambda note: self._journal.write(Event("log", note))
        self._clock = ClockSteps()
        self._heard_at, self._awake_at = math.inf, math.inf
        self._deaf_since = self.survey.log.last_written
        resumed = self._deaf_since is not None or self.survey.log.parts.folder.exists()
        self._forgetful = resumed and not self._recall()
        self._resumed = resumed and self._memory.exists()
        self._mapping: _Mapping = ({}, 0)
        self._told: set[str] = set() if advises else {"enough", "edited"}
        self._stop = asyncio.Event()
        self._disk = ThreadPoolExecutor(1, "fewsense-disk")
        self._packer = ThreadPoolExecutor(1, "fewsense-packer")
        self._packing: Future[list[str]] | None = None

    def stop(self) -> None:
        self._stop.set()

    async def run(self, seconds: float | None = None, on_tick: Callable[[], None] = lambda: None) -> None:
        self.link.want(self.filters)
        try:
            try:
                await listen({self.link: self._take}, self._keep_on_disk(on_tick), self._stop, seconds)
                self._disk.shutdown()
                self.survey.finish()
                self._save(self._snapshot())
                self._packer.shutdown()
                for note in [
                    *(self._packing.result() if self._packing else ()),
                    *self.survey.log.parts.tidy(),
                ]:
                    self._journal.write(Event("disk", note))
            finally:
                self.survey.log.close()
        except OSError as error:
            raise FewsenseError(
                f"Cannot write {error.filename or self.survey.log.path}: {error.strerror}. "
                "Mend that, and run the same command to go on."
            ) from None

    def _take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self._watch_the_clock()
        now = self._clock.corrected(now)
        self._end_deafness(now)
        lull, self._heard_at = now - self._heard_at, now
        if self.survey.step and lull > max(_LULL_STEPS * self.survey.step, _SHORTEST_PAUSE_SECONDS):
            self.survey.lull_ended(now, paused=False)
        if len(payload) > self.settings.limits.payload_bytes:
            self._tell_once(
                "oversized", f"Leaving out messages over limits.payload_bytes, such as on {topic!r}."
            )
        else:
            self.survey.take(topic, payload, retained, now)

    def _watch_the_clock(self) -> None:
        if step := self._clock.look():
            self.survey.clock_stepped(step, time.time())
            self._deaf_since = self._deaf_since and self._deaf_since + step
            note = (
                f"This machine's clock stepped {'forward' if step > 0 else 'back'} by {abs(step):,.1f} s. "
                "The rows recorded since the start were moved with it, so that the log runs on unbroken."
            )
            self._journal.write(Event("clock", note))
            self._heard_at += step
        pause = (awake := steady_time()) - self._awake_at
        self._awake_at = awake
        if pause > max(_SHORTEST_PAUSE_SECONDS, self.survey.step / 2):
            self.survey.missed((now := time.time()) - pause, now)
            self.survey.lull_ended(now, paused=True)

    def _hears(self, topic: str) -> bool:
        return any(covers(unshared(wanted), topic) for wanted in self.filters)

    def _publish(self, topic: str, payload: bytes) -> None:
        asyncio.get_running_loop().call_soon(lambda: self.link.publish(topic, payload, qos=0))

    def _link_changed(self) -> None:
        if self.link.ready:
            self._end_deafness(time.time())
            self._tell_once(
                "ready", f"Recording {', '.join(self.filters)} to {self.survey.log.path}.", warning=False
            )
        elif not self.link.connected and self._deaf_since is None and not self._stop.is_set():
            self._deaf_since = time.time()
            self.survey.host.decoder.reconnected()

    def _end_deafness(self, now: float) -> None:
        if self._deaf_since is not None:
            self.survey.missed(self._deaf_since, now)
            self._deaf_since = None

    async def _keep_on_disk(self, on_tick: Callable[[], None]) -> None:
        survey, review_at, sync_at = self.survey, 0.0, 0.0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._watch_the_clock()
            if not self.link.inbox.messages:
                survey.release_backlog(time.time())
            survey.log.flush()
            if self._packing is None or self._packing.done():
                for note in self._packing.result() if self._packing else ():
                    self._journal.write(Event("disk", note))
                self._packing = self._packer.submit(lambda: list(survey.log.parts.tidy()))
            if (now := time.monotonic()) < review_at:
                continue
            survey.review()
            snapshot = self._snapshot()
            if snapshot[0] != self._mapping or now >= sync_at:
                await asyncio.wrap_future(self._disk.submit(self._save, snapshot))
                sync_at = now + _SYNC_SECONDS
            if survey.rows >= ENOUGH_ROWS and len(survey.sensors) > 1:
                self._tell_once(
                    "enough",
                    f"There is enough to fit: fewsense fit {survey.log.path} -o model.npz",
                    warning=False,
                )
            if survey.over_limit:
                limit = f"The limit of {survey.most_topics:,} topics, or their share of sensors, is reached"
                self._tell_once(
                    "limit", f"{limit}, so new ones are left out. Narrow --topic, or raise --max-topics."
                )
            if unread := [name for name, why in survey.left_out.items() if why == UNREAD]:
                self._tell_once("unread", f"Leaving out {listing(unread, 3)}: {UNREAD}.")
            if undated := survey.undated:
                note = f"Left out {undated:,} readings of unknown time, which waited through a pause."
                self._journal.write(Event("pause", note))
                survey.undated = 0
            for problem, topic in survey.undecoded.items():
                self._tell_once(problem, f"Leaving out messages such as one on {topic!r}: {problem}.")
            on_tick()
            review_at = now + (time.monotonic() - now) / _REVIEW_SHARE

    def _snapshot(self) -> tuple[_Mapping, dict[str, Any]]:
        survey = self.survey
        survey.log.flush()
        return (survey.tables(), survey.lateness), survey.saved()

    def _save(self, snapshot: tuple[_Mapping, dict[str, Any]]) -> None:
        mapping, memory = snapshot
        self.survey.log.sync()
        if mapping[0]:
            with atomic_write(self._memory) as file:
                file.write(orjson.dumps({"format": _STATE_FORMAT, "whole": not self._forgetful} | memory))
        if mapping[0] and mapping != self._mapping:
            log = os.path.relpath(self.survey.log.path, self.config.parent)
            text = site_text(self.settings, *mapping, log=log)
            self.written_to = write_unless_edited(
                self.config, text, spare=self._forgetful, resumed=self._resumed
            )
            if self.written_to != self.config:
                why = "has your edits, or is another recording's"
                why = "may map sensors of the log that were not heard again" if self._forgetful else why
                self._tell_once(
                    "edited",
                    f"{self.config} {why}, so it is left alone. What was found is in {self.written_to}.",
                )
        self._mapping = mapping

    def _recall(self) -> bool:
        """Whether the sensors that are already in the log are known."""
        try:
            memory = orjson.loads(self._memory.read_bytes())
            check_format(memory["format"], _STATE_FORMAT)
            self.survey.restore(memory)
            return bool(memory["whole"])
        except FileNotFoundError:
            return not self.config.exists()
        except InputError as error:
            self.survey.log.close()
            raise InputError(f"{self._memory}: {error}") from None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            self.survey.log.close()
            raise InputError(
                f"{self._memory}: is damaged. Delete it, and `record` finds the sensors again."
            ) from None

    def _tell_once(self, kind: str, message: str, *, warning: bool = True) -> None:
        if kind not in self._told:
            self._told.add(kind)
            self._journal.write(Event(kind, message, warning=warning))
