"""Asks a DSSP site for the last hour's temperature, with the stock NATS client.

    pip install -r examples/requirements.txt
    python3 examples/query.py DIR/endpoints.json
"""

import asyncio
import json
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import nats
from nats.aio.client import Client

Json = dict[str, Any]


async def ask(bus: Client, subject: str, query: Json) -> AsyncIterator[Json]:
    """Yields the rows of a query, fetching a large result chunk by chunk."""
    payload = json.dumps({**query, "chunks": True}).encode()
    while True:
        answer = json.loads((await bus.request(subject, payload, timeout=15)).data)
        if answer["status"] == "error":
            raise RuntimeError(answer["error"]["message"])
        for row in answer["rows"]:
            yield row
        if answer["status"] != "more":
            break
        subject, payload = answer["next"], b""
    for gap in answer["missing"]:
        print(f"missing from {gap['domain']}: {gap['areas']} ({gap['reason']})", file=sys.stderr)


async def main(endpoints: Json) -> None:
    buyer = endpoints["buyer"]
    bus = await nats.connect(
        endpoints["nats"], nkeys_seed=endpoints["seed_file"], inbox_prefix=f"_INBOX_{buyer}"
    )
    subject = f"dssp.v1.query.{buyer}.temperature"
    try:
        by_area = {
            "last": "1h",
            "aggregate": ["count", "mean"],
            "by": "area",
            "slo": {"percentile": 99, "latency": "500ms"},
        }
        async for row in ask(bus, subject, by_area):
            print(f"{row['area']}: {row['count']} readings, mean {row['mean']:.2f} °C")
        values = [row["value"] async for row in ask(bus, subject, {"last": "1h", "slo": "none"})]
        print(f"{len(values)} raw readings")
    finally:
        await bus.close()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
