"""Measures gfrfs beside its peers in one run, and prints Markdown tables. Run it through scripts/bench."""

import argparse
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import datasets
import fast_nodes
import faults
import filling
import hard_disks
import healing
import large
import moving_in
import replication
import scale
import transforms
import workloads
from common import Plan, shell

REPOSITORY = Path(__file__).resolve().parents[2]


def kernel(_: Plan) -> None:
    print("\n### The coding kernel beside ISA-L\n", flush=True)
    subprocess.run(
        ["cargo", "bench", "--quiet", "--bench", "kernel"], cwd=REPOSITORY, check=True
    )


SECTIONS: dict[str, Callable[[Plan], None]] = {
    "workloads": workloads.run,
    "hard-disks": hard_disks.run,
    "fast-nodes": fast_nodes.run,
    "filling": filling.run,
    "rebuild": faults.rebuild,
    "healing": healing.run,
    "degraded": faults.degraded,
    "transforms": transforms.run,
    "space": scale.space,
    "scale": scale.scale,
    "datasets": datasets.run,
    "replication": replication.run,
    "import": moving_in.run,
    "large": large.run,
    "kernel": kernel,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"of {', '.join(SECTIONS)}; all by default",
    )
    parser.add_argument(
        "--dir",
        type=Path,
        default=Path("/var/tmp"),
        help="on the disk to measure; needs 30 GiB",
    )
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--mib", type=int, default=1024, help="the size of a large file"
    )
    parser.add_argument(
        "--disk-mib", type=int, default=384, help="the same on the model hard disks"
    )
    parser.add_argument(
        "--files", type=int, default=5000, help="in the tree that is copied"
    )
    parser.add_argument(
        "--scale",
        type=float,
        default=1,
        help="shrinks the counts of 100,000 files and more",
    )
    parser.add_argument(
        "--only", nargs="+", choices=workloads.TARGETS, default=workloads.TARGETS
    )
    parser.add_argument(
        "--filesystem",
        choices=("ext4", "xfs"),
        default="ext4",
        help="under the nodes on the model hard disks",
    )
    parser.add_argument(
        "--gfrfs", type=Path, default=REPOSITORY / "target/release/gfrfs"
    )
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"{unknown[0]} is not a section")

    models = [
        line
        for line in Path("/proc/cpuinfo").read_text().splitlines()
        if "model name" in line
    ]
    processor = models[0].split(": ")[1] if models else platform.machine()
    filesystem = shell("findmnt", "-no", "FSTYPE", "-T", args.dir).strip()
    print(
        f"{os.cpu_count()} cores of {processor}, Linux {platform.release()}, {filesystem}; medians of {args.runs}"
    )
    with tempfile.TemporaryDirectory(prefix="gfrfs-bench-", dir=args.dir) as scratch:
        plan = Plan(
            args.gfrfs.resolve(),
            Path(scratch),
            args.runs,
            args.mib,
            args.files,
            args.scale,
            args.only,
            args.filesystem,
            args.disk_mib,
        )
        for name in args.sections or SECTIONS:
            SECTIONS[name](plan)


if __name__ == "__main__":
    main()
