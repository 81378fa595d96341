"""Real sparse rows: TF-IDF of Debian's dictionaries."""

from collections.abc import Iterable
from typing import Any

from benchmarks.harness.embeddings import definitions, dictionary_lines

_PAGE = 64  # lines


def terms() -> Any:
    """Of each WordNet definition."""
    return _tf_idf(definitions())


def pages() -> Any:
    """Of each page of the GCIDE dictionary."""
    lines = [line for line in dictionary_lines() if line]
    return _tf_idf(" ".join(lines[i : i + _PAGE]) for i in range(0, len(lines), _PAGE))


def _tf_idf(texts: Iterable[str]) -> Any:
    from sklearn.feature_extraction.text import TfidfVectorizer

    return TfidfVectorizer(min_df=2, stop_words="english").fit_transform(texts)
