"""AnnData as a cube: `X`, `layers/NAME` and `obsm/NAME` are matrices, and `obs/NAME` columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dkmeans.kernels.sparse.tidying import is_sparse_matrix
from dkmeans.readers.arrays.grids import Box, Grid, Indexed, unchunked, whole
from dkmeans.readers.arrays.objects import is_dask
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.cubes.variables import Variable, Variables, bare, placeholder, unusable
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import SparseMatrix, has_sparse_chunks, matrix_of
from dkmeans.readers.sparse.stored import Compressed, Stager, StoredRows, by_column, by_row

# From a path in the store to its attributes, and its grid or the names of its members.
Node = Callable[[str], tuple[dict[str, Any], Any]]
Opener = Callable[[str, tuple[Any, ...]], Grid]


def is_annotated(group: Any) -> bool:
    """Whether anndata wrote this HDF5 or Zarr group."""
    return str(group.attrs.get("encoding-type")) == "anndata"


def held_variables(data: Any, grid_of: Callable[[Any], Grid]) -> Variables:
    """Those of an AnnData object. If it is backed by a file, `grid_of` opens that file's arrays."""
    matrices = {"X": data.X} if data.X is not None else {}
    matrices |= {f"layers/{key}": value for key, value in data.layers.items() if key is not None}
    matrices |= {f"obsm/{key}": value for key, value in data.obsm.items()}
    found, place = {}, "the AnnData object"
    for path, values in matrices.items():
        if isinstance(values, np.ndarray | pd.DataFrame):
            names = getattr(values, "columns", None)
            found[path] = _matrix(path, np.asarray(values), data.var_names, names)
        elif is_sparse_matrix(values) or has_sparse_chunks(values):
            variable = _sparse(path, matrix_of(values, f"{path} of {place}"), data.var_names)
            found[path] = replace(variable, in_memory=is_sparse_matrix(values))
        elif getattr(values, "format", None) in ("csr", "csc"):
            vector = partial(_member, grid_of, values.group)
            matrix = _stored(
                values.format, values.shape, values.dtype, vector, f"{path} of {place}"
            )
            found[path] = _sparse(path, matrix, data.var_names)
        elif hasattr(values, "chunks"):
            grid = values if is_dask(values) else Indexed(values, _chunks(values))
            found[path] = _matrix(path, grid, data.var_names)
        else:
            found[path] = _no_matrix(path, (data.n_obs, 1), place)
    for name, series in data.obs.items():
        found[f"obs/{name}"] = _held_column(series)
    return found


def _chunks(values: Any) -> tuple[int, ...]:
    return values.chunks or unchunked(values.shape, values.dtype)


def _held_column(series: pd.Series) -> Variable:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = _column(np.where(series.isna(), np.nan, series.cat.codes))
        return replace(codes, classes=lambda: list(map(str, series.cat.categories)))
    if series.dtype.kind in "biuf":
        return _column(series.to_numpy(np.float64, na_value=np.nan))
    return _column(series.to_numpy(object, na_value=None))


def stored_variables(node: Node, opener: Opener, place: str) -> Variables:
    """Those of an .h5ad file or its Zarr form, by anndata's "On-disk format"."""
    top, found = node("/")[1], {}
    genes = _index(node, "var")
    for path in _matrices(node, top):
        attrs, inside = node(path)
        layout = str(attrs.get("encoding-type")).removesuffix("_matrix")
        if isinstance(inside, list) and layout in ("csr", "csc"):
            dtype, vector = node(f"{path}/data")[1].dtype, partial(_inside, opener, path)
            matrix = _stored(layout, attrs["shape"], dtype, vector, f"{path} of {place}")
            found[path] = _sparse(path, matrix, genes)
        elif isinstance(inside, list):
            found[path] = _no_matrix(path, attrs.get("shape", (1, 1)), place)
        else:
            found[path] = replace(_matrix(path, inside, genes), open=partial(opener, path))
    for path in (f"obs/{name}" for name in (node("obs")[1] if "obs" in top else ())):
        if not isinstance(inside := node(path)[1], list):
            found[path] = replace(_column(inside), open=partial(opener, path))
        elif "codes" in inside:
            codes = _column(decoded(node(f"{path}/codes")[1], Decoding(fills=(-1,))))
            found[path] = replace(codes, classes=partial(_texts, node, f"{path}/categories"))
        elif "mask" in inside:
            found[path] = _column(_Masked(node(f"{path}/values")[1], node(f"{path}/mask")[1]))
    return found


def _matrices(node: Node, top: list[str]) -> Iterator[str]:
    yield from {"X"} & set(top)
    for group in (group for group in ("layers", "obsm") if group in top):
        yield from (f"{group}/{name}" for name in node(group)[1])


def _index(node: Node, frame: str) -> list[str] | None:
    name = node(frame)[0].get("_index") if frame in node("/")[1] else None
    return name and _texts(node, f"{frame}/{name}")


def _texts(node: Node, path: str) -> list[str]:
    if isinstance(grid := node(path)[1], list):
        return _texts(node, f"{path}/{'values' if 'values' in grid else 'codes'}")
    return list(map(str, grid[whole(grid.shape)]))


def _matrix(path: str, values: Any, genes: Any, names: Any = None) -> Variable:
    dim = path.removeprefix("obsm/") if path.startswith("obsm/") else "var"
    dims = ("obs", dim, *(f"{dim}_{axis}" for axis in range(2, len(values.shape))))
    variable = replace(bare(values, dims[: len(values.shape)]), features=dims[1:])
    if (names := genes if dim == "var" else names) is None:
        return variable
    labels = np.array(list(map(str, names)), object)
    return replace(variable, template=variable.template.assign_coords({dim: labels}))


def _member(grid_of: Callable[[Any], Grid], group: Any, name: str) -> Grid:
    return grid_of(group[name])


def _inside(opener: Opener, path: str, name: str) -> Grid:
    return opener(f"{path}/{name}", ())


def _stored(
    layout: str, shape: Any, dtype: np.dtype, vector: Callable[[str], Grid], what: str
) -> SparseMatrix:
    shape = tuple(map(int, shape))

    def opened(options: Options) -> StoredRows:
        parts = Compressed(*map(vector, ("indptr", "indices", "data")))
        if layout == "csr":
            return StoredRows([parts], shape, what)
        return by_row(by_column(parts, shape[1], what), shape, Stager(options, what), what)

    return SparseMatrix(shape, dtype, opened)


def _sparse(path: str, matrix: SparseMatrix, genes: Any) -> Variable:
    variable = _matrix(path, placeholder(matrix.shape, matrix.dtype), genes)
    reason = f"{path} is sparse, so it can only be clustered, by itself, with its rows as rows."
    return replace(unusable(variable, reason), sparse=matrix)


def _no_matrix(path: str, shape: Any, place: str) -> Variable:
    return unusable(
        _matrix(path, placeholder(tuple(map(int, shape)), np.float32), None),
        f"{path} of {place} is no matrix, but a dataframe or the like. Store it as an array.",
    )


def _column(values: Any) -> Variable:
    return replace(bare(values, ("obs",)), is_data=False, features=())


@dataclass(frozen=True)
class _Masked:
    """A nullable column."""

    values: Grid
    mask: Grid

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.values.dtype.kind in "biuf" else object)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.values.chunks

    def __getitem__(self, box: Box) -> np.ndarray:
        values = self.values[box].astype(self.dtype)
        values[self.mask[box]] = np.nan
        return values
