"""Writing labels, and holding them against true classes."""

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
from dkmeans.results.labels import labels_name, write_labels
from dkmeans.results.runs.folder import Run
from dkmeans.storage.locations import Location, fingerprint
from dkmeans.storage.scratch import Scratch


def label_file(settings: Settings, data: Dataset) -> str:
    """The name that this data's labels get. Refuses options that they cannot honour."""
    name = labels_name(data)
    for option in "keep", "label_format":
        flag = "--" + option.replace("_", "-")
        if option in settings and name.endswith(".zarr"):
            raise InputError(
                f"{flag} applies to tables only. The labels of {data.description} are written as "
                "Zarr, on its own dimensions."
            )
        if option in settings and not settings.get("labels", True):
            raise InputError(f"{flag} has no use with --no-labels. Leave one of them out.")
    if "keep" in settings:
        data.require(settings["keep"])  # type: ignore[attr-defined]
    return "labels.csv" if settings.get("label_format") == "csv" else name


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


def write(settings: Settings, model: Any, data: Dataset, location: Location) -> None:
    """Label every row. What an earlier try with this model wrote is kept."""
    emit(StageStarted("labels"))
    keep = settings.get("keep", ())
    key = fingerprint([], digest(model), data.fingerprint(), keep)
    write_labels(data, model.predict(data), location, keep=keep, resume_key=key)


def truth_of(settings: Settings, data: Dataset) -> Source | None:
    """The classes of --truth, lined up with the rows."""
    return data.per_row(settings["truth"], "truth") if "truth" in settings else None


def compare(settings: Settings, data: Dataset, truth: Source, labels: Any) -> Any:
    """The contingency table of classes and `labels`, which are lazy or a written file."""
    emit(StageStarted("accuracy"))
    table = metrics.contingency(truth, open_vector(labels, "labels"))
    if hasattr(data, "class_names") and (names := data.class_names(settings["truth"])):
        table = table.assign_coords(truth=[names[int(code)] for code in table.truth.values])
    return table


def agreement(table: Any) -> dict[str, Any]:
    """The scores of a contingency table; undefined if no row has both a class and a cluster."""
    scores = metrics.accuracy, metrics.adjusted_rand, metrics.normalized_mutual_info
    return {score.__name__: score(table) if table.size else None for score in scores}
