"""Writing labels, and holding them against true classes."""

from dataclasses import replace
from typing import Any

from dkmeans import metrics
from dkmeans.cli.options import Settings
from dkmeans.cli.resources import joins_cluster
from dkmeans.engine.runner import current_runner
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.estimators.shared.describing import digest
from dkmeans.events import StageStarted, emit
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results.labels import label_formats, write_labels
from dkmeans.results.raster_labels import write_geotiff
from dkmeans.results.runs.folder import Run
from dkmeans.storage.fingerprints import contents_of, digest_of
from dkmeans.storage.locations import Location
from dkmeans.storage.scratch import Scratch


def label_file(settings: Settings, data: Dataset) -> str:
    """The name that this data's labels get. Refuses options that they cannot honour."""
    formats = label_formats(data)
    if "keep" in settings and not data.is_table:
        raise InputError(
            f"--keep applies to tables only. The labels of {data.description} are written on its "
            "own dimensions."
        )
    if (wanted := settings.get("label_format", formats[0])) not in formats:
        raise InputError(
            f"--label-format {wanted} does not suit {data.description}, whose labels are written "
            f"as {' or '.join(formats)}."
        )
    if not settings.get("labels", True) and (idle := {"keep", "label_format"} & settings.keys()):
        flag = "--" + min(idle).replace("_", "-")
        raise InputError(f"{flag} has no use with --no-labels. Leave one of them out.")
    if "keep" in settings:
        data.require(settings["keep"])  # type: ignore[attr-defined]
    return f"labels.{wanted}"


def check_reach(settings: Settings, run: Run) -> None:
    """Refuse, before any work, an output that the workers would write to their own disks."""
    if not joins_cluster(settings):
        return
    current_runner().workers()  # its errors, about absent or unfit workers, come first
    probe = Scratch(run.scratch)
    try:
        probe.check_shared()
    except InputError:
        raise InputError(
            f"The workers write the labels, but cannot reach {run.output}. Name an output on a "
            "shared file system or in an object store, and give them the same access."
        ) from None


def write(settings: Settings, model: Any, data: Dataset, location: Location) -> Location:
    """Label every row, keeping what an earlier try wrote. Returns where to read them back."""
    emit(StageStarted("labels"))
    keep, known = settings.get("keep", ()), data.fingerprint()
    key = digest_of(digest(model), known and contents_of(known), keep)
    # Tasks cannot share a TIFF, so they write Zarr first.
    raster = data.raster if location.name.endswith((".tif", ".tiff")) else None
    stored = replace(location, url=f"{location.url}.zarr") if raster else location
    write_labels(data, model.predict(data), stored, keep=keep, resume_key=key)
    if raster:
        write_geotiff(stored, raster, len(model.cluster_centers_), location)
    return stored


def truth_of(settings: Settings, data: Dataset) -> Source | None:
    """The classes of --truth, lined up with the rows."""
    return data.per_row(settings["truth"], "truth") if "truth" in settings else None


def compare(settings: Settings, data: Dataset, truth: Source, labels: Any) -> Any:
    """The contingency table of classes and `labels`, which are lazy or a written file."""
    emit(StageStarted("accuracy"))
    table = metrics.contingency(truth, open_vector(labels, "labels"))
    if names := data.class_names(settings["truth"]):
        table = table.assign_coords(truth=[names[int(code)] for code in table.truth.values])
    return table


def agreement(table: Any) -> dict[str, Any]:
    """The scores of a contingency table; undefined if no row has both a class and a cluster."""
    scores = metrics.accuracy, metrics.adjusted_rand, metrics.normalized_mutual_info
    return {score.__name__: score(table) if table.size else None for score in scores}
