"""Everything that decides how a source is opened."""

from dataclasses import dataclass, field
from typing import Any

from dkmeans.errors import InputError
from dkmeans.io.dataset import Schema


@dataclass(frozen=True)
class Options:
    """The arguments of `open_data`, and what the caller of the data knows besides."""

    columns: tuple[Any, ...] | None = None
    feature_dims: tuple[str, ...] | None = None
    nodata: tuple[float, ...] = ()
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    scratch: Any = None
    strict_chunks: bool = False
    text: dict[str, Any] = field(default_factory=dict)  # how a CSV file is spelled
    schema: Schema | None = None  # the features to find, when a fitted model is applied
    exclude: tuple[str, ...] = ()  # weights, classes and kept columns, which are no features
    memory_limit: int | None = None  # bytes that staging may use

    def refuse(self, what: str, *names: str) -> None:
        """Refuse these options if they were given, as they mean nothing for such data."""
        for name in names:
            if value := getattr(self, name):
                given = next(iter(value)) if name == "text" else name
                raise InputError(f"The option {given} does not apply to {what}. Leave it out.")
