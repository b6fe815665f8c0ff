"""companies.md up to the agreement, on three network namespaces, with a partition."""

import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.runtime.helpers import PATIENCE, ROOT, read_json, wait_until

ADDRESSES = {"mediator": "10.77.0.1", "cp": "10.77.0.2", "cdn": "10.77.0.3"}
"""Only inside the namespaces, which have no link to anything else."""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """By role, a namespace. The agents are wired to a bridge in the mediator's."""
    names = {role: f"cachepact-{secrets.token_hex(4)}-{role}" for role in ADDRESSES}
    hub = names["mediator"]
    with ExitStack() as stack:
        for name in names.values():
            try:
                ip(f"netns add {name}")
            except (OSError, subprocess.CalledProcessError):
                if os.environ.get("CI"):
                    raise
                pytest.skip("making network namespaces needs iproute2 and root")
            stack.callback(ip, f"netns delete {name}")
        ip(f"-n {hub} link add eth0 type bridge")
        for role in ("cp", "cdn"):
            ip(f"-n {hub} link add to-{role} type veth peer name eth0 netns {names[role]}")
            ip(f"-n {hub} link set to-{role} master eth0 up")
        for role, name in names.items():
            ip(f"-n {name} address add {ADDRESSES[role]}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield names


@pytest.mark.parametrize("sealed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_walk_through_survives_a_partition(hosts, tmp_path, sealed):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PATH": path, "MEDIATOR": ADDRESSES["mediator"]},
    }

    def on(role, script):
        return [shutil.which("ip"), "netns", "exec", hosts[role], "bash", "-ec", script]

    def logged(role, words):
        return words in (tmp_path / f"{role}.log").read_text()

    def negotiate(commands, stack):
        processes = {}

        def start(role):
            log = stack.enter_context((tmp_path / f"{role}.log").open("w"))
            process = subprocess.Popen(on(role, f"exec {commands[role]}"), stderr=log, **options)
            processes[role] = stack.enter_context(process)
            stack.callback(process.kill)

        start("cdn")
        start("mediator")
        wait_until(lambda: logged("mediator", "cdn has joined"))
        subprocess.run(on("cp", f"{commands['cp']} --check"), check=True, **options)
        start("cp")
        wait_until(lambda: logged("mediator", "cdn has bid" if sealed else "round 2:"))
        processes["cp"].send_signal(signal.SIGSTOP)  # Holds the rounds while the cable is pulled.
        ip(f"-n {hosts['mediator']} link set to-cdn nomaster")
        processes["cp"].send_signal(signal.SIGCONT)
        wait_until(lambda: logged("cdn", "lost the mediator"))
        assert not logged("mediator", "has signed")
        ip(f"-n {hosts['mediator']} link set to-cdn master eth0")
        assert [process.wait(PATIENCE) for process in processes.values()] == [0, 0, 0]

    shutil.copy(ROOT / "examples" / "shop.py", tmp_path)
    guide, _ = (ROOT / "docs/tutorials/companies.md").read_text().split("## 5. ")
    guide = re.sub(r"cachepact pair (request|mediate)", r"\g<0> --set keepalive_seconds=1", guide)
    if sealed:
        guide = re.sub(r"cachepact pair request", r"\g<0> --sealed", guide)
        guide += "```sh\ncachepact verify mediator/results --bids cp/results cdn/results\n```"
    blocks, printed = re.findall(r"(?s)```sh\n(.*?)```", guide), ""
    for block in (part for whole in blocks for part in re.split(r"(?m)^(?=# )", whole) if part):
        if block.endswith("wait\n"):
            lines = block.replace(" &", "").splitlines()[:-1]
            with ExitStack() as stack:
                negotiate(
                    {line.split()[0].removeprefix("cachepact-"): line for line in lines}, stack
                )
        else:
            host = re.match(r"# On the (\w+)'s host", block)
            script = on(host[1].lower() if host else "mediator", block)
            printed += subprocess.check_output(script, text=True, timeout=PATIENCE, **options)
    assert printed.count("Every counterparty's key is confirmed") == 2
    assert printed.count("Every signature is by the key expected") == 2
    assert ("Solved again from the bids" in printed) == sealed
    assert read_json(tmp_path / "cdn" / "results" / "summary.json")["gain"] > 0
