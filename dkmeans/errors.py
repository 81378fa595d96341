"""The errors that dkmeans raises on purpose."""


class InputError(ValueError):
    """The data, a parameter or a path cannot be used; the message says why and what to do."""


class ClusterError(RuntimeError):
    """The Dask cluster was lost or has no workers; the same job may succeed later."""


class CellError(InputError):
    """One row or value is unusable. Whoever knows the source puts its place into words."""

    def __init__(self, row: int, column: int | None, problem: str) -> None:
        super().__init__(row, column, problem)
        self.row, self.column, self.problem = row, column, problem

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column}"
        return f"row {self.row}{column}: {self.problem}"
