"""Space, memory, and how costs grow with the volume."""

import os
import random
import time
from pathlib import Path

from common import (
    MIB,
    MSR,
    Plan,
    Volume,
    disk_usage,
    drop_caches,
    file_name,
    medians,
    read_big,
    remove,
    shell,
    table,
    timed,
    verdict,
    volume,
    write_big,
    write_small,
)

# The default code stores 24 packets for 11 of data.
OVERHEAD = 24 / 11

FILE_BYTES = 100


def space(plan: Plan) -> None:
    rows = []
    many = int(100_000 * plan.scale)
    for name, layout, overhead in [("default", (), OVERHEAD), ("msr", MSR, 1.5)]:
        for small in [False, True]:
            with volume(plan, "space", layout) as ours:
                if small:
                    write_small(ours.root, range(many), 4096)
                else:
                    write_big(ours.root / "big", plan.mib)
                ours.umount()
                stored = disk_usage(ours.nodes) / (
                    many * 4096 if small else plan.mib * MIB
                )
            ratio = verdict(stored / overhead, 1.2 if small else 1.05, at_most=True)
            files = f"{many:,} files of 4 KiB" if small else "one large file"
            rows.append([f"{name}, {files}", f"{stored:.3f}", ratio])
    table(
        "Space, after unmounting",
        ["volume", "stored per byte", "ratio to the code's own"],
        rows,
    )


def peak_memory(ours: Volume) -> int:
    status = Path(f"/proc/{ours.ask('status')['pid']}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def longest_wait(ours: Volume, count: int, per_directory: int) -> tuple[float, int]:
    """Dirties pages all over the tree until three checkpoints have passed, and returns the slowest
    operation, with fsyncs among them, and how many operations there were."""
    rng, journals = random.Random(3), ours.nodes[0] / "journals"
    seen, longest, done = set(os.listdir(journals)), 0.0, 0
    wanted, root = len(seen) + 3, os.open(ours.root, os.O_RDONLY)
    while len(seen) < wanted:
        for _ in range(200):
            name = file_name(ours.root, rng.randrange(count), per_directory)
            start = time.perf_counter()
            # A large attribute fills the journal sooner.
            os.setxattr(name, "user.mark", b"x" * 400)
            os.removexattr(name, "user.mark")
            longest = max(longest, time.perf_counter() - start)
        longest, done = max(longest, timed(lambda: os.fsync(root))), done + 401
        seen.update(name for name in os.listdir(journals) if "." not in name)
    os.close(root)
    return longest, done


def idle_writes(ours: Volume) -> int:
    counters = Path(f"/proc/{ours.ask('status')['pid']}/io")

    def written() -> int:
        return int(counters.read_text().split("\nwrite_bytes:")[1].split()[0])

    time.sleep(5)
    before = written()
    time.sleep(10)
    return written() - before


def files(plan: Plan, per_directory: int) -> dict[str, str]:
    count = int(1_000_000 * plan.scale)
    plain = plan.scratch / "plain"
    write_small(plain, range(count), 0, per_directory)
    drop_caches()
    find = timed(lambda: shell("find", plain, "-name", "none"))
    remove(plain)
    with volume(plan, "files") as ours:
        small = timed(
            lambda: write_small(
                ours.root, range(count // 10), FILE_BYTES, per_directory
            )
        )
        rest = range(count // 10, count)
        large = small + timed(
            lambda: write_small(ours.root, rest, FILE_BYTES, per_directory)
        )
        memory = peak_memory(ours)
        ours.umount()
        drop_caches()
        mount = timed(ours.mount)
        shell("find", ours.root, "-size", "+1M")
        wait, operations = longest_wait(ours, count, per_directory)
        memory, idle = max(memory, peak_memory(ours)), idle_writes(ours)
    return {
        "files": f"{count:,}",
        "peak memory, MiB": f"{memory / MIB:.0f}",
        "ratio to 256 MiB + 400 bytes a file": verdict(
            memory / (256 * MIB + 400 * count), 1, at_most=True
        ),
        "cold mount, s": f"{mount:.2f}",
        "cold find on ext4, s": f"{find:.2f}",
        "ratio of mount to find": verdict(mount / find, 1, at_most=True),
        "files made per second": f"{count / large:,.0f}",
        "cost per file, against a tenth as many": verdict(
            large / small / 10, 1.2, at_most=True
        ),
        "operations across three checkpoints": f"{operations:,}",
        "the slowest of them, ms": verdict(wait * 1000, 100, at_most=True),
        "bytes written in 10 idle seconds": str(idle),
    }


def seconds_per_gib(plan: Plan, mib: int) -> dict[str, float]:
    """ext4 is measured too, since a disk may itself slow down over 10 GiB."""
    with volume(plan, "bytes") as ours:
        write = timed(lambda: write_big(ours.root / "big", mib))
        ours.remount()
        drop_caches()
        read = timed(lambda: read_big(ours.root / "big"))
    os.sync()
    plain = plan.scratch / "big"
    seconds = {"write": write, "read": read}
    seconds["write on ext4"] = timed(lambda: write_big(plain, mib))
    drop_caches()
    seconds["read on ext4"] = timed(lambda: read_big(plain))
    plain.unlink()
    os.sync()
    return {key: value * 1024 / mib for key, value in seconds.items()}


def scale(plan: Plan) -> None:
    tree, flat = files(plan, 1000), files(plan, 1_000_000)
    rows = ([key, tree[key], flat[key]] for key in tree)
    table("Many files", ["", "1,000 to a directory", "all in one directory"], rows)
    small, large = (
        medians([seconds_per_gib(plan, mib) for _ in range(plan.runs)])
        for mib in [plan.mib, 10 * plan.mib]
    )
    rows = (
        [
            key,
            f"{small[key]:.2f}",
            f"{large[key]:.2f}",
            f"{large[key] / small[key]:.2f}"
            if "ext4" in key
            else verdict(large[key] / small[key], 1.2, at_most=True),
        ]
        for key in small
    )
    table(
        "Large files, seconds per GiB",
        ["", f"{plan.mib} MiB", f"{10 * plan.mib} MiB", "ratio"],
        rows,
    )
