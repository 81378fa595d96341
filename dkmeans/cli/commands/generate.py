"""`dkmeans generate`."""

from dkmeans.cli.inputs import locate
from dkmeans.cli.options import Settings
from dkmeans.datasets import write_blobs
from dkmeans.estimators.shared.parameters import draw_seed
from dkmeans.events import StageStarted, emit
from dkmeans.results.runs.folder import Summary


def execute(settings: Settings) -> Summary:
    """Write the data, block by block."""
    rows, features, seed = settings["rows"], settings["features"], draw_seed(settings.get("seed"))
    spread = {"cluster_std": settings["cluster_std"]} if "cluster_std" in settings else {}
    emit(StageStarted("generate"))
    output, k = locate(settings, "output"), settings["clusters"]
    written = write_blobs(output, rows, features, centers=k, random_state=seed, **spread)
    places = ", ".join(map(str, written))
    return {"n_rows": rows, "n_features": features, "seed": seed, "output": places}
