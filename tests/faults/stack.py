"""A compose stack of the run's own, which it removes again."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
COMPOSE = HERE.parent.parent / "compose"
DOMAINS = ["city", "campus", "farm"]
BUYERS = ["acme", "agency"]
AREAS = {f"{domain}-{number}": f"{domain}/site{number}" for domain in DOMAINS for number in (1, 2)}
SERVERS = ["nats-1", "nats-2", "nats-3", *(f"{domain}-nats" for domain in DOMAINS)]
ROLES = ["registry", *(f"{buyer}-scheduler" for buyer in BUYERS), *(f"{domain}-gateway" for domain in DOMAINS), *AREAS]


def run(*command: str | Path, env: dict[str, str] | None = None) -> str:
    ran = subprocess.run(command, capture_output=True, text=True, env=env, timeout=600)
    if ran.returncode != 0:
        raise RuntimeError(f"{shlex.join(map(str, command))} failed: {ran.stdout[-2000:]}{ran.stderr[-2000:]}")
    return ran.stdout


def until(what: str, holds: Callable[[], object], seconds: float = 90) -> None:
    """An exception counts as not yet."""
    deadline, last = time.monotonic() + seconds, ""
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except RuntimeError as error:
            last = f": {error}"
        time.sleep(0.3)
    raise RuntimeError(f"gave up waiting until {what}{last}")


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [one.getsockname()[1] for one in sockets]
    for one in sockets:
        one.close()
    return ports


class Stack:
    def __init__(self, dssp: Path, directory: Path, compose: str) -> None:
        self.dssp, self.directory, self.project = dssp, directory, f"dssp-faults-{os.getpid()}"
        self.ports, self.ids = free_ports(5), dict[str, str]()
        names = ["DSSP_NATS_1", "DSSP_NATS_2", "DSSP_NATS_3", "DSSP_HTTP_1", "DSSP_HTTP_2"]
        self.env = os.environ | dict(zip(names, map(str, self.ports)))
        self.env |= {"DSSP_BIN": str(dssp), "DSSP_IMAGE": self.project, "DSSP_CLOCK": str(directory / "clock")}
        self.env |= {"COMPOSE_HTTP_TIMEOUT": "300"}
        files = ["-f", str(COMPOSE / "docker-compose.yml"), "-f", str(HERE / "override.yml")]
        self.command = [*shlex.split(compose), "-p", self.project, *files]

    def compose(self, *arguments: str) -> str:
        return run(*self.command, *arguments, env=self.env)

    def start(self) -> None:
        clock = self.directory / "clock"
        clock.mkdir()
        clock.chmod(0o755)
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        for path in [library, *re.findall(r"=> (/\S+)", run("ldd", library))]:
            shutil.copy(path, clock)
        self.set_clock(0)
        run(COMPOSE / "image", env=self.env)
        self.compose("up", "--detach")
        for one in json.loads(run("docker", "inspect", *self.compose("ps", "-q").split())):
            self.ids[one["Config"]["Labels"]["com.docker.compose.service"]] = one["Id"]
        # A clock that leaps must not make the first delete, and the second must meet a write that fails.
        for edge, key in [("farm-1", 'retention = "2h"'), ("city-2", 'min_free = "0B"')]:
            self.inside(edge, f"config=$(<edge.toml); printf '%s\\n' '{key}' \"$config\" >edge.toml")
            self.docker("restart", edge)
        urls = ",".join(f"tls://127.0.0.1:{port}" for port in self.ports[:3])
        self.copy("acme", "federation.pem", "federation.pem")
        for buyer in BUYERS:
            self.copy(buyer, "profile.nk", f"{buyer}.nk")
            self.profile(buyer).write_text(
                f'buyer = "{buyer}"\n[federation]\nurl = "{urls}"\nseed_file = "{buyer}.nk"\nca_file = "federation.pem"\n'
            )

    def remove(self, logs: Path) -> None:
        logs.write_text(self.compose("logs", "--no-color", "--timestamps"))
        try:
            self.compose("down", "--volumes", "--timeout", "1")
        except RuntimeError as error:
            # Docker now and then counts a container that is gone as still on a network.
            print(f"Some of {self.project} is left behind: {str(error).strip().splitlines()[-1]}")
        subprocess.run(["docker", "rmi", self.project], capture_output=True)

    def profile(self, buyer: str) -> Path:
        return self.directory / f"{buyer}.toml"

    def as_buyer(self, buyer: str, arguments: str) -> list[str]:
        return [str(self.dssp), *arguments.split(), "--profile", str(self.profile(buyer))]

    def docker(self, verb: str, service: str) -> None:
        run("docker", *verb.split(), self.ids[service])

    def inside(self, service: str, script: str) -> str:
        return run("docker", "exec", self.ids[service], "sh", "-c", script)

    def copy(self, service: str, file: str, name: str) -> Path:
        path = self.directory / name
        path.touch(0o600)
        path.write_text(self.inside(service, f"cat {file}"))
        return path

    def inspect(self, service: str) -> Any:
        return json.loads(run("docker", "inspect", self.ids[service]))[0]

    def pid(self, service: str) -> int:
        pid = self.inspect(service)["State"]["Pid"]
        if pid <= 1:
            raise RuntimeError(f"{service} is not running")
        return pid

    def network(self, name: str) -> str:
        return f"{self.project}_{name}"

    def address(self, service: str, network: str) -> str:
        return self.inspect(service)["NetworkSettings"]["Networks"].get(self.network(network), {}).get("IPAddress", "")

    def on_its_network(self, service: str, command: str) -> str:
        """Runs one of this machine's network tools in a container's network namespace."""
        return run("nsenter", "--net", "--target", str(self.pid(service)), *command.split())

    def set_clock(self, seconds: int) -> None:
        """Sets how far the clock of the edge farm-1 is ahead."""
        scratch = self.directory / "clock/next"
        scratch.write_text(f"{seconds:+}\n")
        scratch.chmod(0o644)
        scratch.replace(self.directory / "clock/offset")
