"""The functions that serve every format.

Where the kind of a result depends on shapes, its type is the usual kind or unknown. A true union
would make every caller narrow it.
"""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..linalg.dense import Dense
from ..runtime import xp
from . import algebra
from .base import AbstractTensor, abbreviate, as_array, common_format, floating_runs
from .cp import CP
from .indexing import checked_axes
from .matrices import AbstractMatrix, Format, HTMatrix, LowRank, TTMatrix, diagonal_matrix, wrap
from .networks import HT, TT, AbstractNetwork, Network
from .passes import Net
from .runs import check_single, module_of, template
from .tree import NONE, Pairs, Tree, TreeLike, as_tree, chain, links

Tensor = TypeVar("Tensor", bound=AbstractTensor)
Reshapable = TypeVar("Reshapable", TT, HT, TTMatrix, HTMatrix)
Kind = TypeVar("Kind", bound=LowRank)


def checked_tensor(x: object) -> TT | HT | CP:
    if not isinstance(x, TT | HT | CP):
        raise TypeError(f"Expected a TT, an HT or a CP tensor, got a {type(x).__name__}.")
    check_single(x._runs)
    return x


def tensor_of(x: object) -> AbstractTensor:
    """A tensor itself, or the one that stores a matrix."""
    if not isinstance(x, LowRank):
        raise TypeError(f"Expected a low-rank tensor or matrix, got a {type(x).__name__}.")
    return checked_tensor(x._tensor if isinstance(x, AbstractMatrix) else x)


def network_of(x: object) -> AbstractNetwork:
    """`tensor_of`, for what only a TT or an HT can do."""
    tensor = tensor_of(x)
    if not isinstance(tensor, AbstractNetwork):
        raise TypeError("This needs a TT or an HT. Convert a CP tensor with to_tt or to_ht.")
    return tensor


def tensors_of(x: LowRank, y: LowRank) -> tuple[Any, Any]:
    """Two tensors, or the tensors of two matrices, of one shape and in one format."""
    a, b = tensor_of(x), tensor_of(y)
    if isinstance(x, AbstractMatrix) and isinstance(y, AbstractMatrix):
        return common_format(a, x._same_shape(y))
    if isinstance(x, AbstractMatrix) or isinstance(y, AbstractMatrix):
        raise TypeError("A matrix and a tensor cannot be combined entry by entry.")
    return common_format(a, b)


def like(x: Kind, tensor: Any) -> Kind:
    """`tensor`, as a matrix if `x` is one."""
    return x._holding(tensor) if isinstance(x, AbstractMatrix) else tensor


def dot(x: LowRank, y: LowRank) -> Array:
    """The inner product, which conjugates `x`."""
    a, b = tensors_of(x, y)
    return a._dot(b)


def norm(x: LowRank) -> Array:
    """The Frobenius norm. Its derivative at the zero tensor is taken as zero."""
    return tensor_of(x)._norm()


def relative_error(x: Network, approximation: Network | CP) -> Array:
    """`|x - approximation| / |x|`, even if the norms are out of range; absolute if `x` is 0."""
    scale = x._scale()
    length, error = (norm(each._shifted(-scale)) for each in (x, x - approximation))
    return as_array(xp.divide(error, xp.where(xp.not_equal(length, 0), length, 1)))


@overload
def sum(x: LowRank, axis: None = None) -> Array: ...
@overload
def sum(x: Kind, axis: int | Sequence[int]) -> Kind | Any: ...
def sum(x: LowRank, axis: int | Sequence[int] | None = None) -> LowRank | Array:
    """The sum of all entries, or the tensor of the sums over the given modes.

    For a matrix, a mode is summed over both its rows and its columns.
    """
    tensor = tensor_of(x)
    axes = range(tensor.ndim) if axis is None else checked_axes(axis, tensor.ndim)
    if len(axes) == tensor.ndim:
        return tensor._sum()
    shape = tensor.shape
    result = mode_product(tensor, {k: np.ones(shape[k], tensor.dtype) for k in axes})
    if not isinstance(x, AbstractMatrix):
        return result
    rest = [k for k in range(tensor.ndim) if k not in axes]
    return wrap(result, *(tuple(sizes[k] for k in rest) for sizes in (x.row_shape, x.col_shape)))


def mode_product(
    x: Tensor, matrices: Mapping[int, ArrayLike] | Sequence[ArrayLike]
) -> Tensor | Any:
    """Apply a matrix to each of some modes: `{mode: matrix}`, or a list with one for every mode.

    A vector contracts its mode away. If no mode is left, the result is a scalar.
    """
    shape = checked_tensor(x).shape
    if not isinstance(matrices, Mapping):
        if len(matrices) != len(shape):
            raise ValueError(f"There are {len(matrices)} matrices for {len(shape)} modes.")
        matrices = dict(enumerate(matrices))
    arrays = map(xp.asarray, matrices.values())
    by_mode = dict(zip(checked_axes(list(matrices), len(shape)), arrays, strict=True))
    for k, array in by_mode.items():
        if array.ndim not in (1, 2) or array.shape[-1] != shape[k] or not array.size:
            raise ValueError(
                f"Mode {k} needs shape (m, {shape[k]}) or ({shape[k]},), got {array.shape}."
            )
    if not by_mode:
        return x
    flat = {k: array.reshape(-1, shape[k]) for k, array in by_mode.items()}
    result = x._with_runs(algebra.multiply_modes(x._runs, flat))
    gone = {k for k, array in by_mode.items() if array.ndim == 1}
    return result._sum() if len(gone) == len(shape) else result._squeeze(gone) if gone else result


def concatenate(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
    """Join tensors along a mode, as NumPy does. The ranks add."""
    if isinstance(tensors, AbstractTensor) or not tensors:
        raise ValueError("concatenate takes a list of one or more tensors.")
    shapes = [checked_tensor(x).shape for x in tensors]
    (axis,) = checked_axes([axis], len(shapes[0]))
    if len({(len(shape), *shape[:axis], *shape[axis + 1 :]) for shape in shapes}) > 1:
        listed = ", ".join(map(abbreviate, shapes))
        raise ValueError(f"The shapes must agree in every mode but {axis}, got {listed}.")
    ends = np.cumsum([0, *(shape[axis] for shape in shapes)]).tolist()

    def widened(x: Tensor, start: int, stop: int) -> Tensor:
        def pad(run: Dense, zeros: Dense) -> Dense:
            return module_of(run).pad(run, [(0, 0), (0, 0), zeros.shape[2:], (0, 0)])

        zeros = template([(0, 0)] * axis + [(start, ends[-1] - stop)])
        return x._with_runs(algebra.map_modes(x._runs, pad, zeros))

    return functools.reduce(operator.add, map(widened, tensors, ends, ends[1:]))


def kron(*factors: Kind) -> Kind:
    """The Kronecker product of tensors, or of matrices, whose modes follow in turn."""
    if len({type(factor) for factor in factors}) != 1:
        names = ", ".join(type(factor).__name__ for factor in factors) or "nothing"
        raise TypeError(f"kron takes one or more factors of one format, got {names}.")
    product = functools.reduce(lambda x, y: x._outer(y), map(tensor_of, factors))
    if not (matrices := [x for x in factors if isinstance(x, AbstractMatrix)]):
        return like(factors[0], product)
    rows = tuple(size for x in matrices for size in x.row_shape)
    return wrap(network_of(product), rows, tuple(size for x in matrices for size in x.col_shape))


Terms = Sequence[ArrayLike]


@overload
def kron_sum(terms: Terms, others: Terms | None = None, *, tree: None = None) -> TTMatrix | Any: ...
@overload
def kron_sum(
    terms: Terms, others: Terms | None = None, *, tree: Tree | Pairs
) -> HTMatrix | Any: ...
def kron_sum(terms: Terms, others: Terms | None = None, *, tree: TreeLike = None) -> LowRank:
    """The sum over k of the Kronecker product of `terms[k]` in mode k with `others` elsewhere.

    Matrices give an operator, with identities as the default `others`; vectors give a tensor,
    with ones. Its ranks are 2. It is in TT form, or in HT form if a `tree` is given.
    """
    arrays = [xp.asarray(term) for term in terms]
    if not arrays or {array.ndim for array in arrays} not in ({1}, {2}):
        raise ValueError("The terms must be one or more matrices, or one or more vectors.")
    if others is None:
        others = [
            np.eye(len(a), dtype=bool) if a.ndim == 2 else np.ones(len(a), bool) for a in arrays
        ]
    fillers = [xp.asarray(other) for other in others]
    if [a.shape for a in arrays] != [a.shape for a in fillers]:
        raise ValueError("Each term must be square, or have a partner of its shape in `others`.")
    structure = chain(len(arrays)) if tree is None else as_tree(tree, len(arrays))
    # Along a bond, 0 means that no term has been used below it, and 1 that one has.
    fork = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 0]]], bool)
    nodes = []
    for t, (left, right) in enumerate(links(structure)):
        node: Dense = fork
        if right == NONE:
            pair = xp.stack([fillers[t].ravel(), arrays[t].ravel()], axis=1)
            node = pair[None] if left == NONE else xp.stack([pair, pair[:, :1] * fork[1, 0]])
        nodes.append(node[..., 1:] if t == len(structure) - 1 else node)
    tensor = (TT if tree is None else HT)._from_net(Net(structure, floating_runs(nodes)))
    sizes = zip(*(array.shape for array in arrays), strict=True)
    return wrap(tensor, *sizes) if arrays[0].ndim == 2 else tensor


@overload
def diag(x: TT | CP) -> TTMatrix: ...
@overload
def diag(x: HT) -> HTMatrix: ...
@overload
def diag(x: AbstractMatrix[Format]) -> Format: ...
def diag(x: LowRank) -> LowRank:
    """The diagonal matrix of a tensor, or the diagonal of a matrix."""
    return x.diagonal() if isinstance(x, AbstractMatrix) else diagonal_matrix(tensor_of(x))


def quantize(
    x: Reshapable, base: int = 2, max_rank: int | None = None, rtol: float | None = None
) -> Reshapable:
    """Split each mode into its digits, the most significant first: the QTT form of a TT or HT.

    Every mode must be a power of `base`. `reshape` joins the digits again.
    """
    network_of(x)
    if isinstance(x, TTMatrix | HTMatrix):
        digits = ((_digits(m, base), _digits(n, base)) for m, n in x._modes())
        pairs = (pair for both in digits for pair in itertools.zip_longest(*both, fillvalue=1))
        rows, columns = zip(*pairs, strict=True)
        return x.reshape(rows, columns, max_rank, rtol)
    return x.reshape([digit for size in x.shape for digit in _digits(size, base)], max_rank, rtol)


def _digits(size: int, base: int) -> list[int]:
    count = next(k for k in itertools.count() if base < 2 or base**k >= size)
    if base < 2 or base**count != size:
        raise ValueError(f"A mode of size {size} is not a power of the base, {base}.")
    return [base] * count or [1]
