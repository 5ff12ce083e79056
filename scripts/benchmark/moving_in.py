"""`import` beside `rsync -aHAXS`, into the same mounted volume."""

import statistics
from collections.abc import Callable
from pathlib import Path

from common import (
    Plan,
    Volume,
    drop_caches,
    remove,
    settle,
    shell,
    table,
    timed,
    verdict,
    volume,
    write_big,
    write_small,
)


def ratio(made: Volume, source: Path, name: str) -> float:
    """How many times as fast as rsync it is, with the source read from its disk."""

    def rsync() -> None:
        shell("rsync", "-aHAXS", f"{source}/", made.root / f"rsync-{name}")
        settle(made.root)

    drop_caches()
    theirs = timed(rsync)
    drop_caches()
    into = ("--into", f"import-{name}")
    return theirs / timed(lambda: shell(made.gfrfs, "import", made.dir, source, *into))


def run(plan: Plan) -> None:
    count = int(100_000 * plan.scale)
    kinds: dict[str, tuple[Callable[[Path], None], float]] = {
        f"{count:,} files of 4 KiB": (
            lambda root: write_small(root, range(count), 4096),
            2,
        ),
        f"A file of {plan.mib} MiB": (
            lambda root: write_big(root / "big", plan.mib),
            1,
        ),
    }
    rows = []
    for kind, (fill, goal) in kinds.items():
        source = plan.scratch / "old"
        source.mkdir()
        fill(source)
        with volume(plan, "import") as made:
            ratios = [ratio(made, source, str(turn)) for turn in range(plan.runs)]
        remove(source)
        rows.append([kind, verdict(statistics.median(ratios), goal)])
    table("Import", ["Work", "To rsync"], rows)
