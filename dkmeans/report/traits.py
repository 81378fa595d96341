"""What sets each cluster apart, as the rows of a table."""

from dataclasses import dataclass

import numpy as np
from matplotlib.colors import to_hex

from dkmeans.estimators.shared.features import are_categories
from dkmeans.plots.canvas import colors, number
from dkmeans.plots.features import Profile, name_and_units, variables
from dkmeans.report.pictures import thumbnail

_MOST_PICTURED = 100
_TRAITS = 3
_NOTABLE = 0.25  # standard deviations
_SPARK_POINTS = 96


@dataclass(frozen=True)
class Trait:
    """A centre's value against that of all rows."""

    name: str
    higher: bool
    value: str
    overall: str


@dataclass(frozen=True)
class Row:
    """One cluster."""

    label: int
    color: str
    size: int
    share: str
    traits: list[Trait]
    image: str | None  # a data URL
    spark: str | None  # the points of an SVG line, in a box of 100 by 30


def cluster_rows(profile: Profile) -> list[Row]:
    """The largest clusters first."""
    order = np.argsort(-profile.sizes, kind="stable")
    shape, cube = profile.image_shape(), variables(profile.schema)
    series = len(cube) == 1 and len(cube[0].dims) == 1 and profile.schema.n_features > 8
    pictured = profile.centers[order[:_MOST_PICTURED]]
    span, rows = (float(np.nanmin(pictured)), float(np.nanmax(pictured))), []
    for rank, (label, color) in enumerate(zip(order.tolist(), colors(order), strict=True)):
        size, center = int(profile.sizes[label]), profile.centers[label]
        drawn = rank < len(pictured)
        rows.append(
            Row(
                label,
                to_hex(color),
                size,
                percent(size / profile.sizes.sum()),
                _traits(profile, label, shape) if size else [],
                thumbnail(center.reshape(shape), span) if drawn and shape else None,
                _spark(center, span) if drawn and series and not shape else None,
            )
        )
    return rows


def _traits(profile: Profile, label: int, image: tuple[int, int] | None) -> list[Trait]:
    """The level of variables that span many features, then the single features that differ most."""
    center, contrasts = profile.centers[label], profile.contrasts(label)

    def trait(name: str, units: str, columns: slice) -> Trait:
        known = ~np.isnan(center[columns])
        spread, value, overall = (
            float(values[columns][known].mean())
            for values in (profile.deviation, center, profile.mean)
        )
        text = f"{number(value, spread)} {units}".strip()
        return Trait(name, value > overall, text, number(overall, spread))

    cube = variables(profile.schema)
    alone = cube[0].name if len(cube) == 1 else None  # then the page's heading names it
    wide = [v for v in cube if v.columns.stop - v.columns.start > 8]
    levels = {abs(float(contrasts[v.columns].mean())): v for v in wide}
    found = [
        trait(within(f"{v.name}[mean over {' and '.join(v.dims)}]", alone), v.units, v.columns)
        for level, v in sorted(levels.items(), reverse=True)[: _TRAITS - 1]
        if level >= _NOTABLE
    ]
    contrasts[are_categories(profile.schema)] = 0  # they are shown as shares
    for feature in np.argsort(-np.abs(contrasts), kind="stable")[: _TRAITS - len(found)]:
        if abs(contrasts[feature]) >= _NOTABLE:
            name, units = name_and_units(profile.schema, feature)
            if image and profile.schema.names is None:
                name = f"pixel {divmod(int(feature), image[1])}"
            found.append(trait(within(name, alone), units, slice(feature, feature + 1)))
    return found


def within(name: str, variable: str | None) -> str:
    """Of a name such as "sst[depth=5]", the part in brackets if the variable is this one."""
    return name[len(variable) + 1 : -1] if variable and name.startswith(f"{variable}[") else name


def _spark(values: np.ndarray, span: tuple[float, float]) -> str:
    values = values[~np.isnan(values)]
    parts = np.array_split(values, min(len(values), _SPARK_POINTS))
    heights = 29 - 28 * (np.array([p.mean() for p in parts]) - span[0]) / (span[1] - span[0] or 1)
    places = np.linspace(0, 100, len(parts))
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(places, heights, strict=True))


def percent(share: float) -> str:
    if 0 < share < 0.0001:
        return "<0.01%"
    return f"{share:.{0 if share >= 0.1 else 1 if share >= 0.01 else 2}%}"
