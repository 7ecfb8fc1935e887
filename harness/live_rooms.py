"""Thermometers that publish bare numbers in real time, and that a test can break, add to and rename."""

import itertools
import threading
import time

from harness.months import rooms


class LiveRooms:
    def __init__(self, probe, count=6, period=0.05, topic="home/room_{}/temperature"):
        self.topics = {at: topic.format(at) for at in range(count)}
        """Change it to change who reports. Two more rooms are there to be added."""
        self.latest, self._values = {}, rooms(20_000, count + 2).to_numpy().round(3)
        self._probe, self._period, self._stop = probe, period, threading.Event()
        self._thread = threading.Thread(target=self._publish)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _publish(self):
        for row in itertools.cycle(self._values):
            if self._stop.wait(-time.time() % self._period):
                return
            self.latest = row
            for at, topic in list(self.topics.items()):
                self._probe.publish(topic, repr(float(row[at])))
