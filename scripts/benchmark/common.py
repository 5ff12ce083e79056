"""What the sections of the benchmark share: timing, cold caches, volumes and tables."""

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MIB = 1 << 20
NOISE = os.urandom(9 * MIB)
MSR = ("-n", "6", "-k", "4", "-d", "5", "--point", "msr")


@dataclass(frozen=True)
class Plan:
    """The command line, as the sections need it."""

    gfrfs: Path
    scratch: Path
    runs: int
    mib: int
    files: int
    scale: float
    targets: Sequence[str]
    filesystem: str
    disk_mib: int


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def shell(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, check=False, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{command} gave status {done.returncode}: {done.stderr}")
    return done.stdout


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def settle(path: Path) -> None:
    """Returns once everything written to the filesystem of `path` is on disk."""
    fd = os.open(path, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)
    os.sync()


def write_big(path: Path, mib: int) -> None:
    with open(path, "wb", buffering=0) as out:
        out.writelines(
            memoryview(NOISE)[i * 4099 % (8 * MIB) :][:MIB] for i in range(mib)
        )
        os.fsync(out.fileno())


def read_big(path: Path) -> None:
    with open(path, "rb", buffering=0) as source:
        buffer = bytearray(MIB)
        while source.readinto(buffer):
            pass


def file_name(root: Path, index: int, per_directory: int) -> str:
    return f"{root}/d{index // per_directory}/file-{index:07}.dat"


def write_small(
    root: Path, indexes: range, size: int, per_directory: int = 1000
) -> None:
    for i in indexes:
        if i % per_directory == 0:
            (root / f"d{i // per_directory}").mkdir(parents=True)
        fd = os.open(file_name(root, i, per_directory), os.O_WRONLY | os.O_CREAT)
        os.write(fd, memoryview(NOISE)[i * size % (8 * MIB) :][:size])
        os.close(fd)
    settle(root)


def disk_usage(paths: Iterable[Path]) -> int:
    """Less the nodes' reserves, which do not grow with the data."""
    du = ("du", "-sB1", "--exclude=gfrfs-reserve")
    return sum(int(shell(*du, path).split()[0]) for path in paths)


def medians(runs: Sequence[dict[str, float]]) -> dict[str, float]:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(
        f"\n### {title}\n\n| {' | '.join(header)} |\n|---|{'---:|' * (len(header) - 1)}"
    )
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def verdict(value: float, goal: float, at_most: bool = False) -> str:
    met = value <= goal if at_most else value >= goal
    return f"{value:.2f} ({'at most' if at_most else 'at least'} {goal:g}{'' if met else ', missed'})"


class Volume:
    """A gfrfs volume with its nodes under one directory."""

    def __init__(self, plan: Plan, top: Path) -> None:
        self.gfrfs = plan.gfrfs
        self.dir = top / "volume"
        self.root = top / "mnt"
        self.nodes = [top / f"node{number}" for number in range(1, 7)]
        self.mounted = False

    def mount(self, options: str = "defaults") -> None:
        shell(self.gfrfs, "mount", "-o", options, self.dir, self.root)
        self.mounted = True

    def umount(self) -> None:
        if self.mounted:
            shell(self.gfrfs, "umount", self.root)
        self.mounted = False

    def remount(self, options: str = "defaults") -> None:
        self.umount()
        self.mount(options)

    def ask(self, command: str) -> Any:
        argv: list[str | Path] = [self.gfrfs, command, self.dir, "--json"]
        return json.loads(subprocess.run(argv, capture_output=True, check=False).stdout)


@contextmanager
def serve(plan: Plan, node: Path, token: Path) -> Iterator[str]:
    command: list[str | Path] = [plan.gfrfs, "node", node, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(
        [*command, "--token-file", token], stdout=subprocess.PIPE
    ) as server:
        try:
            assert server.stdout is not None
            yield server.stdout.readline().decode().split()[-1]
        finally:
            server.terminate()


@contextmanager
def volume(
    plan: Plan, name: str, layout: Sequence[str] = (), http: bool = False
) -> Iterator[Volume]:
    """A new volume of six nodes, mounted."""
    top = plan.scratch / name
    made = Volume(plan, top)
    made.root.mkdir(parents=True)
    with ExitStack() as stack:
        stack.callback(shell, "rm", "-rf", "--one-file-system", top)
        nodes: list[str | Path] = [*made.nodes]
        if http:
            token = top / "token"
            token.touch(0o600)
            token.write_text(os.urandom(32).hex())
            nodes = [
                stack.enter_context(serve(plan, node, token)) for node in made.nodes
            ]
            nodes += ["--token-file", token]
        shell(plan.gfrfs, "init", made.dir, *layout, *nodes)
        stack.callback(made.umount)
        made.mount()
        yield made


def remove(path: Path) -> None:
    """Deletes a tree, and waits for the disk to be done with that."""
    # A daemon may be writing there.
    shutil.rmtree(path.rename(path.with_name(f"{path.name}.deleted")))
    os.sync()
