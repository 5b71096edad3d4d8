"""The faults. Each is in force while its context is open, and has ended when that closes."""

import json
import os
import re
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import partial

from ledger import Ledger
from stack import AREAS, DOMAINS, ROLES, SERVERS, Stack, run, until


@dataclass
class Fault:
    kind: str
    target: str
    context: Callable[[], AbstractContextManager[None]]
    restarts: bool = False
    # Whether every answer must stay complete meanwhile.
    harmless: bool = False

    def may_cost(self, buyer: str) -> set[str]:
        """The areas that an answer may lack meanwhile."""
        party, _, role = self.target.partition("-")
        if self.harmless or (role == "scheduler" and party != buyer):
            return set()
        # A slow edge may make its gateway refuse the tasks that need it.
        if self.target in AREAS and self.kind != "slow link":
            return {AREAS[self.target]}
        return {area for area in AREAS.values() if party not in DOMAINS or area.startswith(party)}


@contextmanager
def between(stack: Stack, begin: str, end: str, service: str) -> Iterator[None]:
    stack.docker(begin, service)
    try:
        yield
    finally:
        stack.docker(end, service)


@contextmanager
def crash(stack: Stack, service: str) -> Iterator[None]:
    """Unlike `docker kill`, this leaves it to the restart policy."""
    yield
    os.kill(stack.pid(service), signal.SIGKILL)


@contextmanager
def rolling_restart(stack: Stack, ledger: Ledger, services: list[str]) -> Iterator[None]:
    yield
    for service in services:
        stack.docker("stop", service)
        if (code := stack.inspect(service)["State"]["ExitCode"]) != 0:
            ledger.violated(f"{service} ended with {code} at SIGTERM")
        stack.docker("start", service)


@contextmanager
def unplugged(stack: Stack, service: str, network: str) -> Iterator[None]:
    run("docker", "network", "disconnect", stack.network(network), stack.ids[service])
    try:
        yield
    finally:
        run("docker", "network", "connect", "--alias", service, stack.network(network), stack.ids[service])


@contextmanager
def on_link(stack: Stack, service: str, network: str, rules: list[str]) -> Iterator[None]:
    """Each rule is a command, with {link} for the interface and {add} for what adds or deletes it."""
    address = re.escape(stack.address(service, network))
    link = re.findall(rf"(\w+) +inet {address}/", stack.on_its_network(service, "ip -o -4 address"))[0]
    for rule in rules:
        stack.on_its_network(service, rule.format(link=link, add="add", A="-A"))
    try:
        yield
    finally:
        for rule in rules:
            stack.on_its_network(service, rule.format(link=link, add="del", A="-D"))


SILENCE = ["iptables {A} INPUT -i {link} -j DROP", "iptables {A} OUTPUT -o {link} -j DROP"]
SLOW = ["tc qdisc {add} dev {link} root tbf rate 32kbit burst 2kb latency 2s"]


@contextmanager
def wrong_clock(stack: Stack, ledger: Ledger, hours: list[int]) -> Iterator[None]:
    def has_stepped(ahead: int) -> bool:
        status = json.loads(stack.inside("farm-1", "dssp edge status --format json"))
        seen = [datetime.fromisoformat(one["last_seen"]) - datetime.now(timezone.utc) for one in status["sensors"]]
        return all(abs(one.total_seconds() - 3600 * ahead) < 60 for one in seen)

    try:
        for ahead in hours:
            stack.set_clock(3600 * ahead)
            until("the edge has the wrong time", partial(has_stepped, ahead), 15)
        yield
    finally:
        stack.set_clock(0)


@contextmanager
def full_disk(stack: Stack, ledger: Ledger, volume: str) -> Iterator[None]:
    if "No space" not in stack.inside("disks", f"cat /dev/zero 2>&1 >/data/{volume}/ballast || true"):
        raise RuntimeError(f"the disk of {volume} did not fill")
    try:
        time.sleep(1)
        before = dict(ledger.acknowledged)
        yield
        # The other edge may go on for as long as its files have room inside them.
        if volume == "city-1" and ledger.acknowledged[AREAS[volume]] != before[AREAS[volume]]:
            ledger.violated(f"{volume} acknowledged readings with its disk full")
    finally:
        stack.inside("disks", f"rm /data/{volume}/ballast")


def catalogue(stack: Stack, ledger: Ledger) -> list[Fault]:
    faults = [Fault("rolling restart", "all", partial(rolling_restart, stack, ledger, SERVERS + ROLES), restarts=True)]
    for one in SERVERS + ROLES:
        harmless = one == "registry"
        faults.append(Fault("kill -9", one, partial(between, stack, "kill", "start", one), True, harmless))
        faults.append(Fault("pause", one, partial(between, stack, "pause", "unpause", one), False, harmless))
    for one in ["nats-2", "agency-scheduler", "campus-gateway", "campus-2"]:
        faults.append(Fault("crash", one, partial(crash, stack, one), restarts=True))
    links = [("domain", f"{domain}-gateway", "federation") for domain in DOMAINS]
    for what, one, network in links + [("edge", f"{domain}-2", domain) for domain in DOMAINS]:
        faults.append(Fault(f"{what} cut off", one, partial(unplugged, stack, one, network)))
        faults.append(Fault(f"{what} cut off silently", one, partial(on_link, stack, one, network, SILENCE)))
        faults.append(Fault("slow link", one, partial(on_link, stack, one, network, SLOW)))
    for hours in [[5], [-7], [3, -2, 9, -9]]:
        faults.append(Fault("wrong clock", f"farm-1 {hours}", partial(wrong_clock, stack, ledger, hours), harmless=True))
    for volume in ["city-1", "city-2", "city", "acme-scheduler", "registry"]:
        faults.append(Fault("full disk", volume, partial(full_disk, stack, ledger, volume), harmless=True))
    return faults
