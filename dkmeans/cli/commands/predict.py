"""`dkmeans predict`."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dkmeans import metrics
from dkmeans.cli import labelling
from dkmeans.cli.inputs import check_spares_model, fitted_input, job_digest, locate, run_at_output
from dkmeans.cli.jobs import run_once
from dkmeans.cli.options import Settings
from dkmeans.estimators.shared.describing import digest
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results.runs.folder import Summary, Writer


def execute(settings: Settings) -> Summary:
    """Label the data, and publish the labels with their counts."""
    model, data = fitted_input(settings)
    check_spares_model(settings)
    run = run_at_output(settings)
    named = "" if run.output == run.root else run.output.name
    names = labelling.label_files(settings, data, len(model.cluster_centers_), named)
    job = job_digest(settings, data, "predict", digest(model), names[0])
    work = partial(_work, settings, model, data, names[0])
    return run_once(settings, run, data, job, names, work)


def _work(
    settings: Settings, model: Any, data: Dataset, name: str, writer: Writer, limit: int
) -> Summary:
    labelling.check_reach(settings, writer)
    model.memory_limit, data = limit, data.within(limit)
    data.log_size()
    written = labelling.write(labelling.Wanted.of(settings), model, data, writer.stage(name))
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
