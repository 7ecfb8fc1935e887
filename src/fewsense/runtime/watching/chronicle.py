"""How a site has fared for more than a year, in a fixed number of spans that widen with their age."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from fewsense.format_versions import check_format
from fewsense.runtime.event import Event
from fewsense.storage import atomic_write, remove_scratch

FORMAT = 1
TIERS = (60, 900, 4 * 3600, 2 * 86_400)
"""The seconds of a span in each: they reach back 4 hours, 2½ days, 40 days and 16 months."""
_SPANS_KEPT = 240
# Seldom, for the sake of flash disks; but soon after the start, for a site that keeps being killed.
_FIRST_SAVE_SECONDS, _SAVE_SECONDS = 5.0, 300.0
_START, _STEPS, _TRUSTED, _OUT, _MOVED, _SCORED, _REAL, _STATED = range(8)
"""A span is its start, and then sums: over its steps, and over the readings that were scored in it."""


class Chronicle:
    def __init__(self) -> None:
        self._tiers: list[deque[list[float]]] = [deque(maxlen=_SPANS_KEPT) for _ in TIERS]
        self._open = [-math.inf] + [0.0] * 7
        """The latest minute, which is in no tier yet."""
        self._unit: str | None = None

    def add_step(self, t: float, trusted: bool, sensors_out: int, moved: float) -> None:
        span = self._span(t)
        span[_STEPS] += 1
        span[_TRUSTED] += trusted
        span[_OUT] += sensors_out
        span[_MOVED] += moved

    def add_errors(self, t: float, unit: str, count: int, real: float, stated: float) -> None:
        """Sums of squares: of so many estimates' errors, and of their deviations."""
        if unit != self._unit:  # earlier errors cannot be set beside these
            self._unit = unit
            for span in (self._open, *(span for tier in self._tiers for span in tier)):
                span[_SCORED:] = 0.0, 0.0, 0.0
        span = self._span(max(t, self._open[_START]))
        span[_SCORED] += count
        span[_REAL] += real
        span[_STATED] += stated

    def view(self, tier: int) -> dict[str, Any]:
        """Columns, with NaN for the errors of a span in which nothing was scored."""
        spans = np.array(self._joined(tier), dtype=float).reshape(-1, 8).T
        with np.errstate(all="ignore"):
            trusted, out, moved = spans[_TRUSTED:_SCORED] / spans[_STEPS]
            real, stated = np.sqrt(spans[_REAL:] / spans[_SCORED])
        columns = {
            "t": spans[_START],
            "trusted": trusted,
            "out": out,
            "moved": moved,
            "real": real,
            "stated": stated,
        }
        return {"seconds": TIERS[tier], "unit": self._unit} | {
            key: own.tolist() for key, own in columns.items()
        }

    def saved(self) -> bytes:
        tiers = [self._joined(tier) for tier in range(len(TIERS))]
        return orjson.dumps({"format": FORMAT, "unit": self._unit, "tiers": tiers})

    def restore(self, raw: bytes) -> None:
        saved = orjson.loads(raw)
        check_format(saved["format"], FORMAT)
        tiers = [
            np.array(spans, dtype=float).reshape(-1, 8)
            for spans, _ in zip(saved["tiers"], TIERS, strict=True)
        ]
        self._tiers = [deque(spans.tolist(), _SPANS_KEPT) for spans in tiers]
        self._unit, self._open = saved["unit"], [-math.inf] + [0.0] * 7

    @contextlib.asynccontextmanager
    async def kept_in(self, path: Path, emit: Callable[[Event], None]) -> AsyncIterator[None]:
        self._load(path, emit)

        async def keep() -> None:
            await asyncio.sleep(_FIRST_SAVE_SECONDS)
            while True:
                await asyncio.to_thread(_write, path, self.saved())
                await asyncio.sleep(_SAVE_SECONDS)

        task = asyncio.create_task(keep(), name="chronicle")
        try:
            yield
        finally:
            task.cancel()
            _write(path, self.saved())

    def _load(self, path: Path, emit: Callable[[Event], None]) -> None:
        remove_scratch(path.parent, path.name)
        try:
            self.restore(path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError):
            fate = ""
            with contextlib.suppress(OSError):
                fate = f" It is set aside as {path.replace(path.with_name(f'{path.name}.set-aside')).name}."
            event = Event("history", f"{path} cannot be read, so the history starts anew.{fate}")
            asyncio.get_running_loop().call_soon(emit, event)

    def _span(self, t: float) -> list[float]:
        if not 0 <= t - self._open[_START] < TIERS[0]:
            for tier, seconds in zip(self._tiers, TIERS, strict=True):
                _add(tier, self._open, seconds)
            self._open = [t // TIERS[0] * TIERS[0]] + [0.0] * 7
        return self._open

    def _joined(self, tier: int) -> list[list[float]]:
        spans = self._tiers[tier].copy()
        _add(spans, self._open, TIERS[tier])
        return list(spans)


def _add(spans: deque[list[float]], minute: list[float], seconds: int) -> None:
    """A clock that has gone back adds to the latest span, so that they stay in order."""
    if minute[_STEPS] or minute[_SCORED]:
        start = minute[_START] // seconds * seconds
        if spans and spans[-1][_START] >= start:
            spans[-1] = [spans[-1][_START], *(a + b for a, b in zip(spans[-1][1:], minute[1:], strict=True))]
        else:
            spans.append([start, *minute[1:]])


def _write(path: Path, raw: bytes) -> None:
    with contextlib.suppress(OSError), atomic_write(path) as file:  # the checkpoint tells of a failing disk
        file.write(raw)
