"""Warns of fire by composing two services: heat raises a suspicion, and dry air confirms it.

    pip install -r examples/requirements.txt
    python3 examples/fire_warning.py DIR/endpoints.json

The scheduler watches the temperature, and sends nothing until something changes. Only for a hot
area does the app ask for the humidity. Try it with:

    mosquitto_pub -t sensors/hall/temperature -m 70 -q 1
    mosquitto_pub -t sensors/hall/humidity -m 10 -q 1
"""

import asyncio
import contextlib
import json
import signal
import sys
from pathlib import Path
from typing import Any

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg

Json = dict[str, Any]

QUERY_ID = "fire-warning"
HOT: Json = {
    "id": QUERY_ID,
    "when": "value > 55",
    "clear": 45,
    "hold": "2s",
    "stale": "2m",
    "every": "500ms",
    "query": {"slo": "p99=500ms"},
}
DRY_PERCENT = 25.0


class Refused(Exception):
    """A request could not be served."""


class Watch:
    def __init__(self, bus: Client, buyer: str) -> None:
        self.bus, self.buyer = bus, buyer
        self.last = 0
        self.hot: set[tuple[str, str, str]] = set()
        self.said: dict[str, str] = {}

    def say(self, about: str, state: str, detail: str = "") -> None:
        if self.said.get(about) != state:
            self.said[about] = state
            print(f"{about}: {state} {detail}".rstrip(), flush=True)

    async def read_events(self) -> None:
        """Reads the log, not the live messages, so that a lost connection loses no event."""
        subject = f"dssp.v1.standing.{self.buyer}.{QUERY_ID}.log"
        while results := (await ask(self.bus, subject, {"after": self.last}))["results"]:
            for result in results:
                self.last = result["number"]
                for event in result["events"]:
                    self.note(event)

    def note(self, event: Json) -> None:
        area = event.get("area", "everywhere")
        sensor = (event.get("domain", ""), area, event.get("sensor", ""))
        if event["event"] == "start":
            self.hot.add(sensor)
        elif event["event"] == "end":
            self.hot.discard(sensor)
            if all(other != area for _, other, _ in self.hot):
                self.say(area, "all clear")
        else:
            # Not knowing is worth a word, and never takes a sensor off the hot list.
            print(f"{area} {sensor[2]}".rstrip() + f": temperature {event['event']}", flush=True)

    async def confirm(self, area: str) -> None:
        query = {"areas": [area], "last": "2m", "aggregate": ["min"], "slo": "p99=200ms"}
        try:
            answer = await ask(self.bus, f"dssp.v1.query.{self.buyer}.humidity", query)
            driest, whole = answer["rows"][0]["min"], answer["status"] == "complete"
        except Refused:
            driest, whole = None, False
        if driest is not None and driest < DRY_PERCENT:
            self.say(area, "FIRE WARNING", f"(hot, and the humidity is {driest:g}%)")
        else:
            self.say(area, "hot, but not dry" if whole and driest is not None else "hot, humidity unknown")

    async def run(self, news: asyncio.Event) -> None:
        while True:
            news.clear()
            try:
                await self.read_events()
                await asyncio.gather(*(self.confirm(area) for area in {area for _, area, _ in self.hot}))
                self.say("scheduler", "watching")
            except (nats.errors.Error, Refused) as error:
                self.say("scheduler", "NOT WATCHING", f"({error})")
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(news.wait(), 1)


async def ask(bus: Client, subject: str, request: Json) -> Json:
    if not bus.is_connected:
        raise Refused("the connection to NATS is lost")
    reply: Json = json.loads((await bus.request(subject, json.dumps(request).encode(), timeout=5)).data)
    if "error" in reply:
        raise Refused(reply["error"]["message"])
    return reply


async def main(endpoints: Json) -> None:
    buyer, news = endpoints["buyer"], asyncio.Event()

    async def wake(*_: Msg | Exception) -> None:
        news.set()

    async def cancel() -> None:
        with contextlib.suppress(nats.errors.Error, Refused):
            await ask(bus, f"dssp.v1.standing.{buyer}.{QUERY_ID}.cancel", {})

    bus = await nats.connect(
        endpoints["nats"],
        nkeys_seed=endpoints["seed_file"],
        inbox_prefix=f"_INBOX_{buyer}",
        error_cb=wake,
    )
    await cancel()  # An earlier run that was killed has left its query standing.
    await ask(bus, f"dssp.v1.stand.{buyer}.temperature", HOT)
    await bus.subscribe(f"dssp.v1.result.{buyer}.temperature.{QUERY_ID}", cb=wake)
    watching = asyncio.create_task(Watch(bus, buyer).run(news))
    for stop in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop, watching.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await watching
    await cancel()
    await bus.close()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
