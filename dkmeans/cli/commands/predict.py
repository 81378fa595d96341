"""`dkmeans predict`."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dkmeans import metrics
from dkmeans.cli import labelling
from dkmeans.cli.inputs import fitted_input, job_digest, locate, run_at_output
from dkmeans.cli.jobs import run_once
from dkmeans.cli.options import Settings
from dkmeans.errors import InputError
from dkmeans.estimators.shared.describing import digest
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results.labels import label_formats
from dkmeans.results.runs.folder import MODEL, Run, Summary, Writer
from dkmeans.storage.locations import check_apart

_SUFFIXES = {"csv": [".csv", ".tsv"], "tif": [".tif", ".tiff"]}


def execute(settings: Settings) -> Summary:
    """Label the data, and publish the labels with their counts."""
    model, data = fitted_input(settings)
    output, source = locate(settings, "output"), locate(settings, "run")
    check_apart([source / MODEL if (source / MODEL).exists() else source], output)
    run = run_at_output(settings)
    name = _label_name(settings, data, run)
    job = job_digest(settings, data, "predict", digest(model), name)
    work = partial(_work, settings, model, data, name)
    return run_once(settings, run, data, job, [name], work)


def _label_name(settings: Settings, data: Dataset, run: Run) -> str:
    name, output = labelling.label_file(settings, data), run.output
    if output == run.root:
        return name
    formats = [settings["label_format"]] if "label_format" in settings else label_formats(data)
    allowed = tuple(suffix for kind in formats for suffix in _SUFFIXES.get(kind, [f".{kind}"]))
    if not output.name.endswith(allowed):
        raise InputError(
            f"The labels of {data.description} cannot be written as {output.name}. Name a folder, "
            f"or an output that ends in {' or '.join(allowed)}."
        )
    return output.name


def _work(
    settings: Settings, model: Any, data: Dataset, name: str, writer: Writer, limit: int
) -> Summary:
    labelling.check_reach(settings, writer)
    model.memory_limit, data = limit, data.within(limit)
    data.log_size()
    written = labelling.write(settings, model, data, writer.stage(name))
    labels = open_vector(written, "labels")
    one_class = da.zeros(labels.shape, dtype=np.int8, chunks=1 << 20)
    counts = metrics.contingency(one_class, labels).sum("truth")
    sizes = np.zeros(len(model.cluster_centers_), np.int64)
    sizes[counts.cluster.values.astype(int)] = counts.values
    return {
        "command": "predict",
        "model": str(locate(settings, "run")),
        "input": data.description,
        "n_rows": labels.shape[0],
        "n_skipped": labels.shape[0] - sizes.sum(),
        "cluster_sizes": sizes,
    }
