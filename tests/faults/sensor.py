"""A sensor that keeps each reading until it is acknowledged."""

import json
import threading

import paho.mqtt.client as mqtt
from ledger import Ledger
from stack import AREAS, Stack

WINDOW = 200


class Sensor:
    def __init__(self, stack: Stack, ledger: Ledger, edge: str, ended: threading.Event) -> None:
        self.stack, self.ledger, self.edge, self.ended = stack, ledger, edge, ended
        self.area, self.domain = AREAS[edge], edge.split("-")[0]
        self.authority = stack.copy(edge, f"{self.domain}.pem", f"{self.domain}.pem")
        self.password = stack.inside(f"{edge}-sensors", "cat password").strip()

    def run(self) -> None:
        while not self.ended.wait(0.3):
            # A container that comes back may have another address.
            if address := self.stack.address(self.edge, self.domain):
                try:
                    self.converse(address)
                except OSError:
                    continue

    def converse(self, address: str) -> None:
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.username_pw_set("sensor", self.password)
        client.tls_set(str(self.authority))
        # The certificate names the container, and this machine knows only its address.
        client.tls_insecure_set(True)
        client.max_inflight_messages_set(WINDOW)
        client.connect_timeout = 1
        ledger, area, numbers = self.ledger, self.area, dict[int, int]()

        def acknowledged(_client: mqtt.Client, _data: None, mid: int, *_: object) -> None:
            if numbers.pop(mid) != ledger.acknowledged[area]:
                ledger.violated(f"{self.edge} acknowledged out of order")
            ledger.acknowledged[area] += 1

        client.on_publish = acknowledged
        client.connect(address, 8883, keepalive=2)
        following = ledger.acknowledged[area]
        while not self.ended.is_set() and client.loop(0.05) == mqtt.MQTT_ERR_SUCCESS:
            while client.is_connected() and following < min(ledger.due(), ledger.acknowledged[area] + WINDOW):
                ledger.sent[area] = max(ledger.sent[area], following + 1)
                payload = json.dumps({"value": following, "time": ledger.time_of(following).isoformat()})
                numbers[client.publish("sensors/numbered/co2", payload, qos=1).mid] = following
                following += 1
