"""A start for completion that needs no luck: spectral initialisation (Cai, Li and Xia 2022).

Descent from a constant finds nothing if the entries average to zero along every mode. But two
samples that agree outside a node estimate its Gram matrix, whose leading eigenvectors span it.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..formats.passes import Net
from ..formats.runs import stack
from ..formats.tree import NONE, Tree, links, subtree_modes

_CLIP = 1.5  # root mean squares
_DENSE = 600  # rows of a Gram matrix, up to which all its eigenvectors are found


def spectral_start(
    tree: Tree, shape: Sequence[int], ranks: Sequence[int], index: np.ndarray, values: np.ndarray
) -> Net:
    """A tensor of these ranks, from its `values` at the rows of `index`."""
    count, nodes, sizes = len(values), [], abs(values)
    # The entries of a product have heavy tails, and a few large ones would decide the spans.
    limit = _CLIP * np.sqrt(np.mean(sizes**2)) or 1
    clipped = values * (limit / np.maximum(sizes, limit))
    frames = {NONE: np.ones((count, 1))}  # at the samples, with a mean square near 1
    for t, ((a, b), modes) in enumerate(zip(links(tree), subtree_modes(tree), strict=True)):
        left, right = frames[a], frames[b]
        if b == NONE:
            right = scipy.sparse.eye_array(shape[t], format="csr")[index[:, t]] * shape[t] ** 0.5
        rows = scipy.sparse.hstack([scipy.sparse.csr_array(right * x[:, None]) for x in left.T])
        is_root = t == len(tree) - 1
        weighted = scipy.sparse.csr_array(rows.conj() * (values if is_root else clipped)[:, None])
        if not is_root:
            node = _leading(weighted, np.delete(index, modes, axis=1), int(ranks[t]))
        else:
            node = weighted.mean(axis=0)[:, None]
        frames[t] = rows @ node
        node = node.reshape(left.shape[1], right.shape[1], -1)
        nodes.append((node if b != NONE else node * shape[t] ** 0.5).astype(values.dtype))
    return Net(tree, stack(nodes))


def _leading(rows: scipy.sparse.csr_array, outside: np.ndarray, rank: int) -> np.ndarray:
    groups = np.unique(outside, axis=0, return_inverse=True)[1].ravel()
    places = (groups, np.arange(len(groups)))
    sums = scipy.sparse.csr_array((np.ones(len(groups)), places)) @ rows
    # A sample's product with itself would outweigh the few true pairs.
    gram = sums.T @ sums.conj() - rows.T @ rows.conj()
    if gram.shape[0] <= _DENSE:
        return np.linalg.eigh(gram.toarray())[1][:, : -rank - 1 : -1]
    start = np.random.default_rng(0).normal(size=(gram.shape[0], rank))
    if not gram.count_nonzero():
        return np.linalg.qr(start)[0]
    return scipy.sparse.linalg.eigsh(gram, rank, which="LA", v0=start[:, 0], tol=1e-3)[1]
