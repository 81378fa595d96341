"""`dkmeans evaluate`."""

from dkmeans import metrics
from dkmeans.cli import labelling
from dkmeans.cli.inputs import fitted_input
from dkmeans.cli.jobs import as_json
from dkmeans.cli.options import SCORES, Settings
from dkmeans.cli.resources import check_resources, resources
from dkmeans.events import StageStarted, emit
from dkmeans.results.runs.folder import Summary


def execute(settings: Settings) -> Summary:
    """All scores of a model on the data. Nothing is written."""
    check_resources(settings)
    model, data = fitted_input(settings)
    options = SCORES.given(settings)
    if "seed" in settings:
        options["random_state"] = settings["seed"]
    with resources(settings) as limit:
        model.memory_limit, data = limit, data.within(limit)
        data.log_size()
        truth = labelling.truth_of(settings, data)
        emit(StageStarted("scores"))
        weights = settings.get("weights")
        scores = metrics.evaluate(data, model, sample_weight=weights, memory_limit=limit, **options)
        if truth is not None:
            table = labelling.compare(settings, data, truth, model.predict(data))
            scores |= labelling.agreement(table)
    return dict(as_json(scores))
