"""What a checkpoint is bound to on the side of the data."""

import operator

import numpy as np
from dask.task_spec import Task

from dkmeans.engine.block import Block
from dkmeans.engine.blocks import Blocks
from dkmeans.engine.graphs import Graph, merge_tree, unique_name
from dkmeans.engine.pieces import Pieces
from dkmeans.engine.reading import SourceBlocks
from dkmeans.engine.source import Source
from dkmeans.kernels.any_rows import digest_rows
from dkmeans.readers.dataset.base import Dataset
from dkmeans.storage.fingerprints import derived
from dkmeans.storage.records import digest, to_plain

_WORD = 1 << 64


def fingerprint(data: Dataset, weights: Source | None, blocks: SourceBlocks) -> str:
    """A digest of the rows, their features and their weights, whatever the blocks' boundaries.

    Data that has no fingerprint of its own, such as an array, is read once for it.
    """
    weighing = None if weights is None else _digest_weights(weights, blocks)
    rest = [weighing, blocks.n_rows, [blocks.n_features, to_plain(data.schema.names)]]
    if own := data.fingerprint():
        return derived(own, lambda contents: digest([contents, *rest]))
    passes = blocks.passes
    # Without a valid row, features may yet be set aside, and then the other values count.
    rows = blocks.fold(_digest_block) or blocks.fold_unchecked(_digest_block, operator.add)
    blocks.passes = passes  # asking for a checkpoint changes no attribute of the model
    return digest([rows % _WORD, *rest])


def _digest_block(block: Block) -> int:
    return digest_rows(block.rows, block.ids)


def _digest_weights(weights: Source, blocks: Blocks) -> int:
    """Reads the weights alone."""
    graph: Graph = {}
    name, runner = unique_name("digest"), blocks.runner
    nodes = Pieces(weights, runner).nodes(blocks.spans, graph)
    keys = [(name, i) for i in range(len(nodes))]
    for key, node, span in zip(keys, nodes, blocks.spans, strict=True):
        graph[key] = Task(key, _digest_column, node, span)
    return runner.run(graph, [merge_tree(graph, keys, operator.add)])[0][0] % _WORD


def _digest_column(values: np.ndarray, span: range) -> int:
    column = np.ascontiguousarray(values, np.float64).reshape(len(span), 1)
    return _digest_block(Block(column, None, span))
