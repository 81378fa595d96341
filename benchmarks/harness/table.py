"""Markdown tables that are printed a row at a time, with a verdict on each target."""

from typing import Any

_WIDTH = 12


class Table:
    """Prints its heading at once. Pad a column's name with spaces to widen the column."""

    def __init__(self, title: str, *columns: str) -> None:
        self._widths = [max(len(column), _WIDTH) for column in columns]
        print(f"\n{title}\n")
        self.row(*columns)
        self.row(*("-" * width for width in self._widths))

    def row(self, *cells: Any) -> None:
        """Print one row. Cells left off at the end, and None, are blank."""
        texts = [*map(_text, cells), *[""] * (len(self._widths) - len(cells))]
        padded = (text.ljust(width) for text, width in zip(texts, self._widths, strict=True))
        print("|", " | ".join(padded), "|", flush=True)


def at_least(value: float, target: float) -> str:
    """A cell that states a lower bound, and whether `value` meets it."""
    return verdict(value >= target, f">= {target:g}")


def at_most(value: float, target: float) -> str:
    """A cell that states an upper bound, and whether `value` meets it."""
    return verdict(value <= target, f"<= {target:g}")


def verdict(met: bool, target: str) -> str:
    """A cell that states any target, and whether it is met."""
    return f"{target} {'met' if met else 'MISSED'}"


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e7 else f"{cell:.3g}"
    if isinstance(cell, int):
        return f"{cell:,}"
    return "" if cell is None else str(cell)
