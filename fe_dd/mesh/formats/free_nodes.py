"""Recognises a file without an end mark that was cut off, by the nodes of its missing cells."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from fe_dd.mesh.contents import Contents
from fe_dd.mesh.options import Options

_FEW_NODES = 10  # the most reference nodes that may lie together
_LATITUDE = 1.25  # the factor by which distances that are alike may differ


def refuse_missing_cells(contents: Contents, options: Options, ends_in_cells: bool) -> None:
    """Refuse a file whose free nodes lie as the nodes of a mesh would.

    They do so if many of them are as near to each other as to the cells, whereas reference nodes
    and centres of arcs lie alone. If the file ends in a list of cells, two nodes are enough,
    provided that they are one cell's width from each other and from the cells.
    """
    is_free = np.ones(len(contents.points), dtype=bool)
    for block in contents.blocks:
        is_free[block.nodes] &= not block.type.shape.dim
    if is_free.sum() < 2 or is_free.all():
        return
    free = np.unique(contents.points[is_free], axis=0)
    to_cells = KDTree(contents.points[~is_free], balanced_tree=False).query(free)[0]
    to_free = KDTree(free, balanced_tree=False).query(free, 2)[0][:, 1]
    last = contents.blocks_of(contents.dim)[-1]
    widths = pdist(contents.points[last.corners[-1]])
    distances = np.array([to_cells, to_free])
    is_next = ((_LATITUDE * distances >= widths.min()) & (distances <= widths.max())).all(axis=0)
    are_many = (to_free <= _LATITUDE * to_cells).sum() > _FEW_NODES
    if are_many or (ends_in_cells and is_next.sum() >= 2):
        options.refuse_truncation(f"{is_free.sum():,} of its {len(is_free):,} nodes are in no cell")
