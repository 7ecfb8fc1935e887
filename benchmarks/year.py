"""A simulated year of `fewsense start`, on Mosquitto and a clock that leaps. Arguments: [DAYS].

Thermometers report hourly. They join, die, freeze, move and are renamed, and the process is killed, once in
mid-fit. The clock does not leap during a fit. Memory and disk must keep their bounds, and every reading must
be found again.
"""

import contextlib
import csv
import gzip
import json
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

from benchmarks.tables import print_table
from fewsense.models.model import Z95
from harness.brokers import Mosquitto, Probe, wait_until
from harness.http import fetch
from harness.months import rooms
from harness.raw_client import RawClient, publish_packet

HOUR, ROOMS = 3600, 16
# As docs/site.md states them. The log's is set far below the default, so that a year passes it.
MOST_MB = {"start": 150, "fit": 1000, "log": 0.5, "other files": 2}
JOINS = {**dict.fromkeys(range(12), 0), 12: 20, 13: 150, 14: 150, 15: 320}
"""By room, the day on which it first reports."""
DEATHS = {3: (45, 999), 8: (100, 107), 1: (340, 347)}
FROZEN, RENAMED, MOVED, RETIRED = (7, 180, 187), (5, 120), (9, 210), (3, 90)
KILLS, KILL_IN_A_FIT, GOAL = (3, 15, 30, 310, 335), 40, (300, ["--readings", "6"])
HOURS_DOWN = 3
LOOKS = 500
"""Steps between looks for new devices, as docs/site.md states it."""
LOST = ("nothing", "another value")


def topic(room, day=0):
    return f"home/{'new' if room == RENAMED[0] and day >= RENAMED[1] else 'room'}_{room}/temperature"


def temperatures(hours):
    """With days and seasons, which each room feels to its own degree."""
    turns, rng = 2 * np.pi * np.arange(hours)[:, None] / 24, np.random.default_rng(1)
    values = rooms(hours, ROOMS).to_numpy() + np.sin(turns) * rng.uniform(0.2, 1, ROOMS)
    values += np.sin(turns / 365) * rng.uniform(1, 3, ROOMS)
    values[24 * MOVED[1] :, MOVED[0]] -= 4
    return values.round(3)


class Site:
    """The process, and its folder."""

    def __init__(self, folder, broker):
        self.folder, self._broker, self._log = folder / "site", broker, folder / "start.log"
        self.folder.mkdir()
        # The longest that MQTT allows, since the broker's clock does not leap.
        (self.folder / "site.toml").write_text("[mqtt]\nkeepalive = 65535\n")
        self.peaks, self.logged = Counter(), set()

    def start(self, now, flags):
        flags = ["--broker", self._broker.url, "--http", "127.0.0.1:0", "--home-assistant", *flags]
        flags += ["--topic", "home/#", "--max-disk", str(MOST_MB["log"] / 1000)]
        command = [sys.executable, "-m", "harness.leaping_clock", str(now), "start", self.folder, *flags]
        with self._log.open("a") as log:
            told = log.tell()
            self.process = psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        wait_until(lambda: "Recording home/#" in self.log[told:], what=lambda: self.log)
        self._url = re.findall(r"dashboard is at (\S+)", self.log)[-1]
        wait_until(lambda: self.view["connected"])

    @property
    def log(self):
        return self._log.read_text()

    @property
    def view(self):
        return json.loads(fetch(self._url + "api/start")[1])

    def leap(self, to):
        self.process.stdin.write(b"%f\n" % to)
        self.process.stdin.flush()
        assert self.process.stdout.readline(), self.log

    def await_the_fit(self):
        while self.view["fitting"]:
            for child in self.process.children():
                with contextlib.suppress(psutil.Error):
                    self._note("fit", child.memory_info().rss)
            time.sleep(0.05)

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def change(self, line):
        with (self.folder / "changes.toml").open("a") as file:
            file.write(line + "\n")

    def take_stock(self):
        """The log is read now and then, since its oldest parts are dropped."""
        files = [path for path in self.folder.rglob("*") if path.is_file()]
        parts = [path for path in files if path.name.endswith((".csv", ".csv.gz"))]
        self._note("start", resident := self.process.memory_info().rss)
        self._note("log", sum(path.stat().st_size for path in parts))
        self._note("other files", sum(path.stat().st_size for path in files if path not in parts))
        rows = []
        for path in parts:
            with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
                rows += [
                    (round(float(t) / HOUR), name, float(v)) for t, name, v, *_ in list(csv.reader(file))[1:]
                ]
        assert len(rows) == len(set(rows))
        self.logged.update(rows)
        return resident / 1e6

    def _note(self, what, size):
        self.peaks[what] = max(self.peaks[what], size / 1e6)


def live(site, sensors, values, first):
    """Returns what was sent while the site was up, by hour and room, and its resident MB by day."""
    sent, resident, flags, back_at, fit_to_kill = {}, {}, [], 0, True
    for hour, row in enumerate(values):
        now, (day, at) = (first + hour) * HOUR, divmod(hour, 24)
        if hour < back_at:
            continue
        if hour == back_at:
            site.start(now - 60, flags)
        site.leap(now)
        packets = []
        for room, value in enumerate(row.tolist()):
            if room == FROZEN[0] and FROZEN[1] <= day < FROZEN[2]:
                value = float(values[24 * FROZEN[1], room])
            if day >= JOINS[room] and day not in range(*DEATHS.get(room, (0, 0))):
                sent[first + hour, room] = value
                packets.append(publish_packet(topic(room, day), repr(value).encode()))
        sensors.send(b"".join([*packets, publish_packet("sent", b"")]))
        sensors.receive()
        # The recorder takes a leap for a pause if it is over half a step or, until it knows the step, 5 s.
        leaps = 3 if site.view["step"] or site.view["modelled"] else 900
        for part in range(1, leaps):
            site.leap(now + HOUR * part / leaps)
        if at == 0 and day == RETIRED[1]:
            site.change(f'"{topic(RETIRED[0])}" = "retired"')
        if at == 0 and day == RENAMED[1] + 1:
            site.change(f'"{topic(RENAMED[0])}" = "{topic(RENAMED[0], day)}"')
        if at == 0 and day == MOVED[1] + 1:
            site.change(f'"{topic(MOVED[0])}" = {datetime.fromtimestamp(now - 24 * HOUR, UTC).isoformat()}')
        if in_a_fit := fit_to_kill and day >= KILL_IN_A_FIT and site.view["fitting"]:
            fit_to_kill = False
        else:
            site.await_the_fit()
        if at == 23:
            resident[day] = site.take_stock()
        if in_a_fit or (at == 12 and day in (*KILLS, GOAL[0])):
            site.kill()
            back_at, flags = hour + 1 + HOURS_DOWN, GOAL[1] if day >= GOAL[0] else []
    site.take_stock()
    return sent, resident


def main(days=365):
    values, first = temperatures(24 * int(days)), int(time.time() // HOUR) + 1
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(Path(name), log_types=["error"]) as broker,
        Probe(broker.url) as probe,
        RawClient(broker.port, "sent") as sensors,
    ):
        site = Site(Path(name), broker)
        try:
            sent, resident = live(site, sensors, values, first)
        finally:
            site.kill()
            print(site.log, file=sys.stderr)
        probe.status(state="offline")
        said = {
            (round(message["t"] / HOUR), room): message
            for room in range(ROOMS)
            for message in [*probe[f"sensor/{topic(room)}"], *probe[f"sensor/{topic(room, 999)}"]]
            if message
        }
        report(site, sent, said, resident, values, first)


def report(site, sent, said, resident, values, first):
    narrow_from = first + 24 * GOAL[0] + 12
    rows = {(hour, topic(room, (hour - first) // 24), value) for (hour, room), value in sent.items()}
    unlogged = [row for row in rows - site.logged if row[0] <= narrow_from]
    fates = {key: fate(said.get(key), value, is_narrow=key[0] > narrow_from) for key, value in sent.items()}
    for hour, room in sent:  # with a goal, a new device waits for the next look
        if (
            fates[hour, room] == "nothing"
            and JOINS[room] > GOAL[0]
            and hour - first < 24 * JOINS[room] + LOOKS
        ):
            fates[hour, room] = "none, from a new device before the next look"
    lost = [(hour - first, room, what) for (hour, room), what in fates.items() if what in LOST]
    covered = [
        (abs(message["v"] - values[hour - first, room]), message["std"])
        for (hour, room), message in said.items()
        if message["source"] == "estimated" and message["trusted"] and hour - first < len(values)
    ]
    errors, stds = np.array(covered or [(np.nan, np.nan)]).T
    table = [
        ["Readings sent while it was up", f"{len(sent):,}"],
        ["Of those before the goal, missing from the log", len(unlogged)],
        ["Rows in the log that were never sent", len(site.logged - rows)],
        *(
            [f"On the sensor's topic: {what}", f"{count:,}"]
            for what, count in Counter(fates.values()).items()
        ),
        ["Trusted estimates in place of a reading", f"{len(covered):,}"],
        ["Their RMS error, °C", f"{np.sqrt(np.mean(errors**2)):.2f}"],
        ["Within their 95% interval", f"{np.mean(errors <= Z95 * stds):.1%}"],
        [
            "New models, and refits that kept the old",
            f"{site.log.count('Fitted ')}, {site.log.count('Kept the')}",
        ],
        [
            "Resident MB, every 30 days",
            ", ".join(f"{resident[day]:.0f}" for day in resident if day % 30 == 29),
        ],
        *([f"Peak MB: {what}", f"{site.peaks[what]:.3g} of {most:,}"] for what, most in MOST_MB.items()),
    ]
    print_table(f"{len(values) // 24} simulated days of start", ["", "measured"], table)
    assert not unlogged and site.logged <= rows and "Traceback" not in site.log, sorted(unlogged)[:50]
    assert not lost, lost
    assert all(site.peaks[what] <= most for what, most in MOST_MB.items())


def fate(message, value, *, is_narrow):
    if message is None:
        return "nothing"
    if message["source"] == "estimated":
        return "estimated, with the goal" if is_narrow else "estimated"
    return message["source"] if message["v"] == value else "another value"


if __name__ == "__main__":
    main(*sys.argv[1:])
