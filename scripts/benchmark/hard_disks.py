"""gfrfs on six model hard disks, beside btrfs raid6 on six.

The disks are slowed down, so that they and not the cores set the pace. The figures are scaled back,
and read as those of disks of 180 MB/s. Every read is cold. hdd.c describes the model.
"""

import json
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from common import (
    MIB,
    NOISE,
    Plan,
    drop_caches,
    medians,
    settle,
    shell,
    table,
    timed,
    verdict,
    write_big,
)
from workloads import Figures, source_tree, together

SLOWDOWN = 4
DISK_MIB_PER_S = 180e6 / MIB
FILES = 2000
POINTS = {"gfrfs": "mbr", "msr": "msr"}
OVERHEAD = {"gfrfs": 24 / 11, "msr": 1.5}
SCRUB, RESHAPE = "scrub, MiB/s of files", "reshape to the other point, MiB/s of files"
# The ratio to btrfs that a row is to reach, where that is more than 1.
GOALS: dict[str, dict[str, float]] = {
    "write, MiB/s": {"gfrfs": 0.85, "msr": 1.25},
    "read, 4 streams, MiB/s": {"gfrfs": 2, "msr": 2},
    "4 KiB reads/s beside a writer": {"gfrfs": 2},
    "rebuild, MiB/s of files": {"gfrfs": 3.2},
}


def loop_device(stack: ExitStack, image: Path, rotational: bool) -> str:
    device = shell("losetup", "--find", "--show", "--direct-io=on", image).strip()
    stack.callback(shell, "losetup", "--detach", device)
    flag = Path("/sys/block", Path(device).name, "queue/rotational")
    stack.callback(flag.write_text, flag.read_text())
    flag.write_text(str(int(rotational)))
    return device


def attach(stack: ExitStack, device: str, mountpoint: Path) -> None:
    mountpoint.mkdir()
    shell("mount", "-o", "noatime", device, mountpoint)
    stack.callback(detach, mountpoint)


def model_disks(stack: ExitStack, top: Path, count: int, gib: int) -> list[str]:
    """Loop devices. `top/model/stats` has their counters."""
    for name in ("store", "model"):
        (top / name).mkdir()
    flags = shell("pkg-config", "--cflags", "--libs", "fuse3").split()
    source = Path(__file__).with_name("hdd.c")
    shell("cc", "-O2", source, "-o", top / "hdd", *flags, "-lm")
    shell(top / "hdd", top / "store", top / "model", *map(str, (count, gib, SLOWDOWN)))
    stack.callback(shell, "umount", "-l", top / "model")
    images = (top / "model" / str(number) for number in range(1, count + 1))
    return [loop_device(stack, image, rotational=True) for image in images]


class Target:
    """A filesystem on six disks, with a seventh to rebuild onto."""

    def __init__(
        self,
        plan: Plan,
        name: str,
        top: Path,
        stack: ExitStack,
        gib: int,
        fast: Sequence[Path],
    ) -> None:
        self.gfrfs, self.name, self.top = plan.gfrfs, name, top
        self.root = top / "mnt"
        self.root.mkdir()
        self.options = "defaults"
        self.devices = model_disks(stack, top, 7, gib)
        self.disks = [top / f"disk{number}" for number in range(1, 8)]
        self.members = self.devices[:6]
        if name == "btrfs":
            shell("mkfs.btrfs", "-qK", "-d", "raid6", "-m", "raid1c3", *self.members)
        else:
            with ThreadPoolExecutor(7) as threads:
                list(threads.map(partial(make, plan.filesystem), self.devices))
            for device, disk in zip(self.devices, self.disks):
                attach(stack, device, disk)
            nodes = [disk / "node" for disk in self.disks[:6]]
            shell(
                self.gfrfs,
                "init",
                top / "vol",
                "--point",
                POINTS.get(name, name),
                *nodes,
                *(f"--fast={node}" for node in fast),
            )
        stack.callback(self.umount)
        self.mount()

    def mount(self) -> None:
        if self.name == "btrfs":
            options = [f"device={device}" for device in self.members]
            options += ["noatime", "nodiscard"] + ["degraded"] * (len(self.members) < 6)
            shell("mount", "-o", ",".join(options), self.members[0], self.root)
        else:
            shell(self.gfrfs, "mount", "-o", self.options, self.top / "vol", self.root)

    def umount(self) -> None:
        if self.root.is_mount():
            shell(*([] if self.name == "btrfs" else [self.gfrfs]), "umount", self.root)

    def cold(self) -> None:
        self.umount()
        drop_caches()
        self.mount()
        time.sleep(2)

    def counters(self) -> list[dict[str, int]]:
        """Those of each disk."""
        lines = shell("cat", self.top / "model/stats").splitlines()
        return [json.loads(line) for line in lines]

    def count(self, *counters: str) -> int:
        """The sum over all disks."""
        return sum(disk[name] for disk in self.counters() for name in counters)

    def scrub(self) -> None:
        if self.name == "btrfs":
            shell("btrfs", "scrub", "start", "-B", self.root)
        else:
            shell(self.gfrfs, "scrub", self.root)

    def lose_third_disk(self) -> None:
        self.umount()
        if self.name == "btrfs":
            lost = self.members.pop(2)
            shell("wipefs", "-a", lost)
            shell("btrfs", "device", "scan", "--forget", lost)
        else:
            shell("umount", self.disks[2])
        self.mount()

    def rebuild(self) -> None:
        if self.name == "btrfs":
            shell("btrfs", "replace", "start", "-BKf", "3", self.devices[6], self.root)
        else:
            shell(self.gfrfs, "replace", self.root, "3", self.disks[6] / "node")

    def reshape(self) -> None:
        point = "mbr" if self.name == "msr" else "msr"
        shell(self.gfrfs, "reshape", self.root, "--point", point)


def make(filesystem: str, device: str) -> None:
    if filesystem == "xfs":
        shell("mkfs.xfs", "-qK", device)
    else:
        lazy = "nodiscard,lazy_itable_init=0,lazy_journal_init=1"
        shell("mkfs.ext4", "-qm0", "-N", "40000", "-J", "size=32", "-E", lazy, device)


def detach(mountpoint: Path) -> None:
    if mountpoint.is_mount():
        shell("umount", "-l", mountpoint)


def measure(target: Target, tree: Path, mib: int) -> Figures:
    """Each row's rate, and under its name with "seeks" the seeks of all disks."""
    big, copy = target.root / "big", target.root / "tree"
    rng = random.Random(2)
    result: Figures = {}

    def row(name: str, amount: int, work: Callable[[], object]) -> None:
        before = target.count("seeks")
        result[name] = amount * SLOWDOWN / timed(work)
        result[f"{name} seeks"] = target.count("seeks") - before

    def read(start: int, size: int) -> None:
        with open(big, "rb", buffering=0) as source:
            source.seek(start * MIB)
            for _ in range(size * 8):
                source.read(MIB // 8)

    def scatter(count: int, operation: Callable[[int, int], object]) -> None:
        fd = os.open(big, os.O_RDWR)
        for _ in range(count):
            operation(fd, rng.randrange(mib * 256) * 4096)
        os.close(fd)

    def peek(count: int) -> None:
        scatter(count, lambda fd, at: os.pread(fd, 4096, at))

    def commit(fd: int, offset: int) -> None:
        os.pwrite(fd, NOISE[:4096], offset)
        os.fsync(fd)

    def copy_in() -> None:
        shell("cp", "-a", tree, copy)
        settle(copy)

    def read_quarters() -> None:
        together(lambda index: read(index * mib // 4, mib // 4), 4)

    row("write, MiB/s", mib, lambda: write_big(big, mib))
    target.cold()
    row("read, MiB/s", mib, lambda: read(0, mib))
    target.cold()
    row("read, 4 streams, MiB/s", mib, read_quarters)
    target.cold()
    row("4 KiB reads/s", 100, lambda: peek(100))
    row("4 KiB reads/s, 8 threads", 400, lambda: together(lambda _: peek(50), 8))
    row("cp -a, files/s", FILES, copy_in)
    target.cold()
    row("diff -r, files/s", FILES, lambda: shell("diff", "-r", tree, copy))
    target.cold()
    with ThreadPoolExecutor(1) as thread:
        writer = thread.submit(write_big, target.root / "other", mib)
        time.sleep(2)
        row("4 KiB reads/s beside a writer", 15, lambda: peek(15))
        writer.result()
    row("write+fsync/s", 40, lambda: scatter(40, commit))
    target.cold()
    row(SCRUB, 2 * mib, target.scrub)
    target.lose_third_disk()
    row("rebuild, MiB/s of files", 2 * mib, target.rebuild)
    if target.name != "btrfs":
        target.cold()
        row(RESHAPE, 2 * mib, target.reshape)
    return result


@contextmanager
def new_target(
    plan: Plan, name: str, gib: int, fast: Sequence[Path] = ()
) -> Iterator[Target]:
    top = plan.scratch / "hard-disks"
    top.mkdir()
    with ExitStack() as stack:
        stack.callback(shell, "rm", "-rf", "--one-file-system", top)
        yield Target(plan, name, top, stack, gib, fast)


def ratio(figures: dict[str, Figures], name: str, row: str) -> str:
    """To what the disks could move for a scrub or a reshape, and else to btrfs."""
    rate, overhead = figures[name][row], OVERHEAD[name]
    if row == SCRUB:
        return verdict(rate * overhead / (6 * DISK_MIB_PER_S), 0.85) + " of the limit"
    if row == RESHAPE:
        moved = 1 + sum(OVERHEAD.values()) - overhead
        return verdict(rate * moved / (6 * DISK_MIB_PER_S), 0.7) + " of the limit"
    if "btrfs" not in figures:
        return ""
    return verdict(rate / figures["btrfs"][row], GOALS.get(row, {}).get(name, 1))


def run(plan: Plan) -> None:
    names = [name for name in ("btrfs", *POINTS) if name in plan.targets]
    runs: dict[str, list[Figures]] = {name: [] for name in names}
    with tempfile.TemporaryDirectory(dir="/dev/shm") as tree:
        source_tree(Path(tree), FILES)
        for _ in range(plan.runs):
            for name in names:
                with new_target(plan, name, 16) as target:
                    runs[name].append(measure(target, Path(tree), plan.disk_mib))
    figures = {name: medians(done) for name, done in runs.items()}
    longest = max(figures.values(), key=len, default={})
    rows = [key for key in longest if not key.endswith(" seeks")]

    def cell(name: str, row: str) -> str:
        each = figures[name]
        return f"{each[row]:,.0f} ({each[f'{row} seeks']:,.0f})" if row in each else ""

    title = f"Model hard disks with {plan.filesystem}; seeks in brackets"
    cells = ([row, *(cell(name, row) for name in names)] for row in rows)
    table(title, ["workload", *names], cells)
    if ours := [name for name in names if name in POINTS]:
        cells = ([row, *(ratio(figures, name, row) for name in ours)] for row in rows)
        table("Ratios", ["workload", *ours], cells)
