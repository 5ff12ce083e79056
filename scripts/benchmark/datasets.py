"""What datasets cost: among many files, and when there are many of them."""

import os
import statistics
from collections.abc import Callable
from pathlib import Path

from common import (
    Plan,
    Volume,
    settle,
    shell,
    table,
    timed,
    verdict,
    volume,
    write_big,
    write_small,
)

REPEATS = 9


def command(made: Volume, group: str, action: str, *words: str) -> float:
    return timed(lambda: shell(made.gfrfs, group, action, made.dir, *words))


def among_files(plan: Plan, files: int) -> dict[str, float]:
    """The seconds of each command, where one dataset has so many files."""
    with volume(plan, "datasets") as made:
        write_small(made.root / "data", range(files), 0)
        made.remount()
        converting = command(made, "dataset", "create", "data")
        rounds = []
        for name in map(str, range(REPEATS)):
            own = ("--dataset", "data", name)
            times = {"create": command(made, "dataset", "create", f"empty{name}")}
            times["snapshot"] = command(made, "snapshot", "create", *own)
            origin = ("--from", f"data@{name}")
            times["clone"] = command(made, "dataset", "create", f"clone{name}", *origin)
            (made.root / "data/d0/new").touch()
            times["restore"] = command(made, "snapshot", "restore", *own)
            rounds.append(times)
    return {key: statistics.median(it[key] for it in rounds) for key in rounds[0]} | {
        "convert": converting
    }


def add_datasets(made: Volume, count: int) -> None:
    """Each gets ten snapshots, of which no two are alike."""
    for name in (f"home/{number}" for number in range(count)):
        command(made, "dataset", "create", name, "quota=1T")
        for snapshot in map(str, range(10)):
            (made.root / name / snapshot).touch()
            command(made, "snapshot", "create", "--dataset", name, snapshot)


def append(path: Path) -> None:
    with open(path, "wb", buffering=0) as out:
        out.writelines(bytes(4096) for _ in range(10_000))
    settle(path)


def costs(made: Volume, place: Path, mib: int) -> dict[str, Callable[[], float]]:
    def mount() -> float:
        made.umount()
        return timed(made.mount)

    return {
        f"writing {mib} MiB": lambda: timed(lambda: write_big(place / "big", mib)),
        "10,000 appends": lambda: timed(lambda: append(place / "log")),
        "1,000 statfs": lambda: timed(lambda: [os.statvfs(place) for _ in range(1000)]),
        "mounting": mount,
    }


def compare(
    title: str, names: list[str], rows: dict[str, list[float]], most: float
) -> None:
    table(
        title,
        ["ms", *names, "ratio"],
        (
            [row, f"{a * 1000:,.1f}", f"{b * 1000:,.1f}", verdict(b / a, most, True)]
            for row, (a, b) in rows.items()
        ),
    )


def run(plan: Plan) -> None:
    counts = [1000, int(1_000_000 * plan.scale)]
    few, many = (among_files(plan, count) for count in counts)
    rows = {row: [few[row], many[row]] for row in few if row != "convert"}
    compare("Commands on datasets", [f"{count:,} files" for count in counts], rows, 2)
    print(f"\nMaking a dataset of {counts[1]:,} files takes {many['convert']:.1f} s.")

    count = int(1000 * plan.scale)
    with volume(plan, "none") as plain, volume(plan, "many") as divided:
        add_datasets(divided, count)
        pair = [
            costs(plain, plain.root, plan.mib),
            costs(divided, divided.root / "home/0", plan.mib),
        ]
        rows = {}
        for row in pair[0]:
            runs = [[each[row]() for each in pair] for _ in range(3 * plan.runs)]
            rows[row] = [statistics.median(each) for each in zip(*runs)]
    names = ["none", f"{count:,} datasets, {10 * count:,} snapshots"]
    compare("Many datasets", names, rows, 1.25)
