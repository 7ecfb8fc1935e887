"""The files of a site. Each is written whole or not at all, so a kill at any moment loses nothing."""

import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from fewsense.errors import FewsenseError, InputError, blaming
from fewsense.format_versions import check_format
from fewsense.readings.source import Source
from fewsense.readings.topic_names import escape
from fewsense.recording.log_parts import LogParts
from fewsense.recording.site_file import is_sealed, table_text
from fewsense.runtime.config.config_file import load_settings
from fewsense.runtime.config.settings import Settings
from fewsense.storage import atomic_write, read_text, remove_scratch, unless_unwritable

FORMAT = 1
# The end of a spell that has not ended, since JSON has no infinity.
_OPEN = 1e18
_MOST_FROZEN_SPELLS = 1000


class Goal(BaseModel):
    readings: int | None = None
    max_error: float | None = None
    dt: float | None = None

    @property
    def narrows(self) -> bool:
        return self.readings is not None or self.max_error is not None


class Progress(BaseModel):
    """How far a site has come. Rows are as the recorder counts them."""

    format: int = FORMAT
    name: str | None = None
    tried_at_rows: int = 0
    tried_at: float = 0.0
    tried_with: str = ""
    """The goal and the changes of the latest attempt. If either is new, another is due."""
    planned_with: str = ""
    """The same, of the plan in use."""
    own_plans: list[str] = Field(default_factory=list)
    """Digests of the latest plans that `start` wrote. Any other is the user's, and is never replaced."""
    fitted_until: float = 0.0
    """The time of the last row that the model in use was fitted on."""
    steps: int = 0
    """In the log, at the latest attempt."""
    long_enough: bool = False
    models: int = 0
    outcome: str = ""
    left_out: dict[str, str] = Field(default_factory=dict)
    waiting: dict[str, int] = Field(default_factory=dict)
    """Sensors that the latest attempt left outside the model, and the readings that each had then."""
    offers: list[tuple[int, float]] = Field(default_factory=list)
    """How many sensors would give what RMS error of the others."""
    offers_unit: str = ""
    frozen: list[tuple[str, float, float]] = Field(default_factory=list)
    """Each a sensor, and from when to when it was stuck. Nothing is learnt from those readings."""

    def note_frozen(self, stuck: Mapping[str, float], now: float) -> bool:
        """`stuck` says since when each sensor is so. Returns whether a spell has begun or ended."""
        before = self.frozen
        spells = [(name, since, until if name in stuck else min(until, now)) for name, since, until in before]
        unended = {name for name, _, until in spells if until == _OPEN}
        spells += [(name, since, _OPEN) for name, since in stuck.items() if name not in unended]
        self.frozen = spells[-_MOST_FROZEN_SPELLS:]
        return spells != before


class Request(BaseModel):
    folder: Path
    goal: Goal
    progress: Progress
    forced: bool
    """The user has changed the goal or the sensors, so the plan in use cannot stay."""


class Result(BaseModel):
    progress: Progress
    better: bool = False
    """Whether a model and a plan wait in the trial folder."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.resolve().name
        self.log, self.config, self.changes = path / "log.csv", path / "site.toml", path / "changes.toml"
        self.model, self.plan, self._progress = path / "model.npz", path / "plan.json", path / "start.json"
        self.trial = path / ".trial"
        """Where an attempt leaves its results."""

    def claim(self) -> ExitStack:
        """Make it, and keep any other `start` out until what is returned is closed."""
        lock = ExitStack()
        with blaming(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            with unless_unwritable():
                self.trial.mkdir(exist_ok=True)
        if sys.platform != "win32":
            import fcntl

            with blaming(self.path):  # the folder itself is locked, which a read-only disk allows
                lock.callback(os.close, descriptor := os.open(self.path, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.close()
                raise FewsenseError(
                    f"{self.path}: another `fewsense start` looks after it. Stop that, or use another."
                ) from None
        for folder in (self.path, self.trial, LogParts(self.log).folder):
            remove_scratch(folder)
        return lock

    def load_progress(self) -> Progress:
        with blaming(self._progress):
            if not self._progress.exists():
                return Progress()
            try:
                progress = Progress.model_validate_json(self._progress.read_bytes())
            except ValidationError:
                raise InputError(
                    "is damaged. Delete it and plan.json, and `start` fits the log anew."
                ) from None
            check_format(progress.format, FORMAT)
            return progress

    def save_progress(self, progress: Progress) -> None:
        with atomic_write(self._progress) as file:
            file.write(progress.model_dump_json(indent=1).encode())

    def settings(self) -> Settings:
        return load_settings(self.config) if self.config.exists() else Settings()

    def stamps(self) -> tuple[int, ...]:
        """They change when a file is edited."""
        return tuple(
            path.stat().st_mtime_ns if path.exists() else 0 for path in (self.config, self.changes, self.plan)
        )

    def is_edited(self) -> bool:
        """Whether the configuration is the user's, and no longer the recorder's."""
        return self.config.exists() and not is_sealed(read_text(self.config))

    def map_newcomers(self, tables: dict[str, dict[str, Any]]) -> None:
        """The recorder leaves an edited configuration alone. Add to its end the tables that it lacks."""
        if not self.is_edited():
            return
        text, settings = read_text(self.config), self.settings()
        lacking = [
            table_text(name, table)
            for name, table in tables.items()
            if name not in settings.sensors
            and _place(settings.source(name), name) != _place(Source(**table), name)
        ]
        if lacking:
            with atomic_write(self.config) as file:
                file.write("\n".join([text.rstrip("\n") + "\n", *lacking]).encode())

    def digest_of_plan(self, *, on_trial: bool = False) -> str:
        path = self.trial / self.plan.name if on_trial else self.plan
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.exists() else ""

    def take_up_trial(self) -> None:
        """The plan holds its model, so it goes last, and is all that a restart needs."""
        for path in (self.model, self.plan):
            os.replace(self.trial / path.name, path)


def _place(source: Source, name: str) -> object:
    match = {key: str(value) for key, value in source.match.items()}
    return source.topic.replace("{sensor}", escape(name)), source.payload, source.field, match
