"""What a gateway needs: a lean install, a supervisor that is kept informed, and files that cannot sink it."""

import asyncio
import errno
import os
import socket
import stat
import tomllib
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import trustme

import fewsense
from fewsense import InputError, storage
from fewsense.errors import FewsenseError, blaming
from fewsense.format_versions import parse_toml
from fewsense.runtime.config.config_file import load_deployment
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.supervisor import Supervisor
from harness.support import ROOT


def test_the_lean_install_asks_for_the_same_versions():
    whole, lean = (
        tomllib.loads((ROOT / name / "pyproject.toml").read_text())["project"] for name in ("", "gateway")
    )
    assert set(lean["dependencies"]) < set(whole["dependencies"])
    assert whole["version"] == fewsense.__version__


async def test_systemd_hears_of_readiness_events_and_a_turning_loop(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    monkeypatch.setenv("WATCHDOG_USEC", "30000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)
    loop, supervisor = asyncio.get_running_loop(), Supervisor()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.setblocking(False)
        async with supervisor.running():
            heard = [await loop.sock_recv(systemd, 999) for _ in range(3)]
            supervisor.on_event(Event("broker", "one\nMAINPID=1"))
        while heard[-1] != b"STOPPING=1":
            heard.append(await loop.sock_recv(systemd, 999))
    assert heard[:3] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"] and heard[-2] == b"STATUS=one MAINPID=1"


def test_a_write_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os,
        "fsync",
        lambda file: synced.append((stat.S_ISDIR(os.fstat(file).st_mode), (tmp_path / "a").exists())),
    )
    with storage.atomic_write(tmp_path / "a") as file:
        file.write(b"1")
    assert synced == [(False, False), (True, True)]


@pytest.mark.parametrize(
    "fault", [OSError(errno.EIO, "I/O error"), OSError(errno.ESTALE, "Stale"), MemoryError()]
)
def test_a_passing_fault_is_not_called_a_mistake(fault):
    with pytest.raises(FewsenseError, match=r"plan\.json: ") as raised, blaming("plan.json"):
        raise fault
    assert not isinstance(raised.value, InputError)


def refused_at_once(load, path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("load", "suffix"),
    [
        (load_deployment, ".json"),
        (load_deployment, ".toml"),
        *((fewsense.load_model, s) for s in (".json", ".npz")),
    ],
)
def test_a_huge_file_is_refused_by_its_size(tmp_path, load, suffix):
    with open(path := tmp_path / f"huge{suffix}", "wb") as file:
        file.truncate(3 * 10**9)
    refused_at_once(load, path, r"3,000\.0 MB, and the limit")


@pytest.mark.parametrize("load", [load_deployment, fewsense.load_model])
@pytest.mark.parametrize(
    "line", ["a" + ".a" * 40_000 + " = 1", "[a" + ' . "b"' * 50 + "]"], ids=["key", "table"]
)
def test_a_long_dotted_key_is_refused(tmp_path, load, line):
    (tmp_path / "site.toml").write_text(f"format = 1\n{line}\n")
    refused_at_once(load, tmp_path / "site.toml", "line 2 has a key")


def test_dots_in_a_value_or_a_quoted_name_are_no_key():
    oid = ".".join("1361412021101312345678")
    assert parse_toml(f'["{oid}"]\ntopic = "{oid}"\nx = [1.5, 2.5]') == {oid: {"topic": oid, "x": [1.5, 2.5]}}


def test_a_small_file_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", (50_000, 50_000), "f8", chunks=True)
    refused_at_once(fewsense.load_model, tmp_path / "new.mat", "unpacked, it is 20,000")

    np.savez_compressed(tmp_path / "plant.npz", A=np.eye(500))
    scipy.io.savemat(tmp_path / "plant.mat", {"A": np.eye(500)}, do_compression=True)
    scipy.io.savemat(
        tmp_path / "beside.mat",
        {"run": np.eye(500), **dict.fromkeys([*"ACQR", "dt"], 1)},
        do_compression=True,
    )
    monkeypatch.setenv("FEWSENSE_LARGEST_FILE_MB", "1")
    for name in "plant.npz", "plant.mat":
        refused_at_once(fewsense.load_model, tmp_path / name, r"unpacked, it is 2\.0 MB")
    assert fewsense.load_model(tmp_path / "beside.mat").n == 1


@pytest.mark.parametrize("unit", ["fewsense.service", "fewsense@.service"])
def test_a_key_that_only_root_can_read_comes_from_systemd(unit, tmp_path, monkeypatch):
    lines = (ROOT / "configs" / unit).read_text().splitlines()
    keys = dict(line.split("=", 1) for line in lines if "=" in line and line[0] != "#")
    name, source = keys["LoadCredential"].split(":")
    assert Path(source) == Path(keys["ExecStart"].split()[2]).with_name(name)

    issued, key, copy = trustme.CA().issue_cert("gateway"), tmp_path / name, tmp_path / "credentials" / name
    issued.cert_chain_pems[0].write_to_path(tmp_path / "client.pem")
    settings = Settings(
        broker="mqtts://127.0.0.1", mqtt={"cert_file": tmp_path / "client.pem", "key_file": key}
    )

    def as_the_service(path, *arguments, open_file=Path.open, **options):
        if path == key:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_file(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", as_the_service)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(copy.parent))
    copy.parent.mkdir()
    copy.write_text(keys["SetCredential"].removeprefix(f"{name}:"))
    with pytest.raises(InputError, match=f"Add LoadCredential={name}:{key} to its unit"):
        Link(settings, "main")
    issued.private_key_pem.write_to_path(copy)
    Link(settings, "main")
