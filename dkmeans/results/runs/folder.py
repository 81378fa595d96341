"""A run folder: results that users open, and `.dkmeans`, where the next ones are prepared.

A run is committed once its summary is in `.dkmeans/new`. From then on whoever holds the lock
finishes putting it in place.
"""

import errno
import json
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dkmeans.errors import InputError
from dkmeans.results.runs import files, lock, swap
from dkmeans.results.runs.swap import CURRENT, NEW, OLD, Layout
from dkmeans.storage.atomic import write_whole
from dkmeans.storage.fingerprints import contents_of
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.scratch import is_in_use
from dkmeans.version import __version__

FORMAT_VERSION = 1  # of the folder's layout, its summary and its ledger
MODEL, REPORT, DIGEST = "model.zarr", "report.html", "report.zip"
_LEDGER = "ledger.json"  # which job is under way, and which entries of the folder are ours
_PLAIN_NAME = re.compile(r"[^./\\][^/\\]*")
_WRONG_PLACE = PermissionError, FileNotFoundError, NotADirectoryError, FileExistsError

Summary = dict[str, Any]


class Run:
    """A run folder, for reading."""

    def __init__(self, layout: Layout, output: Location) -> None:
        self.root, self.output, self._layout = layout.root, output, layout
        self._work, self._staged, self._summary = layout.work, layout.work / NEW, layout.summary
        self.scratch = self._work / "scratch"  # for staged input, which no later job reuses
        self.checkpoint = self._work / "checkpoint"

    @classmethod
    def at(cls, folder: Location) -> "Run":
        """The run that has this folder to itself."""
        return cls(Layout(folder), folder)

    @classmethod
    def around(cls, result: Location) -> "Run":
        """The run of one result, which keeps its summary and its work beside it."""
        parent, _, name = result.url.rpartition("/")
        if not _PLAIN_NAME.fullmatch(name) or parent.endswith(":/"):
            raise InputError(f"{result} cannot be an output. Choose a name such as labels.zarr.")
        root = replace(result, url=parent or "/")
        return cls(Layout(root, f"{name}.summary.json", f".{name}.dkmeans"), result)

    def summary(self) -> Summary | None:
        """That of the latest complete run, if there is one."""
        with reading(self.root):
            return _record(self.root / self._summary) or _record(self._staged / self._summary)

    def locate(self, name: str) -> Location:
        """Where a result of that run is, also while it is being put in place."""
        with reading(self.root):
            arriving = not files.exists(self.root / self._summary) and files.exists(
                self._staged / name
            )
        return (self._staged if arriving else self.root) / name

    def is_begun(self) -> bool:
        """Whether a job has ever started here."""
        return _record(self._work / _LEDGER) is not None

    def known_as(self, job: str, description: str) -> str:
        """The name of a job on this input here: its own, or the one that version 0.2.0 gave it."""
        with reading(self.root):
            summary, ledger = self.summary() or {}, _record(self._work / _LEDGER) or {}
        old = contents_of(job)
        if summary.get("job") == old:
            return old if summary.get("input") == description else job
        return old if ledger.get("job") == old else job

    def finished(self, job: str) -> Summary | None:
        """The summary, if all results of this very job are in place."""
        with reading(self.root):
            summary = _record(self.root / self._summary)
            if summary is None or summary.get("job") != job:
                return None
            return summary if _names(summary) <= files.names_in(self.root) else None

    def is_settled(self) -> bool:
        """Whether no job is under way here, and none has left anything behind."""
        with reading(self.root):
            return not files.names_in(self._work) & {NEW, OLD, CURRENT}

    @contextmanager
    def locked(self) -> Iterator["Writer"]:
        """The right to write, after completing whatever a dead job had committed."""
        if not self.root.is_local and re.search(r"[*?\[]", self.output.path):
            raise InputError(f"The output {self.output} holds a wildcard. Choose a plain name.")
        with _writable(self.root):
            if (self.root.info() or {}).get("type") == "file":
                raise InputError(f"The output {self.root} is a file. Name a folder instead.")
            new = not files.exists(self.root)
            held = lock.acquire(self._work, self.output)
        try:
            writer = Writer(self._layout, self.output, held, new)
            writer.settle()
            yield writer
        finally:
            held.release()

    def check_free(self, job: str, names: Collection[str], *, overwrite: bool) -> None:
        """Refuse a job that would replace what it may not."""
        with reading(self.root):
            present, summary = files.names_in(self.root) - {self._layout.hidden}, self.summary()
            foreign, started = present - self._owned(), self.is_begun()
        if clashes := sorted(foreign & {self._summary, *names}):
            raise InputError(
                f"{self.root / clashes[0]} was not written by a dkmeans run, so it is never "
                "replaced. Move it, or choose another output."
            )
        if overwrite:
            return
        if summary and _command(str(summary.get("job"))) != _command(job):
            raise InputError(
                f"{self.output} already exists, with the results of other options or other data. "
                "Add --overwrite to replace them, or choose another output."
            )
        if foreign and self.root == self.output and not (summary or started):
            raise InputError(
                f"{self.root} already exists and holds other files, such as {min(foreign)}. Choose "
                "another output, or add --overwrite to write beside them; they will be kept."
            )

    def _committed(self) -> bool:
        return swap.is_switching(self._layout) or files.exists(self._staged / self._summary)

    def _owned(self) -> set[str]:
        records = map(_record, (self.root / self._summary, self._work / _LEDGER))
        return {name for record in records if record for name in _names(record)}


class Writer(Run):
    """A run folder whose lock is held."""

    def __init__(
        self, layout: Layout, output: Location, held: lock.Lock, made_folder: bool
    ) -> None:
        super().__init__(layout, output)
        self._lock, self._job = held, (_record(self._work / _LEDGER) or {}).get("job")
        self._made_folder = made_folder

    def begin(self, job: str) -> None:
        """Keep what this job staged before it was cut off, and drop any other's."""
        if job != self._job:
            self._drop_staged(files.remove)
            self._job = job
            self._note(self._owned())
        if self.root.is_local:
            os.makedirs(self._staged.path, exist_ok=True)

    def stage(self, name: str, *, afresh: bool = False) -> Location:
        """Where to write a result, unseen until `publish`. An earlier try may have begun it."""
        self._lock.confirm()
        if afresh:
            files.remove(self._staged / name)
        return self._staged / name

    def staged(self, names: Collection[str]) -> set[str]:
        """Those of these results that have been written."""
        return files.names_in(self._staged) & set(names)

    def stage_text(self, name: str, text: str) -> None:
        """Write a small result."""
        self._write(self.stage(name), text)

    def publish(self, summary: Summary, names: Collection[str]) -> Summary:
        """Put the staged `names` in place of the previous run. Returns the summary as stored."""
        self._lock.confirm()
        self.check_free(str(self._job), names, overwrite=True)
        for name in files.names_in(self._staged) - set(names):
            files.tidy(self._staged / name)
        files.flush(self._staged)
        self._note({*self._owned(), *names, self._summary})
        summary = {**summary, **self._header({*names, self._summary})}
        self.stage_text(self._summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")
        self.settle(final=True)
        return summary

    def amend(self, name: str, text: str) -> None:
        """Add or replace one small file of the run that is in place."""
        self.check_free(str(self._job), [name], overwrite=True)
        self._note({*self._owned(), name})
        self._write(self.root / name, text)

    def settle(self, *, final: bool = False) -> None:
        """Put a committed run in place, and clear away what it no longer needs."""
        inside = [self.scratch / name for name in files.names_in(self.scratch)]
        # Opening the input, before the lock was taken, may have made copies there.
        spared = [folder for folder in inside if is_in_use(folder) and not final]
        for folder in set(inside) - set(spared) if spared else [self.scratch]:
            files.tidy(folder)
        if self._committed():
            files.tidy(self.checkpoint)
            staged = _record(self._staged / self._summary) or {}
            if swap.is_switching(self._layout) or swap.can_switch(self._layout):
                swap.switch(self._layout, sorted(self._owned()))
            else:
                swap.replace(self._layout, self._owned(), _names(staged))
            self._drop_staged(files.tidy)
        elif self._job is None or not files.names_in(self._staged):
            files.tidy(self._staged)
        if gone := self._owned() - files.names_in(self.root):
            self._note(self._owned() - gone)
        files.tidy(self._work / OLD)

    def abandon(self) -> None:
        """Leave no trace of a first job that was refused before it had any result."""
        if self._owned() or files.names_in(self._staged):
            return
        files.tidy(self._work)
        if self.root.is_local and self._made_folder and not files.names_in(self.root):
            os.rmdir(self.root.path)

    def _drop_staged(self, remove: Callable[[Location], None]) -> None:
        if self._job is not None:  # first, so that no job resumes from what is half deleted
            self._job = None
            self._note(self._owned())
        remove(self._staged / self._summary)
        remove(self._staged)

    def _header(self, names: Collection[str]) -> Summary:
        return {
            "job": self._job,
            "files": sorted(names),
            "dkmeans_version": __version__,
            "format_version": FORMAT_VERSION,
        }

    def _note(self, owned: Collection[str]) -> None:
        self._write(self._work / _LEDGER, json.dumps(self._header(owned)))

    def _write(self, location: Location, text: str) -> None:
        write_whole(location, text.encode(errors="replace"))


def _record(location: Location) -> Summary | None:
    """A summary or ledger, or None if the file is absent or not one of ours."""
    try:
        record = json.loads(files.read(location) or b"null")
    except ValueError:
        return None
    if not isinstance(record, dict) or not {"dkmeans_version", "format_version"} <= record.keys():
        return None
    if record["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {record['format_version']}, and this dkmeans reads "
            f"version {FORMAT_VERSION}. Upgrade dkmeans."
        )
    return record


def _command(job: str) -> str:
    """A job's name without the mark that each try gets where the input has no fingerprint."""
    return job.partition("+")[0]


def _names(record: Summary) -> set[str]:
    """The entries that a record claims. An edited one cannot point outside the folder."""
    return {name for name in record.get("files", ()) if _PLAIN_NAME.fullmatch(str(name))}


@contextmanager
def _writable(root: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not isinstance(error, _WRONG_PLACE) and error.errno not in (
            errno.EROFS,
            errno.ENAMETOOLONG,
        ):
            raise
        raise InputError(
            f"Cannot write to {root} ({error.strerror or error}). Choose another output."
        ) from None
