"""What compression and encryption cost, beside a volume with neither and beside gocryptfs."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from common import (
    MIB,
    NOISE,
    Plan,
    Volume,
    disk_usage,
    drop_caches,
    medians,
    read_big,
    shell,
    table,
    timed,
    verdict,
    volume,
)

Figures = dict[str, float]
HEADERS = Path("/usr/include")
READS = 4000
WORKLOADS = ["write, MiB/s", "read, MiB/s", "4 KiB reads/s"]


def source_code() -> bytes:
    """As much real text as there is noise."""
    files = (path for path in sorted(HEADERS.rglob("*.h")) if path.is_file())
    text = b"".join(path.read_bytes() for path in files)
    return (text * (len(NOISE) // len(text) + 1))[: len(NOISE)]


def measure(plan: Plan, root: Path, data: bytes, ours: Volume | None) -> Figures:
    big, rng = root / "big", random.Random(2)

    def write() -> None:
        with open(big, "wb", buffering=0) as out:
            out.writelines(
                memoryview(data)[i * 4099 % (8 * MIB) :][:MIB] for i in range(plan.mib)
            )
            os.fsync(out.fileno())

    def cold() -> None:
        if ours:
            ours.remount()
        drop_caches()

    speeds = [plan.mib / timed(write)]
    cold()
    speeds.append(plan.mib / timed(lambda: read_big(big)))
    cold()
    with open(big, "rb", buffering=0) as file:
        start = time.perf_counter()
        for _ in range(READS):
            os.pread(file.fileno(), 4096, rng.randrange(plan.mib * 256) * 4096)
        speeds.append(READS / (time.perf_counter() - start))
    big.unlink()
    cold()
    return dict(zip(WORKLOADS, speeds, strict=True))


@contextmanager
def gocryptfs(plan: Plan, key: Path) -> Iterator[Path]:
    cipher, plain = plan.scratch / "cipher", plan.scratch / "gocryptfs"
    cipher.mkdir()
    plain.mkdir()
    shell("gocryptfs", "-q", "-init", "-passfile", key, cipher)
    shell("gocryptfs", "-q", "-passfile", key, cipher, plain)
    try:
        yield plain
    finally:
        shell("umount", plain)


def speed(plan: Plan, key: Path) -> None:
    with ExitStack() as stack:
        plain, zstd = (
            stack.enter_context(volume(plan, name)) for name in ["plain", "zstd"]
        )
        encrypted = stack.enter_context(volume(plan, "encrypted", ["--encrypt"]))
        shell(plan.gfrfs, "set", plain.dir, "compress=none")
        cases: dict[str, tuple[Path, bytes, Volume | None]] = {
            "plain": (plain.root, NOISE, plain),
            "zstd, noise": (zstd.root, NOISE, zstd),
            "zstd, text": (zstd.root, source_code(), zstd),
            "encrypted": (encrypted.root, NOISE, encrypted),
            "gocryptfs": (stack.enter_context(gocryptfs(plan, key)), NOISE, None),
        }
        # The ratios are close to 1, so they need more runs, and no case may always follow another.
        orders = [
            random.Random(run).sample(list(cases), len(cases))
            for run in range(2 * plan.runs + 1)
        ]
        runs = [
            {name: measure(plan, *cases[name]) for name in order} for order in orders
        ]
    got = {name: medians([run[name] for run in runs]) for name in cases}
    rows = ([key, *(f"{got[name][key]:,.0f}" for name in cases)] for key in WORKLOADS)
    table(
        f"Compression and encryption, medians of {len(runs)}",
        ["workload", *cases],
        rows,
    )
    goals = {
        "zstd, noise": [0.9, 0.9, 0.9],
        "zstd, text": [0, 0.8, 0.7],
        "encrypted": [0.8, 0.8, 0.8],
    }

    def ratio(name: str, row: int) -> str:
        value = got[name][WORKLOADS[row]] / got["plain"][WORKLOADS[row]]
        return verdict(value, goals[name][row]) if goals[name][row] else f"{value:.2f}"

    ratios = (
        [key, *(ratio(name, row) for name in goals)]
        for row, key in enumerate(WORKLOADS)
    )
    table("Ratios to plain", ["workload", *goals], ratios)


def run(plan: Plan) -> None:
    key = plan.scratch / "key"
    key.write_text(os.urandom(16).hex())
    os.environ["GFRFS_KEY_FILE"] = str(key)
    speed(plan, key)
    with volume(plan, "headers") as ours:
        shell("cp", "-a", HEADERS, ours.root)
        ours.umount()
        files = [
            path
            for path in HEADERS.rglob("*")
            if path.is_file() and not path.is_symlink()
        ]
        size = sum(path.stat().st_size for path in files)
        row = [
            str(HEADERS),
            f"{len(files):,}",
            f"{size / MIB:.0f}",
            verdict(disk_usage(ours.nodes) / size, 0.9, at_most=True),
        ]
    table("Source code", ["tree", "files", "MiB", "stored per byte"], [row])
