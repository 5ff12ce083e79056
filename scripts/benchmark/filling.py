"""Writing a pool of six model hard disks from empty to full, at auto and at msr."""

import errno
import os

from common import MIB, Plan, medians, table, timed, verdict, write_big
from hard_disks import SLOWDOWN, Target, new_target
from workloads import Figures

DISK_GIB = 1
HELD, SECONDS, MOVED = "MiB held", "seconds", "MiB read and written"
GOALS = {HELD: (0.97, False), SECONDS: (2, True), MOVED: (1.9, True)}


def fill(target: Target) -> None:
    try:
        write_big(target.root / "big", 6 * DISK_GIB << 10)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    with open(target.root / "big", "rb") as file:
        os.fsync(file.fileno())


def measure(plan: Plan, point: str) -> Figures:
    with new_target(plan, point, DISK_GIB) as target:

        def moved() -> int:
            return target.count("bytes_read") + target.count("bytes_written")

        before = moved()
        seconds = timed(lambda: fill(target)) / SLOWDOWN
        held = (target.root / "big").stat().st_size
        return {HELD: held / MIB, SECONDS: seconds, MOVED: (moved() - before) / MIB}


def run(plan: Plan) -> None:
    runs = [(measure(plan, "msr"), measure(plan, "auto")) for _ in range(plan.runs)]
    msr, auto = (medians(each) for each in zip(*runs))
    rows = (
        [
            row,
            f"{msr[row]:,.1f}",
            f"{auto[row]:,.1f}",
            verdict(auto[row] / msr[row], *goal),
        ]
        for row, goal in GOALS.items()
    )
    table("Filling six model hard disks", ["", "msr", "auto", "ratio"], rows)
