"""Each process's memory and open files, sampled between faults."""

import re
from pathlib import Path
from statistics import median

from ledger import Ledger
from stack import ROLES, SERVERS, Stack


class Usage:
    def __init__(self, stack: Stack) -> None:
        self.pids = {service: stack.pid(service) for service in ROLES + SERVERS}
        self.samples: dict[str, list[tuple[float, int]]] = {service: [] for service in self.pids}

    def sample(self) -> None:
        """Fails if a process has ended."""
        for service, pid in self.pids.items():
            kib = re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]
            self.samples[service].append((int(kib) / 1024, len(list(Path(f"/proc/{pid}/fd").iterdir()))))

    def check(self, ledger: Ledger) -> None:
        """Compares the last quarter with the second, as caches fill in the first."""
        print("\n| Process | Heap by quarter, MiB | Open files |\n|---|---|---|")
        # Clients move between the cluster's nodes, so only their sum can be flat.
        nodes = zip(*(self.samples.pop(node) for node in SERVERS[:3]))
        self.samples["the cluster"] = [(sum(one[0] for one in at), sum(one[1] for one in at)) for at in nodes]
        for service, samples in self.samples.items():
            quarters = [samples[len(samples) * at // 4 : len(samples) * (at + 1) // 4] for at in range(4)]
            heap, files = ([median(sample[part] for sample in quarter) for quarter in quarters] for part in (0, 1))
            print(f"| {service} | {' '.join(f'{one:.1f}' for one in heap)} | {' '.join(f'{one:.0f}' for one in files)} |")
            if heap[3] > 1.15 * heap[1] + 1 or files[3] > 1.1 * files[1] + 1:
                ledger.violated(f"{service} grew: {heap} MiB, {files} files")
