"""`replicate` beside `rsync -aHAX`, between two mounted volumes."""

import json
import os
import statistics
from collections.abc import Iterator
from contextlib import contextmanager

from common import (
    MIB,
    Plan,
    Volume,
    file_name,
    settle,
    shell,
    table,
    timed,
    verdict,
    volume,
    write_big,
    write_small,
)

CHANGES = 100


@contextmanager
def pair(plan: Plan) -> Iterator[tuple[Volume, Volume]]:
    with volume(plan, "source") as source, volume(plan, "target") as target:
        yield source, target


def replicate(source: Volume, target: Volume, into: str) -> tuple[float, int]:
    """The seconds that it takes, and the bytes on the wire."""
    printed: list[str] = []
    words = ("replicate", source.dir, target.dir, "--into", into, "--json")
    seconds = timed(lambda: printed.append(shell(source.gfrfs, *words)))
    return seconds, json.loads(printed[0])["bytes_sent"]


def rsync(source: Volume, target: Volume, into: str) -> float:
    def copy() -> None:
        shell("rsync", "-aHAX", f"{source.root}/", target.root / into)
        settle(target.root)

    return timed(copy)


def large_files(plan: Plan) -> list[list[str]]:
    with pair(plan) as (source, target):
        write_big(source.root / "big", plan.mib)
        ratios, wire = [], 0
        for name in map(str, range(plan.runs)):
            writing = timed(lambda: write_big(target.root / "own", plan.mib))
            (target.root / "own").unlink()
            seconds, wire = replicate(source, target, name)
            ratios.append(writing / seconds)
    return [
        ["Large files, to a streaming write", verdict(statistics.median(ratios), 0.8)],
        ["Bytes on the wire, to those of the data", f"{wire / (plan.mib * MIB):.4f}"],
    ]


def small_files(plan: Plan, count: int) -> list[str]:
    with pair(plan) as (source, target):
        write_small(source.root, range(count), 4096)
        theirs = rsync(source, target, "rsync")
        ours, _ = replicate(source, target, "replica")
    return [f"{count:,} files of 4 KiB, to rsync", verdict(theirs / ours, 3)]


def changes(plan: Plan, count: int, with_rsync: bool) -> tuple[float, float, int]:
    """Our seconds, rsync's, and our bytes on the wire."""
    with pair(plan) as (source, target):
        write_small(source.root, range(count), 0)
        replicate(source, target, "replica")
        if with_rsync:
            # A clone is what a first run of rsync would have left.
            name = os.listdir(target.root / "replica/.snapshots")[0]
            origin = ("--from", f"replica@{name}")
            shell(target.gfrfs, "dataset", "create", target.dir, "rsync", *origin)
        runs = []
        for _ in range(plan.runs):
            for index in range(0, count, count // CHANGES):
                with open(file_name(source.root, index, 1000), "ab") as out:
                    out.write(os.urandom(4096))
            settle(source.root)
            runs.append(replicate(source, target, "replica"))
        theirs = rsync(source, target, "rsync") if with_rsync else 0
    return statistics.median(it[0] for it in runs), theirs, runs[-1][1]


def run(plan: Plan) -> None:
    many = int(1_000_000 * plan.scale)
    rows = [*large_files(plan), small_files(plan, many // 10)]
    ours, theirs, wire = changes(plan, many, with_rsync=True)
    among_few, _, _ = changes(plan, many // 100, with_rsync=False)
    rows += [
        [
            f"{CHANGES} changes among {many:,} files, to rsync",
            verdict(theirs / ours, 20),
        ],
        [
            f"Their time, to that among {many // 100:,}",
            verdict(ours / among_few, 2, at_most=True),
        ],
        ["Their seconds", f"{ours:.3f}"],
        [
            "Their bytes on the wire, to those of the data",
            f"{wire / CHANGES / 4096:.3f}",
        ],
    ]
    table("Replication", ["Work", "Ratio"], rows)
