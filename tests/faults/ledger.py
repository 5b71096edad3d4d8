"""What was sent and acknowledged, and whether an answer agrees with that."""

import threading
import time
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from typing import Any

PERIOD = timedelta(milliseconds=100)


class Ledger:
    """Each area's sensor sends the number n with the time `start` + n × `PERIOD`."""

    def __init__(self, areas: Iterable[str]) -> None:
        self.start = datetime.now(timezone.utc)
        # All the numbers below these were sent, and acknowledged.
        self.sent = dict.fromkeys(areas, 0)
        self.acknowledged = dict(self.sent)
        self.violations: list[str] = []
        self._lock = threading.Lock()

    def time_of(self, number: int) -> datetime:
        return self.start + number * PERIOD

    def due(self) -> int:
        """The first number whose time has not come."""
        return (datetime.now(timezone.utc) - self.start) // PERIOD + 1

    def violated(self, what: str) -> None:
        with self._lock:
            self.violations.append(what)
            if len(self.violations) <= 30:
                print(f"{time.strftime('%T')} VIOLATION: {what:.600}", flush=True)

    def check_readings(self, what: str, rows: list[Any], allowed: range, owed: dict[str, int]) -> None:
        """No row is made up or doubled, and each area in `owed` has every allowed number below its own."""
        seen = Counter((row["area"], int(row["value"])) for row in rows)
        wrong = [
            row
            for row in rows
            if int(row["value"]) not in allowed
            or row["value"] % 1 != 0
            or row["value"] >= self.sent.get(row["area"], 0)
            or not row["area"].startswith(row["domain"] + "/")
            or datetime.fromisoformat(row["time"]) != self.time_of(int(row["value"]))
        ]
        doubled = [reading for reading, count in seen.items() if count > 1]
        lost = [
            (area, number)
            for area, end in owed.items()
            for number in range(allowed.start, min(end, allowed.stop))
            if (area, number) not in seen
        ]
        for fault, readings in [("wrong", wrong), ("doubled", doubled), ("lost", lost)]:
            if readings:
                self.violated(f"{what}: {len(readings)} readings are {fault}, such as {readings[0]}")

    def check_totals(self, what: str, rows: list[Any], numbers: range, owed: Iterable[str]) -> None:
        totals = {row["area"]: (row["count"], row["sum"]) for row in rows}
        for area in owed:
            if totals.get(area, (0, 0)) != (len(numbers), sum(numbers)):
                self.violated(f"{what}: {area} has the count and sum {totals.get(area)} for {numbers}")
