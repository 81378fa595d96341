"""Moving a complete, staged run into the place of the previous one.

Both ways can be cut off anywhere and called again, and neither ever shows a summary beside
results that it does not describe.
"""

import ctypes
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from dkmeans.results.runs import files
from dkmeans.storage.locations import Location

NEW, OLD, CURRENT = "new", "old", "current"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@dataclass(frozen=True)
class Layout:
    """The folder that holds a run's results, and the names of its two other entries."""

    root: Location
    summary: str = "summary.json"
    hidden: str = ".dkmeans"

    @property
    def work(self) -> Location:
        """Where the next results are prepared."""
        return self.root / self.hidden


def is_switching(layout: Layout) -> bool:
    """Whether `switch` has begun and not ended."""
    return layout.root.is_local and os.path.islink((layout.work / CURRENT).path)


def can_switch(layout: Layout) -> bool:
    """Whether this file system has symbolic links and can exchange two names in one step."""
    if not layout.root.is_local:
        return False
    probes = [Path(layout.work.path, f"probe-{i}") for i in range(2)]
    try:
        for probe in probes:
            _link(probe, NEW)
        _exchange(*probes)
    except (OSError, AttributeError, TypeError):  # the last two: no such call on this system
        return False
    finally:
        for probe in probes:
            probe.unlink(missing_ok=True)
    return True


def switch(layout: Layout, names: Collection[str]) -> None:
    """Change all `names` from the old run to the new at one instant.

    For a moment each name is a link through `current`, which leads to the old results. One rename
    turns `current` to the new ones, and these then take the places of their links.
    """
    top, work = Path(layout.root.path), Path(layout.work.path)

    def target(name: str) -> str:
        return f"{layout.hidden}/{CURRENT}/{name}"

    def linked(name: str) -> bool:
        return (top / name).is_symlink() and os.readlink(top / name) == target(name)

    if not is_switching(layout):
        (work / OLD).mkdir(exist_ok=True)
        _link(work / CURRENT, OLD)
    if os.readlink(work / CURRENT) == OLD:
        for name in names:
            if not linked(name):
                _link(work / OLD / name, target(name))
                move = _exchange if os.path.lexists(top / name) else os.rename
                move(work / OLD / name, top / name)
        _link(work / "next", NEW)
        os.replace(work / "next", work / CURRENT)
    for name in filter(linked, names):
        if (work / NEW / name).exists():
            _exchange(work / NEW / name, top / name)
        else:
            (top / name).unlink()
    files.remove(layout.work / NEW)
    (work / CURRENT).unlink()


def replace(layout: Layout, old: Collection[str], new: Collection[str]) -> None:
    """Take away the summary and the old results, bring in the new, and the summary last."""
    root, staged, summary = layout.root, layout.work / NEW, layout.summary
    if files.read(root / summary) == files.read(staged / summary):
        return
    waiting = files.names_in(staged) & set(new)  # on a disk, the others have moved already
    for name in sorted({summary, *old}, key=lambda name: name != summary):
        if name in waiting or name not in new:
            _retire(root / name, layout.work / OLD)
    for name in sorted(waiting, key=lambda name: name == summary):
        if root.is_local:
            os.rename((staged / name).path, (root / name).path)
        else:
            files.copy(staged / name, root / name)


def _retire(result: Location, attic: Location) -> None:
    if not result.is_local:
        files.remove(result)
    elif os.path.lexists(result.path):  # a rename is quick, and all or nothing
        os.makedirs(attic.path, exist_ok=True)
        os.rename(result.path, os.path.join(attic.path, os.path.basename(result.path)))


def _link(path: Path, target: str) -> None:
    path.unlink(missing_ok=True)
    path.symlink_to(target)


def _exchange(first: Path, second: Path) -> None:
    """Linux's renameat2(2), which Python does not offer."""
    call = ctypes.CDLL(None, use_errno=True).renameat2
    if call(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), str(second))
