"""`dkmeans partition`."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from dkmeans.cli import labelling
from dkmeans.cli.inputs import check_spares_model, fitted_input, job_digest, locate
from dkmeans.cli.jobs import run_once
from dkmeans.cli.options import PICKS, Settings
from dkmeans.errors import InputError
from dkmeans.estimators.shared.describing import digest
from dkmeans.kernels.shared.hashing import stream
from dkmeans.readers.dataset.base import Dataset
from dkmeans.results.partition.picking import Picking
from dkmeans.results.partition.pieces import check_columns
from dkmeans.results.partition.writing import write_partition
from dkmeans.results.runs.folder import Run, Summary, Writer
from dkmeans.results.zarr_labels import StoredRecords
from dkmeans.storage.locations import Location

_log = logging.getLogger("dkmeans")


def execute(settings: Settings) -> Summary:
    """Label the rows, rewrite them by cluster, and publish the folder at once."""
    if "pick" in settings and "per_cluster" not in settings:
        raise InputError("--pick has no use without --per-cluster. Add that, or leave it out.")
    # Readers of Parquet take every file in the folder, so the summary and the work lie beside it.
    run = Run.around(output := locate(settings, "output"))
    model, data = fitted_input(settings, run)
    data = data if data.is_table else data.dense("dkmeans partition")
    check_spares_model(settings)
    picks = PICKS.given(settings) | {name: settings[name] for name in settings.keys() & {"seed"}}
    job = job_digest(settings, data, "partition", digest(model), sorted(picks.items()))
    check_columns(data)
    with _in_place_of_empty(output):
        return run_once(
            settings, run, data, job, [output.name], partial(_work, settings, model, data)
        )


@contextmanager
def _in_place_of_empty(output: Location) -> Iterator[None]:
    """An empty folder makes way, and comes back if the job fails."""
    removed = False
    if output.is_local and os.path.isdir(output.path):
        if os.path.samefile(output.path, "."):
            raise InputError("The output is replaced whole, so name a folder inside this one.")
        with suppress(OSError):
            os.rmdir(output.path)
            removed = True
    try:
        yield
    finally:
        if removed:
            os.makedirs(output.path, exist_ok=True)


def _work(settings: Settings, model: Any, data: Dataset, writer: Writer, limit: int) -> Summary:
    labelling.check_reach(settings, writer)
    model.memory_limit, data = limit, data.within(limit)
    data.log_size()
    name, k = writer.output.name, len(model.cluster_centers_)
    wanted = labelling.Wanted(distance=True, **_as_fitted(settings, model, data))
    stored = StoredRecords.at(
        labelling.write(wanted, model, data, writer.stage(f"{name}.labels.zarr"))
    )
    picking = None
    if "per_cluster" in settings:
        seed = stream(settings.get("seed", model._fitted.seed), "pick")
        picking = Picking.of(
            stored, k, settings["per_cluster"], settings.get("pick", "nearest"), seed
        )
    written = write_partition(data, stored, picking, writer.stage(name, afresh=True), limit)
    return {
        "command": "partition",
        "model": str(locate(settings, "run")),
        "input": data.description,
        "n_rows": stored.n_rows,
        "n_written": sum(written.values()),
        "n_skipped": written.get(-1, 0),
        "cluster_sizes": [written.get(label, 0) for label in range(k)],
    }


def _as_fitted(settings: Settings, model: Any, data: Dataset) -> dict[str, Any]:
    """The rows that a balanced model was fitted to get the labels of the fit, and so its limits."""
    if not model._knows_rows:
        return {}
    weights = (Run.at(locate(settings, "run")).summary() or {}).get("weights")
    with suppress(InputError):  # such as other data, without those weights
        if model._was_fitted_to(data, weights):
            return {"fitted": True, "weights": weights}
    _log.warning(
        "These are not the rows and weights that the model was fitted to, in their order. They are "
        "assigned by its prices, so the sizes may be outside its limits."
    )
    return {}
