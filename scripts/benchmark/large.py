"""A million segments and ten million files beside a tenth of that, on simulated nodes."""

import os
import subprocess
from pathlib import Path

from common import MIB, Plan, drop_caches, remove, table, verdict

REPOSITORY = Path(__file__).resolve().parents[2]
FILES_PER_SEGMENT = 10
WATCH_SECONDS = 15
OPERATIONS = ["create", "delete", "fsync", "status", "repair"]
WORK = ["starting", "scrub", "cleaning", "checkpoint", "listing", "rebuild"]

Figures = dict[str, float]


def run_once(place: Path, segments: int) -> Figures:
    """The first run in a place builds the volume, and the second measures it."""
    settings = {
        "GFRFS_LARGE_DIR": str(place),
        "GFRFS_LARGE_SEGMENTS": str(segments),
        "GFRFS_LARGE_SECONDS": str(WATCH_SECONDS),
    }
    command = "cargo test --release --locked --quiet --lib sim::scale -- --nocapture"
    printed = subprocess.run(
        command.split(),
        cwd=REPOSITORY,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    lines = [line.split() for line in printed.splitlines()]
    return {line[1]: float(line[2]) for line in lines if line[:1] == ["figure"]}


def measure(plan: Plan, segments: int) -> Figures:
    place = plan.scratch / "large"
    built = run_once(place, segments)
    drop_caches()
    figures = built | run_once(place, segments)
    remove(place)
    return figures | {"segments": segments}


def memory(figures: Figures) -> str:
    peak = max(value for name, value in figures.items() if name.startswith("memory"))
    allowed = 256 * MIB + figures["segments"] * (300 + 200 * FILES_PER_SEGMENT)
    return verdict(peak / MIB, round(allowed / MIB), at_most=True)


def run(plan: Plan) -> None:
    segments = int(1_000_000 * plan.scale)
    both = [measure(plan, segments // 10), measure(plan, segments)]
    tenth, whole = both
    rows = [["peak memory, MiB", *map(memory, both), ""]]
    for name in sorted(name for name in whole if name.startswith("memory")):
        peaks = [f"{one[name] / MIB:.0f}" for one in both]
        rows.append([f"peak up to the end of {name[7:]}, MiB", *peaks, ""])
    for name in ["mount", "check", "follow"]:
        rows.append([f"{name}, s", *(f"{one[name]:.2f}" for one in both), ""])
    for name in OPERATIONS:
        ratio = verdict(whole[name] / tenth[name], 1.3, at_most=True)
        rows.append([f"{name}, µs", *(f"{one[name] * 1e6:.1f}" for one in both), ratio])
    shares = [verdict(one["core_share_deleting"] * 100, 1.5, True) for one in both]
    rows.append(["% of a core, deleting a file a second", *shares, ""])
    for name in WORK:
        waits = [verdict(one[f"wait_{name}"] * 1000, 100, True) for one in both]
        rows.append([f"slowest operation beside {name}, ms", *waits, ""])
    for name in ["scrub", "rebuild"]:
        rates = [f"{one[f'rate_{name}']:,.0f}" for one in both]
        rows.append([f"{name}, segments/s", *rates, ""])
    sizes = [f"{one['segments']:,.0f} segments" for one in both]
    table("A large volume, with ten files to a segment", ["", *sizes, "ratio"], rows)
