"""Two fast nodes in front of six model hard disks, beside a volume on either kind alone.

The fast disks are loop devices, and are not slowed down, so no rate here is scaled back. The model
disks keep their bytes in memory, about 10 GiB, so that they share no real disk with the fast ones.
"""

import http.client
import json
import os
import random
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from threading import Event
from typing import Any

from common import (
    MIB,
    NOISE,
    Plan,
    Volume,
    drop_caches,
    medians,
    read_big,
    remove,
    settle,
    shell,
    table,
    timed,
    verdict,
    write_big,
    write_small,
)
from hard_disks import Target, attach, loop_device, make, new_target
from workloads import Figures, source_tree

# A quarter of the fast nodes' room holds five minutes of the film, and also a burst.
FAST_MIB, BURST_MIB, STREAM_MIB = 1536, 300, 1600
DATABASE_PAGES = 1024
ROUNDS = 3
FILM_BYTES_PER_S, FILM_SECONDS = 1_000_000, 60
# Requests that are further apart than this belong to two bursts.
PAUSE_SECONDS = 10
MIX_SECONDS = 30
REQUESTS = ("reads", "writes", "flushes")

SYNC, COPY, LIST = "write+fsync/s", "cp -a, files/s", "cold ls -lR, files/s"
FLUSH, STREAM = "flush, MiB/s", "a stream larger than the fast nodes, MiB/s"
EARLY = "write+fsync/s beside a stream, before it spills"
LATE = "write+fsync/s beside a stream that spills"
FLUSHING = "write+fsync/s beside a flush"
FAST, BULK, ALONE = "the fast disks alone", "a stream to the hard disks alone", "alone"
# For each row: its peer, and the ratio to reach.
GOALS = {
    SYNC: (FAST, 0.8),
    COPY: (FAST, 0.8),
    LIST: (FAST, 0.8),
    FLUSH: (BULK, 0.9),
    STREAM: (BULK, 1),
    EARLY: (ALONE, 0.5),
    LATE: (ALONE, 0.5),
    FLUSHING: (ALONE, 0.5),
}
SHARED_STREAM = "the stream that spills, beside write+fsync, MiB/s"
SHARED_FLUSH = "the flush, beside write+fsync, MiB/s"
BUSY = "the busiest disk, % of the time played"
BUSY_FETCHED = "the busiest disk, % of the film's time that was fetched"


def peer(row: str) -> str:
    return f"{row} of the peer"


def fast_disks(plan: Plan, stack: ExitStack, top: Path) -> list[Path]:
    disks = [top / "fast1", top / "fast2"]
    for disk in disks:
        # Written in full, so that no volume pays for allocating it.
        image = disk.with_suffix(".img")
        write_big(image, FAST_MIB)
        device = loop_device(stack, image, rotational=False)
        make(plan.filesystem, device)
        attach(stack, device, disk)
    return disks


def bytes_written(disk: Path) -> int:
    device = disk.stat().st_dev
    stat = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(stat.read_text().split()[6]) * 512


def status(target: Target) -> Any:
    return json.loads(shell(target.gfrfs, "status", target.root, "--json"))


def flush(target: Target) -> None:
    shell(target.gfrfs, "flush", target.root)


def sync_rate(root: Path, is_over: Callable[[], bool]) -> float:
    """Of 4 KiB writes at random places in one file, each with an fsync."""
    rng, count = random.Random(2), 0
    fd = os.open(root / "database", os.O_WRONLY | os.O_CREAT)
    start = time.perf_counter()
    while count == 0 or not is_over():
        os.pwrite(fd, NOISE[:4096], rng.randrange(DATABASE_PAGES) * 4096)
        os.fsync(fd)
        count += 1
    seconds = time.perf_counter() - start
    os.close(fd)
    return count / seconds


def after(seconds: float) -> Callable[[], bool]:
    end = time.perf_counter() + seconds
    return lambda: time.perf_counter() >= end


def small_work(plan: Plan, ours: Target | Volume, tree: Path, name: str) -> Figures:
    copy = ours.root / name

    def copy_in() -> None:
        shell("cp", "-a", tree, copy)
        settle(copy)

    result = {SYNC: sync_rate(ours.root, after(1)), COPY: plan.files / timed(copy_in)}
    ours.umount()
    ours.mount()
    drop_caches()
    result[LIST] = plan.files / timed(lambda: shell("ls", "-lR", copy))
    return result


def small_rows(plan: Plan, target: Target, disks: list[Path], tree: Path) -> Figures:
    """In turns with a volume that has only the fast disks."""
    alone = Volume(plan, disks[0].parent)
    alone.nodes = [disk / "alone" for disk in disks]
    alone.root.mkdir()
    shell(plan.gfrfs, "init", alone.dir, "--survive", "1", *alone.nodes)
    with ExitStack() as stack:
        stack.callback(alone.umount)
        alone.mount()
        rounds = [
            [small_work(plan, each, tree, f"tree{turn}") for each in (target, alone)]
            for turn in range(ROUNDS)
        ]
    for node in alone.nodes:
        remove(node)
    ours, theirs = (medians(each) for each in zip(*rounds))
    return ours | {peer(row): rate for row, rate in theirs.items()}


def stream_rate(target: Target) -> float:
    return STREAM_MIB / timed(lambda: write_big(target.root / "film", STREAM_MIB))


def fill(target: Target, name: str) -> int:
    """Leaves these MiB unflushed. A remount ends each burst, so that none spills."""
    flush(target)
    for part in range(2):
        target.umount()
        target.mount()
        write_big(target.root / f"{name}{part}", BURST_MIB)
    if (unflushed := status(target)["unflushed_bytes"] // MIB) < 2 * BURST_MIB:
        raise RuntimeError(f"only {unflushed} MiB have stayed on the fast nodes")
    return 2 * BURST_MIB


def flush_rows(target: Target) -> Figures:
    result = {FLUSH: fill(target, "first") / timed(lambda: flush(target))}
    mib = fill(target, "second")
    with ThreadPoolExecutor(1) as thread:
        seconds = thread.submit(timed, lambda: flush(target))
        result[FLUSHING] = sync_rate(target.root, seconds.done)
    return result | {SHARED_FLUSH: mib / seconds.result()}


def beside_stream(target: Target) -> Figures:
    path, stop = target.root / "stream", Event()
    written = 0

    def write() -> None:
        nonlocal written
        with open(path, "wb", buffering=0) as out:
            while not stop.is_set():
                out.write(memoryview(NOISE)[written * 4099 % (8 * MIB) :][:MIB])
                written += 1

    target.umount()
    target.mount()
    result: Figures = {}
    with ThreadPoolExecutor(1) as thread, ExitStack() as stack:
        stack.callback(stop.set)
        writer = thread.submit(write)

        def passes(mib: int) -> Callable[[], bool]:
            return lambda: written >= mib or writer.done()

        result[EARLY] = sync_rate(target.root, passes(BURST_MIB))
        sync_rate(target.root, passes(FAST_MIB // 4))
        before, start = written, time.perf_counter()
        result[LATE] = sync_rate(target.root, after(8))
        result[SHARED_STREAM] = (written - before) / (time.perf_counter() - start)
    writer.result()
    path.unlink()
    return result


def quieten(target: Target) -> None:
    """Returns once the hard disks' filesystems have nothing left to write."""
    for _ in range(30):
        before = target.count(*REQUESTS)
        time.sleep(1)
        is_quiet = target.count(*REQUESTS) == before
        moved = target.count("reads", "writes")
        shell("sync", "--file-system", *target.disks)
        if is_quiet and target.count("reads", "writes") == moved:
            return
    raise RuntimeError(f"the hard disks do not rest: {status(target)['woken']}")


def play(target: Target, fast: Path) -> Figures:
    """Reads a second of the film each second, and looks at the counters after each."""
    quieten(target)
    first, copied = target.counters(), bytes_written(fast)
    read, requests = target.count("bytes_read"), target.count(*REQUESTS)
    active: list[int] = []
    start = time.perf_counter()
    with open(target.root / "film", "rb", buffering=0) as film:
        for second in range(1, FILM_SECONDS + 1):
            film.read(FILM_BYTES_PER_S)
            time.sleep(max(0, start + second - time.perf_counter()))
            before, requests = requests, target.count(*REQUESTS)
            if requests > before:
                active.append(second)
    disks = zip(first, target.counters())
    busy = max(new["busy_us"] - old["busy_us"] for old, new in disks) / 1e6
    # Each of two fast nodes has a whole copy.
    fetched = max((bytes_written(fast) - copied) / FILM_BYTES_PER_S, FILM_SECONDS)
    pauses = sum(b - a > PAUSE_SECONDS for a, b in pairwise(active))
    return {
        "seconds played": FILM_SECONDS,
        "seconds fetched": fetched,
        "MiB read from the hard disks": (target.count("bytes_read") - read) / MIB,
        "bursts": pauses + bool(active),
        "seconds with a request, on the slowed disks": len(active),
        BUSY: 100 * busy / FILM_SECONDS,
        BUSY_FETCHED: 100 * busy / fetched,
    }


def read_all(directory: Path) -> None:
    for path in directory.glob("*/*"):
        read_big(path)


def mix(target: Target, port: int) -> Figures:
    """The requests that reach the hard disks during each kind of work.

    Nothing here may call sync(2), which sends a flush to every disk of the machine.
    """
    root = target.root
    old = sorted((root / "tree0").rglob("f*"))

    def create(turn: int) -> None:
        (root / f"new{turn}/d0").mkdir(parents=True)
        for index in range(50):
            (root / f"new{turn}/d0/{index}").write_bytes(os.urandom(20_000))

    def forget(_: int) -> None:
        Path("/proc/sys/vm/drop_caches").write_text("3")

    def append(turn: int) -> None:
        for path in (root / "log", old[3 * turn]):
            with open(path, "ab", buffering=0) as log:
                log.write(b"one more line\n")
                os.fsync(log.fileno())

    def rename(turn: int) -> None:
        (root / f"new{turn}").rename(root / f"renamed{turn}")
        old[3 * turn + 1].rename(root / f"moved{turn}")

    def delete(turn: int) -> None:
        shell("rm", "-rf", old[3 * turn + 2], root / f"renamed{turn - 1}")

    def snapshot(turn: int) -> None:
        shell(target.gfrfs, "snapshot", "create", root, f"s{turn}")
        if turn > 0:
            shell(target.gfrfs, "snapshot", "delete", root, f"s{turn - 1}")

    def watch(_: int) -> None:
        status(target)
        for page in ("/", "/metrics"):
            with closing(http.client.HTTPConnection("127.0.0.1", port, 10)) as server:
                server.request("GET", page)
                if (code := server.getresponse().status) != 200:
                    raise RuntimeError(f"{page} gave status {code}")

    def look(_: int) -> None:
        for command in (("ls", "-lR"), ("du", "-s"), ("df",)):
            shell(*command, root)

    steps: dict[str, Callable[[int], object]] = {
        "creating": create,
        "appending, with fsync": append,
        "renaming": rename,
        "deleting": delete,
        "taking and deleting snapshots": snapshot,
        "dropping the kernel's caches": forget,
        "ls -lR, du and df": look,
        "status, the page and the metrics": watch,
        "reading what is new": lambda turn: read_all(root / f"renamed{turn}"),
        "reading what is read often": lambda _: read_all(root / "often"),
        "waiting": lambda _: time.sleep(1),
    }
    result = dict.fromkeys(steps, 0.0)
    quieten(target)
    requests, is_over, turn = target.count(*REQUESTS), after(MIX_SECONDS), 0
    while not is_over():
        for name, step in steps.items():
            step(turn)
            before, requests = requests, target.count(*REQUESTS)
            result[name] += requests - before
        turn += 1
    before = target.count("reads", "writes")
    shell("sync", "--file-system", *target.disks)
    delayed = target.count("reads", "writes") - before
    return result | {"writing back what is left dirty": delayed}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def quiet_rows(target: Target, fast: Path) -> tuple[Figures, Figures]:
    """The film comes between the first reads of small files and the mix, to push them out if it can."""
    write_small(target.root / "often", range(100), 100_000)
    flush(target)
    port = free_port()
    target.options = f"metrics=127.0.0.1:{port}"
    target.cold()
    for _ in range(2):
        read_all(target.root / "often")
        drop_caches()
    return play(target, fast), mix(target, port)


@contextmanager
def places(plan: Plan) -> Iterator[tuple[Plan, list[Path]]]:
    """The plan with its scratch in memory, and the two fast disks."""
    top = plan.scratch / "fast-nodes"
    memory = top / "memory"
    memory.mkdir(parents=True)
    with ExitStack() as stack:
        stack.callback(shell, "rm", "-rf", "--one-file-system", top)
        shell("mount", "-t", "tmpfs", "-o", "size=16g", "tmpfs", memory)
        stack.callback(shell, "umount", "-l", memory)
        yield replace(plan, scratch=memory), fast_disks(plan, stack, top)


def measure(plan: Plan) -> tuple[Figures, Figures, Figures]:
    with places(plan) as (in_memory, disks):
        tree = in_memory.scratch / "tree"
        source_tree(tree, plan.files)
        with new_target(in_memory, "auto", 16) as target:
            rates = dict.fromkeys((peer(FLUSH), peer(STREAM)), stream_rate(target))
        nodes = [disk / "node" for disk in disks]
        with new_target(in_memory, "auto", 16, nodes) as target:
            rates[STREAM] = stream_rate(target)
            flush(target)
            target.cold()
            rates |= small_rows(plan, target, disks, tree)
            rates |= {peer(row): rates[SYNC] for row in (EARLY, LATE, FLUSHING)}
            rates |= flush_rows(target)
            rates |= beside_stream(target)
            return rates, *quiet_rows(target, disks[0])


def run(plan: Plan) -> None:
    runs = [measure(plan) for _ in range(plan.runs)]
    rates, film, requests = (medians(each) for each in zip(*runs))

    def compared(row: str) -> list[str]:
        (name, goal), ours, theirs = GOALS[row], rates[row], rates[peer(row)]
        return [
            row,
            f"{ours:,.0f}",
            name,
            f"{theirs:,.0f}",
            verdict(ours / theirs, goal),
        ]

    def played(row: str) -> list[str]:
        is_share = row in (BUSY, BUSY_FETCHED)
        return [row, verdict(film[row], 2, True) if is_share else f"{film[row]:,.0f}"]

    rows = [*map(compared, GOALS)]
    for row in (SHARED_STREAM, SHARED_FLUSH):
        rows.append([row, f"{rates[row]:,.0f}", "", "", ""])
    header = ["workload", "with fast nodes", "peer", "its rate", "ratio"]
    table("Two fast nodes and six model hard disks", header, rows)
    rows = [[row, f"{count:,.0f}"] for row, count in requests.items()]
    rows.append(["all", verdict(sum(requests.values()), 0, True)])
    table("Requests that reach the hard disks", ["during", "requests"], rows)
    table("A film of 8 Mbit/s from the hard disks", ["", "film"], map(played, film))
