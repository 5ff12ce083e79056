"""How long a pool takes to rebuild a lost node on the others, with every node held to one speed."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

from common import (
    MIB,
    Plan,
    Volume,
    drop_caches,
    medians,
    shell,
    table,
    timed,
    verdict,
    write_big,
)

NODES = 12
RATE_MIB = 16


def slow_disk(stack: ExitStack, top: Path, name: str, mib: int) -> Path:
    """An ext4 of its own, seen through bindfs, which limits its reads and its writes."""
    image, real, slow = top / f"{name}.img", top / f"{name}.real", top / name
    real.mkdir()
    slow.mkdir()
    shell("truncate", "-s", f"{mib}M", image)
    shell("mkfs.ext4", "-q", "-m", "0", image)
    shell("mount", "-o", "loop", image, real)
    stack.callback(shell, "umount", "-l", real)
    rate = RATE_MIB * MIB
    shell(
        "bindfs",
        "--multithreaded",
        f"--read-rate={rate}",
        f"--write-rate={rate}",
        real,
        slow,
    )
    stack.callback(shell, "umount", "-l", slow)
    return slow


def heal_once(plan: Plan) -> dict[str, float]:
    top = plan.scratch / "healing"
    ours = Volume(plan, top)
    ours.root.mkdir(parents=True)
    with ExitStack() as stack:
        stack.callback(shell, "rm", "-rf", "--one-file-system", top)
        disks = [
            slow_disk(stack, top, f"disk{n}", plan.mib // 2) for n in range(NODES + 1)
        ]
        new_disk, lost = disks.pop(), disks[4] / "node"
        shell(plan.gfrfs, "init", ours.dir, *(disk / "node" for disk in disks))
        stack.callback(ours.umount)
        ours.mount()
        write_big(ours.root / "big", plan.mib)
        ours.umount()

        # The copy cannot be quicker than its writes, so that alone is the yardstick.
        size = int(shell("du", "-sb", lost).split()[0])
        result = {"MiB": size / MIB}
        result["copy"] = timed(
            lambda: shell("cp", "-r", top / "disk4.real/node", new_disk)
        )
        lost.rename(lost.with_suffix(".away"))
        lost.touch()
        drop_caches()
        ours.mount()
        start = time.perf_counter()
        shell(plan.gfrfs, "set", ours.dir, "spare_after=0")
        report = json.loads(shell(plan.gfrfs, "repair", ours.dir, "--json"))
        result["heal"] = time.perf_counter() - start
        if ours.ask("status")["can_lose"] != 2:
            raise RuntimeError("the pool has not healed")
        result["most"] = max(report["bytes_received"].values()) / size
        result["sent"] = sum(report["bytes_sent"].values()) / report["bytes_written"]
    return result


def run(plan: Plan) -> None:
    got = medians([heal_once(plan) for _ in range(plan.runs)])
    header = [
        "node, MiB",
        "cp, s",
        "healing, s",
        "ratio",
        "most to one node",
        "sent per byte",
    ]
    row = [
        f"{got['MiB']:.0f}",
        f"{got['copy']:.2f}",
        f"{got['heal']:.2f}",
        verdict(got["heal"] / got["copy"], 0.5, at_most=True),
        verdict(got["most"], 0.45, at_most=True),
        f"{got['sent']:.3f}",
    ]
    table(f"Healing a pool of {NODES} nodes of {RATE_MIB} MiB/s", header, [row])
