"""Breaks a compose stack while readings, queries and streams go on. See docs/faults.md."""

import argparse
import itertools
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from buyer import Buyer
from faults import Fault, catalogue
from ledger import Ledger
from sensor import Sensor
from stack import AREAS, BUYERS, Stack, run, until
from usage import Usage

RECOVERY = 10
# So many complete answers in a row show a buyer to have recovered.
STEADY = 3


class Run:
    def __init__(self, stack: Stack, rng: random.Random) -> None:
        self.stack, self.rng, self.ledger = stack, rng, Ledger(AREAS.values())
        self.ended, self.threads, self.recoveries = threading.Event(), list[threading.Thread](), list[float]()
        self.buyers = [Buyer(stack, self.ledger, name, self.ended) for name in BUYERS]

    def spawn(self, work: Callable[[], None]) -> threading.Thread:
        def watched() -> None:
            try:
                work()
            except Exception:
                self.ledger.violated(traceback.format_exc()[-600:])

        thread = threading.Thread(target=watched, daemon=True)
        thread.start()
        return thread

    def begin(self) -> None:
        stack = self.stack
        self.threads += [self.spawn(Sensor(stack, self.ledger, edge, self.ended).run) for edge in AREAS]
        until("every edge has readings", lambda: min(self.ledger.acknowledged.values()) > 0)
        for buyer in self.buyers:
            create = "service create co2 --domain city --domain campus --domain farm --rate 30 --slo p99=1s"
            for arguments in [create, "query co2", "query co2 --stream --every 500ms --id all --keep 100000"]:
                until(arguments, lambda: run(*stack.as_buyer(buyer.name, arguments)) is not None)
        self.streamed_from = self.ledger.due() + 10
        for buyer in self.buyers:
            self.spawn(buyer.follow)
            self.threads.append(self.spawn(buyer.keep_asking))
        self.recover("the start")

    def recover(self, what: str) -> float:
        """Waits until all works again, and gives how long that took."""
        since, number, took = time.monotonic(), self.ledger.due(), dict[str, float]()
        checks: dict[str, Callable[[], bool]] = {"ingest": lambda: min(self.ledger.acknowledged.values()) > number}
        checks["discovery"] = lambda: subprocess.run(self.stack.as_buyer("acme", "discover co2"), capture_output=True).returncode == 0
        for buyer in self.buyers:
            checks[f"{buyer.name}'s stream"] = lambda buyer=buyer: min(buyer.newest.values()) >= number
        wanted = [*checks, *BUYERS]
        while len(took) < len(wanted) and time.monotonic() < since + 60:
            time.sleep(0.2)
            took |= {name: time.monotonic() - since for name, check in checks.items() if name not in took and check()}
            for buyer in self.buyers:
                later = [one for one in buyer.asked[-200:] if one.sent > since]
                steady = list(itertools.takewhile(lambda one: one.status == "complete", reversed(later)))
                took.pop(buyer.name, None)
                if len(steady) >= STEADY:
                    took[buyer.name] = steady[-1].ended - since
        if late := {name: took.get(name) for name in wanted if took.get(name, 60) > RECOVERY}:
            self.ledger.violated(f"after {what}, these recovered late or never: {late}")
        return max(took.values(), default=60)

    def suffer(self, fault: Fault) -> None:
        name, began = f"{fault.kind}: {fault.target}", time.monotonic()
        for buyer in self.buyers:
            buyer.may_lose_scheduler = len(fault.may_cost(buyer.name)) == len(AREAS)
        with fault.context():
            # Both shorter and longer than it takes to give a silent peer up.
            time.sleep(0 if fault.kind in ("crash", "rolling restart") else self.rng.uniform(2, 12))
        lasted = time.monotonic() - began
        self.recoveries.append(self.recover(name))
        asked = [one for buyer in self.buyers for one in buyer.asked[-400:] if one.ended > began]
        for buyer in self.buyers:
            if harmed := [one for one in buyer.asked[-400:] if one.ended > began and one.missing - fault.may_cost(buyer.name)]:
                self.ledger.violated(f"{name} cost more than it may: {harmed[0].words}")
        statuses = dict(Counter(one.status for one in asked))
        print(f"{time.strftime('%T')} {name}, {lasted:.0f} s; recovered in {self.recoveries[-1]:.1f} s; {statuses}", flush=True)

    def end(self) -> None:
        self.ended.set()
        for thread in self.threads:
            thread.join()
        ledger, owed = self.ledger, dict(self.ledger.acknowledged)
        for buyer in self.buyers:
            if (everything := buyer.ask(range(ledger.due()), timeout=30)).status != "complete":
                ledger.violated(f"the last query gave {everything.words}")
            until("the stream has caught up", lambda: all(buyer.newest[area] >= end - 1 for area, end in owed.items()), 20)
            rows = [row for row in buyer.streamed if row["value"] >= self.streamed_from]
            ledger.check_readings(f"{buyer.name}'s stream", rows, range(self.streamed_from, ledger.due()), owed)
        asked = [one for buyer in self.buyers for one in buyer.asked]
        print(f"\n{len(self.recoveries)} faults, the slowest recovery {max(self.recoveries):.1f} s; {sum(owed.values())} readings")
        for status, count in Counter(one.status for one in asked).items():
            print(f"{count} {status} answers, the slowest {max(one.ended - one.sent for one in asked if one.status == status):.1f} s")

    def play(self, every: bool, only: str, minutes: float) -> None:
        self.begin()
        faults = [fault for fault in catalogue(self.stack, self.ledger) if only in f"{fault.kind}: {fault.target}"]
        self.rng.shuffle(faults)
        if not every:
            faults = list({fault.kind: fault for fault in faults}.values())
        for fault in faults:
            if fault.restarts or not minutes:
                self.suffer(fault)
        if minutes:
            # A process that is restarted would hide its leaks.
            usage, end = Usage(self.stack), time.monotonic() + 60 * minutes
            for fault in itertools.cycle(fault for fault in faults if not fault.restarts):
                self.suffer(fault)
                usage.sample()
                if time.monotonic() > end:
                    break
            usage.check(self.ledger)
        self.end()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 tests/faults", description=__doc__)
    parser.add_argument("dssp", type=Path, help="the binary to test")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--every", action="store_true", help="every fault on every target, not one of each kind")
    parser.add_argument("--only", default="", help="only the faults whose names hold this")
    parser.add_argument("--minutes", type=float, default=0, help="go on so long without restarts, and check for growth")
    parser.add_argument("--compose", default="docker-compose", help="such as 'docker compose'")
    parser.add_argument("--logs", type=Path, default=Path("target/faults.log"), help="for the containers' logs")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as directory:
        stack = Stack(options.dssp.resolve(), Path(directory), options.compose)
        this = Run(stack, random.Random(options.seed))
        try:
            stack.start()
            this.play(options.every, options.only, options.minutes)
        finally:
            this.ended.set()
            for tail in filter(None, (buyer.tail for buyer in this.buyers)):
                tail.kill()
            stack.remove(options.logs)
    print(f"{len(this.ledger.violations)} violations")
    return int(bool(this.ledger.violations))


sys.exit(main())
