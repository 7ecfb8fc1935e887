"""A site in the built image, by its own entry point and health check. See `.ci/check-container`.

Arguments: a folder that holds the image's description, and the command that runs things in a container.
"""

import json
import signal
import subprocess
import sys
from pathlib import Path

import psutil

from harness.brokers import Mosquitto, Probe, wait_until
from harness.live_rooms import LiveRooms


def main(scratch, *inside):
    scratch = Path(scratch)
    image = json.loads((scratch / "image.json").read_text())["Docker"]["config"]
    user = int(image["User"].split(":")[0])
    assert user and list(image["Volumes"]) == ["/site"]

    def is_healthy():
        return not subprocess.call([*inside, *image["Healthcheck"]["Test"][1:]], stderr=subprocess.DEVNULL)

    assert not is_healthy()
    with Mosquitto(scratch) as broker, Probe(broker.url) as probe, LiveRooms(probe):
        # It shares this machine's network, so the page is kept on loopback.
        command = [*inside, *image["Entrypoint"], "--broker", broker.url, "--http", "127.0.0.1:8080"]
        for how in (signal.SIGKILL, signal.SIGTERM):
            (messages := probe["sensor/home/room_0/temperature"]).clear()
            container = psutil.Popen(command)
            try:
                wait_until(lambda seen=messages: seen and seen[-1]["estimate"], 120)
                assert is_healthy()
                site = next(each for each in container.children(recursive=True) if each.name() == "fewsense")
                assert site.uids().real == user
                site.send_signal(how)
                assert (container.wait(30) == 0) == (how == signal.SIGTERM)
            finally:
                running = container.poll() is None
                for process in [*container.children(recursive=True), container] if running else ():
                    process.kill()
            probe.status(state="offline")
    assert int(subprocess.check_output([*inside, "stat", "-c", "%u", "/site/plan.json"])) == user
    print("The container fitted a model as an ordinary user, and went on after a kill.")


if __name__ == "__main__":
    main(*sys.argv[1:])
