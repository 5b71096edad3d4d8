"""A buyer's apps: queries without pause, and a stream, both with the `dssp` command."""

import json
import subprocess
import threading
import time
from dataclasses import dataclass
from typing import Any

from ledger import Ledger
from stack import AREAS, Stack

TIMEOUT = 2
# For starting the command, connecting, and the way back.
GRACE = 1.5
# How much longer the command waits for a scheduler that says nothing.
SLACK = 2
WINDOW = 100


@dataclass
class Asked:
    sent: float
    ended: float
    status: str
    missing: set[str]
    words: str


class Buyer:
    def __init__(self, stack: Stack, ledger: Ledger, name: str, ended: threading.Event) -> None:
        self.stack, self.ledger, self.name, self.ended = stack, ledger, name, ended
        self.asked: list[Asked] = []
        self.may_lose_scheduler = False
        self.streamed: list[Any] = []
        self.newest = dict.fromkeys(AREAS.values(), -1)
        self.tail: subprocess.Popen[str] | None = None

    def ask(self, numbers: range, totals: bool = False, timeout: int = TIMEOUT) -> Asked:
        ledger, owed, sent = self.ledger, dict(self.ledger.acknowledged), time.monotonic()
        span = f"--from {ledger.time_of(numbers.start).isoformat()} --to {ledger.time_of(numbers.stop).isoformat()}"
        arguments = f"query co2 {span} --timeout {timeout}s --format json" + " --agg count,sum --by area" * totals
        ran = subprocess.run(self.stack.as_buyer(self.name, arguments), capture_output=True, text=True, timeout=60)
        ended, answer = time.monotonic(), json.loads(ran.stdout)
        rows, status, gaps = answer.pop("rows", []), answer["status"], answer.get("missing", [])
        what, code = f"{self.name}'s answer {json.dumps(answer)}", answer.get("error", {}).get("code")
        if ended - sent > timeout + GRACE + SLACK * self.may_lose_scheduler:
            ledger.violated(f"it took {ended - sent:.1f} s to get {what}")
        if status == "error":
            # Any other code would blame the query, or deny that the sensors exist.
            if code not in ("no_answer", "overloaded") or ran.returncode != 1:
                ledger.violated(f"the wrong error in {what}")
            return Asked(sent, ended, status, set(owed), what)
        missing = {area for gap in gaps for area in gap["areas"]}
        if (status, ran.returncode) != (("partial", 3) if missing else ("complete", 0)) or (missing and answer["slo_met"]):
            ledger.violated(f"the wrong status in {what}")
        owed = {area: end for area, end in owed.items() if area not in missing}
        if totals:
            ledger.check_totals(what, rows, numbers, owed)
        else:
            ledger.check_readings(what, rows, numbers, owed)
        return Asked(sent, ended, status, missing, what)

    def keep_asking(self) -> None:
        while not self.ended.wait(0.5):
            # Totals can be known only of what every edge has acknowledged.
            totals = len(self.asked) % 2 == 1
            end = min(self.ledger.acknowledged.values()) if totals else self.ledger.due() + 20
            self.asked.append(self.ask(range(max(0, end - WINDOW), end), totals))

    def follow(self) -> None:
        command = self.stack.as_buyer(self.name, "tail --id all --after 0 --format json")
        self.tail = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        for line in self.tail.stdout or []:
            result = json.loads(line)
            if "missed" in result:
                self.ledger.violated(f"{self.name}'s stream missed results: {line}")
            for row in result.get("rows", []):
                self.streamed.append(row)
                self.newest[row["area"]] = max(self.newest[row["area"]], int(row["value"]))
        if not self.ended.is_set():
            self.ledger.violated(f"{self.name}'s tail ended")
