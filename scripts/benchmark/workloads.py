"""The same workloads on gfrfs and its peers, interleaved.

Writes are timed until they are on disk. Reads start with the kernel's caches dropped, and for
gfrfs, which has a cache of its own, after a remount.
"""

import os
import random
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from common import (
    MIB,
    MSR,
    NOISE,
    Plan,
    Volume,
    drop_caches,
    medians,
    read_big,
    settle,
    shell,
    table,
    timed,
    verdict,
    volume,
    write_big,
)

Figures = dict[str, float]
PEERS = {
    "ext4": "raw",
    "bindfs": "bindfs",
    "mergerfs": "mergerfs",
    "btrfs": "btrfs",
    "Gluster": "gluster",
}
TARGETS = [*PEERS, "gfrfs", "msr", "HTTP"]
READERS = 8
# For each workload: the peer that is the yardstick, and the ratio to reach.
GOALS = {
    "write, MiB/s": ("btrfs", 0.95),
    "read, MiB/s": ("btrfs", 0.8),
    "read, 8 streams, MiB/s": ("btrfs", 0.8),
    "4 KiB reads/s": ("btrfs", 0.8),
    "4 KiB reads/s, 8 threads": ("bindfs", 0.9),
    "4 KiB appends/s": ("bindfs", 1.5),
    "4 KiB writes/s": ("bindfs", 1.5),
    "write+fsync/s": ("btrfs", 2.0),
    "cp -a, files/s": ("bindfs", 1.6),
    "ls -lR, files/s": ("bindfs", 2.5),
    "diff -r, files/s": ("bindfs", 2.5),
    "rm -r, files/s": ("bindfs", 3.5),
}
# The other kinds of volume: each with its yardstick, and the ratio to reach.
OTHER_GOALS = {
    "write, MiB/s": ("msr", "btrfs", 1.2),
    "read, MiB/s": ("HTTP", "gfrfs", 0.85),
    "read, 8 streams, MiB/s": ("HTTP", "gfrfs", 0.85),
    "4 KiB reads/s": ("HTTP", "gfrfs", 0.6),
    "4 KiB reads/s, 8 threads": ("HTTP", "gfrfs", 0.6),
}


def source_tree(root: Path, files: int) -> None:
    """Sizes like a source checkout: a median of 4 KiB and a long tail."""
    rng = random.Random(1)
    for i in range(files):
        path = root / f"d{i // 400}" / f"d{i // 20}" / f"f{i}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(min(int(rng.lognormvariate(8.3, 1.2)), MIB)))


def together(work: Callable[[int], object], readers: int = READERS) -> float:
    """The seconds that all readers take, each on a thread of its own."""
    with ThreadPoolExecutor(readers) as threads:
        return timed(lambda: list(threads.map(work, range(readers))))


def measure(plan: Plan, root: Path, tree: Path, ours: Volume | None) -> Figures:
    big, copy, page = root / "big", root / "tree", NOISE[:4096]
    parts = [root / f"part{index}" for index in range(READERS)]
    rng = random.Random(2)

    def cold() -> None:
        if ours:
            ours.remount()
        drop_caches()

    def scatter(count: int, operation: Callable[[int, int], object]) -> float:
        start = time.perf_counter()
        fd = os.open(big, os.O_RDWR)
        for _ in range(count):
            operation(fd, rng.randrange(plan.mib * 256) * 4096)
        os.fsync(fd)
        os.close(fd)
        return count / (time.perf_counter() - start)

    def read_at_random(_: int) -> None:
        fd = os.open(big, os.O_RDONLY)
        for _ in range(1000):
            os.pread(fd, 4096, rng.randrange(plan.mib * 256) * 4096)
        os.close(fd)

    def append(count: int) -> None:
        with open(root / "log", "ab", buffering=0) as log:
            log.writelines(page for _ in range(count))
            os.fsync(log.fileno())

    def commit(fd: int, offset: int) -> None:
        os.pwrite(fd, page, offset)
        os.fsync(fd)

    def copy_in() -> None:
        shell("cp", "-a", tree, copy)
        settle(copy)

    def delete() -> None:
        shutil.rmtree(copy)
        settle(root)

    result = {"write, MiB/s": plan.mib / timed(lambda: write_big(big, plan.mib))}
    cold()
    result["read, MiB/s"] = plan.mib / timed(lambda: read_big(big))
    cold()
    result["4 KiB reads/s"] = scatter(2000, lambda fd, at: os.pread(fd, 4096, at))
    cold()
    result["4 KiB reads/s, 8 threads"] = READERS * 1000 / together(read_at_random)
    for part in parts:
        write_big(part, plan.mib // READERS)
    cold()
    seconds = together(lambda index: read_big(parts[index]))
    result["read, 8 streams, MiB/s"] = plan.mib / seconds
    result["4 KiB appends/s"] = 20_000 / timed(lambda: append(20_000))
    result["4 KiB writes/s"] = scatter(2000, lambda fd, at: os.pwrite(fd, page, at))
    result["write+fsync/s"] = scatter(200, commit)
    result["cp -a, files/s"] = plan.files / timed(copy_in)
    cold()
    result["ls -lR, files/s"] = plan.files / timed(lambda: shell("ls", "-lR", copy))
    cold()
    result["diff -r, files/s"] = plan.files / timed(
        lambda: shell("diff", "-r", tree, copy)
    )
    result["rm -r, files/s"] = plan.files / timed(delete)
    for path in [big, root / "log", *parts]:
        path.unlink()
    # So that no target's cleaning up is charged to the next.
    cold()
    return result


def ratios(figures: dict[str, Figures], workload: str) -> list[str]:
    def against(name: str, peer: str, goal: float) -> str:
        if name not in figures or peer not in figures:
            return ""
        ratio = figures[name][workload] / figures[peer][workload]
        return f"{name} to {peer}: {verdict(ratio, goal)}"

    other = OTHER_GOALS.get(workload)
    return [against("gfrfs", *GOALS[workload]), against(*other) if other else ""]


def run(plan: Plan) -> None:
    peers, place = Path(__file__).with_name("peers"), plan.scratch / "peers"
    with ExitStack() as stack:
        stack.callback(shell, peers, "down", place)
        shell(peers, "up", place)
        ours = {
            name: stack.enter_context(
                volume(plan, name, MSR if name == "msr" else (), name == "HTTP")
            )
            for name in plan.targets
            if name not in PEERS
        }
        tree = Path(
            stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")), "tree"
        )
        source_tree(tree, plan.files)
        runs: dict[str, list[Figures]] = {name: [] for name in plan.targets}
        for _ in range(plan.runs):
            for name, done in runs.items():
                root = ours[name].root if name in ours else place / PEERS[name]
                done.append(measure(plan, root, tree, ours.get(name)))
        figures = {name: medians(done) for name, done in runs.items()}
        rows = (
            [key, *(f"{each[key]:,.0f}" for each in figures.values())] for key in GOALS
        )
        table("Workloads", ["workload", *figures], rows)
        header = ["workload", "directories", "other volumes"]
        table("Ratios", header, ([key, *ratios(figures, key)] for key in GOALS))
        if "Gluster" in plan.targets:
            write_big(place / "gluster" / "big", 256)
            print(
                f"\nGluster, one brick of a 256 MiB file: {shell(peers, 'heal', place)}",
                end="",
            )
