"""Variables on named dimensions as a dataset: xarray in, xarray out."""

import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkmeans.engine.source import AnySource, Source
from dkmeans.errors import CellError, InputError
from dkmeans.readers.arrays.flattening import Flattened, Layer, as_dask, unflattened
from dkmeans.readers.arrays.staging import held, staged_if_needed
from dkmeans.readers.cubes.choice import choose
from dkmeans.readers.cubes.coordinates import positions, schema_of, show
from dkmeans.readers.cubes.matching import for_model, picks_through, with_bands
from dkmeans.readers.cubes.rasters import check_one_grid
from dkmeans.readers.cubes.variables import (
    UNNAMED,
    Variable,
    Variables,
    is_nameless,
    listing,
    only_variable,
    variables_of,
)
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.options import WEIGHTS, Options
from dkmeans.readers.per_row import lined_up, stored_per_row
from dkmeans.readers.schema import Schema, check_shape
from dkmeans.storage.fingerprints import fingerprint
from dkmeans.storage.locations import Location, is_path
from dkmeans.storage.sharing import check_seen

log = logging.getLogger("dkmeans")

_CRS_ATTRIBUTES = ("grid_mapping", "crs", "crs_wkt", "spatial_ref", "transform", "_CRS")
_RESULT_DIMS = {
    "distances": "cluster",
    "probabilities": "cluster",
    "filtered": "feature",
    "top_labels": "rank",
    "top_distances": "rank",
}


class CubeDataset(Dataset):
    """Each position on the sample dimensions is a row, numbered in C order."""

    def __init__(
        self,
        variables: Variables,
        description: str,
        options: Options,
        files: tuple[Location, ...] = (),
    ) -> None:
        options.refuse("a cube", "text", "categorical")
        self._variables, self.description, self._files = variables, description, files
        bands = with_bands(variables, options, description)
        self.options, self._nodata = options, options.numeric_nodata()
        wanted = for_model(
            variables, replace(options, columns=None) if bands else options, description
        )
        self._choice = choice = choose(variables, wanted, description)
        self._chosen = [variables[name] for name in choice.names]
        self.row_shape = tuple(choice.sizes[dim] for dim in choice.sample_dims)
        alone = len(self._chosen) == 1 and choice.sample_dims == self._chosen[0].dims[:1]
        self._matrix = self._chosen[0].sparse if alone else None
        self.sparse, dims = self._matrix is not None, (choice.sample_dims, choice.feature_dims)
        self._layers = tuple(
            _layer(v.template.data if self.sparse else v.open(self._nodata), v.dims, *dims)
            for v in self._chosen
        )
        shape = prod(self.row_shape), sum(layer.width for layer in self._layers)
        check_shape(shape, description, sparse=self.sparse)
        self.in_memory = all(variable.in_memory for variable in self._chosen)
        schemas = [schema_of(some, choice, self._nodata) for some in (variables, bands) if some]
        schemas += [options.schema] if options.schema else []
        self._own_schema, self.schema = schemas[0], schemas[-1]
        self._picks = picks_through(schemas, description)
        self._held_in = {file for variable in self._chosen for file in variable.files}
        self.files = tuple(file for file in files if len(files) == 1 or file in self._held_in)
        if choice.sample_dims == ("y", "x"):
            self.raster = self._chosen[0].raster

    @cached_property
    def rows(self) -> AnySource:  # type: ignore[override]
        check_seen(self._files)
        self._tell()
        if self._matrix:
            return self._matrix.rows(self.options, self._picks, self._nodata)
        layers = self._layers
        if any(isinstance(layer.values, da.Array) for layer in layers):
            layers = tuple(replace(layer, values=as_dask(layer.values)) for layer in layers)
        cube = Flattened(self.row_shape, layers, self._picks)
        if self.in_memory:
            return held(cube)
        return staged_if_needed(cube, self.options, self.description).source()

    def _tell(self) -> None:
        """Log the choice, and name the files that give no rows, weights or classes."""
        taken, left = self.account()
        for what, names in ("features", taken), ("left out", left):
            if names:
                log.info("%s: %s: %s.", self.description, what, ", ".join(list(names)[:30]))
        beside = (self._variables[name] for name in self.options.exclude if name in self._variables)
        used = {*self.files, *(file for variable in beside for file in variable.files)}
        if idle := [file for file in self._files if file not in used]:
            more = f" and {len(idle) - 1:,} more files" if idle[1:] else ""
            warnings.warn(
                f"No rows come from {idle[0]}{more}, which lack {', '.join(self._choice.names)}.",
                stacklevel=2,
            )

    def account(self) -> tuple[list[str] | None, dict[str, str]]:
        names, aside = list(self._choice.names), self.options.exclude
        others = (name for name, v in self._variables.items() if v.is_data and name not in names)
        left = {name: "weights or truth" if name in aside else "not asked for" for name in others}
        return (list(self.schema.names or ()) or None) if names == [UNNAMED] else names, left

    def class_names(self, name: str) -> list[str] | None:
        variable = self._variables.get(name)
        return variable.classes() if variable and variable.classes else None

    def matching(self, schema: Schema) -> Dataset:
        return self if schema == self.schema else self._reopened(schema=schema)

    def excluding(self, names: Sequence[str]) -> Dataset:
        by_default = self.options.columns is None and self.options.schema is None
        if by_default and set(names) & set(self._choice.names):
            return self._reopened(exclude=(*self.options.exclude, *names))
        return self

    def _reopened(self, **changes: Any) -> Dataset:
        options = replace(self.options, **changes)
        return CubeDataset(self._variables, self.description, options, self._files)

    def fingerprint(self) -> str | None:
        if not self._files:
            return None
        picks = None if self._picks is None else self._picks.tolist()
        linked = sorted(self._held_in - set(self._files), key=str)
        return fingerprint([*self._files, *linked], vars(self._choice), picks, self._nodata)

    def per_row(self, values: Any, role: str) -> Source:
        values = variable = self._found(values, role)
        if not isinstance(variable, Variable):
            if len(self.row_shape) > 1:
                values = self._raveled(values, role)
            return lined_up(values, role, prod(self.row_shape), self.options.storage_options)
        samples = self._choice.sample_dims
        nameless = all(map(is_nameless, variable.dims)) or all(map(is_nameless, samples))
        if (
            nameless
            and variable.template.shape == self.row_shape
            and not self._is_per_row(variable)
        ):
            template = xr.DataArray(variable.template.data, dims=samples)
            variable = replace(variable, template=template)
        layer = _layer(self._aligned(variable, role), variable.dims, self._choice.sample_dims, ())
        vector = Flattened(self.row_shape, (layer,), vector=True).source()
        return lined_up(vector, role, prod(self.row_shape))

    def _raveled(self, values: Any, role: str) -> Any:
        """An array without names, which must be flat already or have the samples' shape."""
        shape = getattr(values, "sample_shape", getattr(values, "shape", ()))
        if shape == self.row_shape:
            return values if isinstance(values, Flattened) else np.ravel(values)
        if len(shape) > 1 and shape[1:] != (1,):
            raise InputError(
                f"{role} has shape {shape}, but the samples of {self.description} have shape "
                f"{self.row_shape} along {self._choice.sample_dims}."
            )
        return values

    def _found(self, values: Any, role: str) -> Any:
        """Weights or classes, as a Variable if they have named dimensions."""
        if isinstance(values, xr.DataArray | xr.Dataset):
            return only_variable(variables_of(values), role, role)
        if isinstance(values, str):
            if values in self._coords:  # unlike any one file's, these are whole
                return self._found(self._coords[values].reset_coords(drop=True), role)
            if values in self._variables:
                if role == WEIGHTS and self._variables[values].classes:
                    raise InputError(f"{values} holds categories, which cannot be weights.")
                return self._variables[values]
            if (call := re.fullmatch(r"cos\((.+)\)", values)) and call[1] in self._coords:
                degrees = self._coords[call[1]].astype(np.float64).drop_attrs(deep=False)
                return self._found(np.cos(np.deg2rad(degrees)).clip(min=0), role)
            if not re.search(r"[./\\]", values):
                names = [n for n, v in self._variables.items() if v.dims and self._is_per_row(v)]
                raise InputError(
                    f"{self.description} has no variable {values!r} for {role}. On its sample "
                    f"dimensions it has {listing(self._variables, names)}."
                )
        if is_path(values):
            return stored_per_row(values, role, self.options.storage_options)
        return values

    def _is_per_row(self, variable: Variable) -> bool:
        return set(variable.dims) <= set(self._choice.sample_dims)

    def _aligned(self, variable: Variable, role: str) -> Any:
        """A variable's values, in the order of this cube's coordinates."""
        if not self._is_per_row(variable):
            raise InputError(
                f"{role} has the dimensions {variable.dims}, but may only have sample dimensions "
                f"of {self.description}: {self._choice.sample_dims}."
            )
        if variable.raster and self.raster:
            check_one_grid(self.raster, variable.raster)
        values = variable.open(())
        for axis, dim in enumerate(variable.dims):
            extent = self._choice.sizes[dim]
            if dim in self._coords and dim in variable.template.coords:
                wanted = self._coords[dim].values
                found = positions(wanted, variable.template[dim].values)
                if (found < 0).any():
                    raise InputError(
                        f"{role} has no value at {dim}={show(wanted[found.argmin()])}. Give it "
                        f"the coordinates of {self.description}."
                    )
                if not np.array_equal(found, np.arange(values.shape[axis])):
                    values = da.take(as_dask(values), found, axis)
            elif values.shape[axis] != extent:
                raise InputError(
                    f"{role} has {values.shape[axis]:,} values along {dim}, but "
                    f"{self.description} has {extent:,}."
                )
        return values

    @cached_property
    def _coords(self) -> xr.Coordinates:
        """The coordinates that lie on sample dimensions only, or on none, as a CRS does."""
        merged = xr.Coordinates()
        for template in (variable.template for variable in reversed(self._chosen)):
            samples = set(self._choice.sample_dims)
            others = [name for name, c in template.coords.items() if not set(c.dims) <= samples]
            merged = merged.assign(template.drop_vars(others).coords)
        return merged

    def wrap(self, result: np.ndarray | da.Array, name: str) -> xr.DataArray:
        dims = self._choice.sample_dims
        if result.ndim == 2:
            extra = _RESULT_DIMS.get(name, "component")
            dims += (f"{extra}_" if extra in dims or extra in self._coords else extra,)
        first = self._chosen[0].template
        known = first.encoding | first.attrs
        attrs = {key: known[key] for key in _CRS_ATTRIBUTES if key in known}
        attrs |= {"nodata": -1} if name in ("labels", "top_labels") else {}
        return xr.DataArray(unflattened(result, self.row_shape), self._coords, dims, name, attrs)

    def locate(self, error: CellError) -> str:
        place = dict(
            zip(self._choice.sample_dims, np.unravel_index(error.row, self.row_shape), strict=True)
        )
        number, name = 0, ""
        if error.column is not None:
            column = error.column if self._picks is None else self._picks[error.column]
            while column >= self._layers[number].width:
                column, number = column - self._layers[number].width, number + 1
            dims = self._own_schema.details["variables"][number]["dims"]
            place |= zip(
                dims, np.unravel_index(column, self._layers[number].feature_shape), strict=True
            )
            name = f"variable {self._choice.names[number]!r} "
        template = self._chosen[number].template
        words = (
            f"{dim}={show(template[dim].values[i] if dim in template.coords else i)}"
            for dim, i in place.items()
        )
        message = f"{self.description}, {name}at {', '.join(words)}: {error.problem}"
        if "NaN" in error.problem and template.encoding.get("_FillValue") == 0:
            message += " xarray has turned its zeros into NaN; pass the store's path to keep them."
        return message


def _layer(
    values: Any, dims: tuple[str, ...], samples: tuple[str, ...], features: tuple[str, ...]
) -> Layer:
    return Layer(
        values,
        tuple(dims.index(dim) if dim in dims else None for dim in samples),
        tuple(dims.index(dim) for dim in features if dim in dims),
    )
