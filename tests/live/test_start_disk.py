"""`start` on a disk that turns read-only, as a worn SD card does."""

import asyncio
import errno
import os
from pathlib import Path

import pytest

import fewsense
from fewsense.monitoring.access import TOKEN_VARIABLE
from fewsense.recording.log_file import LogFile
from fewsense.site import recording
from fewsense.site.caretaker import Caretaker
from fewsense.site.folder import Goal
from harness.brokers import Probe, wait_until
from harness.http import fetch
from harness.support import random_model


class Disk:
    """Refuses every write while it is `read_only`, which a real one would need root for."""

    def __init__(self, monkeypatch):
        self.read_only = False
        for owner, name, writes in (
            (Path, "open", lambda path, mode="r", *_, **__: "r" not in mode),
            (Path, "mkdir", lambda path, **_: not path.exists()),
            (Path, "unlink", lambda path, **_: path.exists()),
            (LogFile, "flush", lambda log: True),
        ):
            monkeypatch.setattr(owner, name, self._guarded(getattr(owner, name), writes))

    def _guarded(self, call, writes):
        def guarded(*arguments, **options):
            if self.read_only and writes(*arguments, **options):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return call(*arguments, **options)

        return guarded


@pytest.mark.parametrize("from_the_start", [True, False])
async def test_sensors_are_served_without_a_disk_and_recorded_once_it_is_mended(
    mosquitto, tmp_path, monkeypatch, caplog, from_the_start
):
    folder, model = tmp_path / "site", random_model(2, 3, dt=0.05)
    folder.mkdir()
    fewsense.select(model, all=True).save(folder / "plan.json")
    (scratch := folder / ".start.json.0a1b2c3d.tmp").touch()
    monkeypatch.setattr(recording, "_RETRY_SECONDS", 0.1)
    monkeypatch.setenv(TOKEN_VARIABLE, "token")
    caplog.set_level("INFO", "fewsense")
    disk = Disk(monkeypatch)
    disk.read_only = from_the_start

    def live_through_it(probe):
        def hears(value, condition):
            return wait_until(lambda: probe.publish("sensors/s0", str(value)) or condition())

        probe.status()
        assert scratch.exists() == from_the_start
        disk.read_only = True
        hears(0.25, lambda: "Read-only file system" in site.view["problem"])
        hears(0.5, lambda: 0.5 in [message["v"] for message in probe["sensor/s0"]])
        assert fetch(caplog.text.split("The dashboard is at ")[1].split()[0])[0] == 401
        disk.read_only = False
        hears(0.75, lambda: not site.view["problem"] and ",0.75," in (folder / "log.csv").read_text())

    site = Caretaker(folder, ["sensors/#"], Goal(), {"broker": mosquitto.url}, "127.0.0.1:0", 10**9)
    with Probe(mosquitto.url) as probe:
        running = asyncio.create_task(site.run())
        try:
            await asyncio.to_thread(live_through_it, probe)
        finally:
            site.stop()
            await running
    assert caplog.text.count("Nothing is recorded") == 1
