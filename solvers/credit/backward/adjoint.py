"""First derivatives of a solve, by the discrete adjoint method.

The library's own rule for `solve` works at the ranks of the answer. It would miss what needs more,
such as contagion at zero, or one name among equals. Here one forward march of the probabilities
gives the derivative of every column, as their pairing with the change in the equation.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxtensor as jt
from jaxtensor.extend import bucket, einsum, padded
from jaxtensor.runtime import if_traced, known, refusing_derivatives, xp

from .layout import OperatorBlock, TreeLayout
from .problem import BackwardProblem, BackwardSolve
from .stepping import TimeStepper

FIRST_ORDER = (
    "HierarchicalTucker has first derivatives only, but in the intensities alone of a pool and a "
    "contract without functions."
)

_Parts = Sequence[Array]


def with_adjoint(problem: BackwardProblem, solve: BackwardSolve, is_linear: bool) -> Array:
    """The solve's columns, with their derivatives. If the equation `is_linear` in the inputs, their
    second derivative is zero and left to the caller; else it is refused."""

    def attach(columns: Array) -> Array:
        # On the sum, since a mixed derivative may reach no single term in both its variables.
        total = _lagrangian(problem, solve)
        total = refusing_derivatives(FIRST_ORDER, total, 1, not is_linear, ValueError)
        return columns + (total - lax.stop_gradient(total)) * problem.scales

    inputs = solve.trajectory.traced, solve.equation.origin
    return if_traced(attach, xp.asarray(solve.columns), inputs)


def _lagrangian(problem: BackwardProblem, solve: BackwardSolve) -> Array:
    """The terms of the discrete equation that depend on the inputs, paired with the adjoint."""
    equation, layout, steps, method = solve.equation, problem.layout, solve.steps, problem.method
    stepper = TimeStepper(equation, method.max_rank, method.preconditioner, transposed=True)
    no_default, origin = np.eye(len(layout.bits))[[0] * layout.groups], known(equation.origin)
    start = layout.product(no_default, np.asarray(origin), np.ones(equation.columns))
    values, share = solve.trajectory.tensors[::-1], solve.grid.tolerance / len(steps) ** 0.5
    tolerances = [share / max(norm, 1) for norm in solve.trajectory.norms[::-1]]
    adjoints = stepper.march(
        start, steps, tolerances, None, lambda done: problem.progress("adjoint", done, len(steps))
    ).tensors

    def add(total: Array, left: jt.HT, blocks: Sequence[OperatorBlock], right: jt.HT) -> Array:
        for block in blocks:  # a constant one has no derivative to add
            total = if_traced(partial(_add_pairing, layout, left, block, right), total, block)
        return total

    def truncate(x: jt.HT, roots: np.ndarray, atol: float) -> jt.HT:
        weighted = stepper.truncate(stepper.weigh(x, roots), atol / 10, limited=False)
        return stepper.weigh(weighted, 1 / roots)

    total = equation.origin @ layout.at_state(values[0], np.zeros(layout.names))
    for k, (step, (roots, amplification)) in enumerate(steps):
        adjoint = truncate(step.mean(*adjoints[k : k + 2]), 1 / roots, tolerances[k]) * step.length
        value = truncate(step.mean(values[k + 1], values[k]), roots, share / amplification)
        functions = truncate(solve.grid.functions, roots, share / amplification)
        total = add(total, adjoint, equation.generator(step.time), value)
        total = add(total, adjoint, equation.cash_flows(step.time), functions)
    return add(total, adjoints[-1], equation.terminal_payments(), functions)


def _add_pairing(
    layout: TreeLayout, left: jt.HT, block: OperatorBlock, right: jt.HT, total: Array
) -> Array:
    """`total` plus the sum over states and wavelets of left * (block @ right), for each column."""
    left = left if block.multiplier is None else left * block.multiplier
    ends = np.eye(len(block.names.table))[[0, -1]][block.on_names]
    children = np.array(layout.name_tree.children, int).reshape(-1, 2)
    operator = (block.names.leaves, block.names.table, ends, block.matrices, block.columns)
    return total + _contract(_stacked(layout, left), operator, _stacked(layout, right), children)


def _stacked(layout: TreeLayout, x: jt.HT) -> tuple[np.ndarray, ...]:
    """The names' leaves and transfers at one rank, and the rest as (rank, factor, columns)."""
    names, (factor, columns, joint, root) = layout.split(x)
    rank, groups = bucket(max(16, *(core.shape[-1] for core in names))), layout.groups
    leaves = np.stack([padded(leaf, (len(leaf), rank)) for leaf in names[:groups]])
    transfers = np.reshape(
        [padded(core, (rank,) * 3) for core in names[groups:]], (-1, *[rank] * 3)
    )
    top = factor @ joint @ root[..., 0] @ columns.T
    return leaves, transfers, padded(top, (rank, *top.shape[1:]))


@jax.jit
@jax.checkpoint
def _contract(left: _Parts, operator: _Parts, right: _Parts, children: Array) -> Array:
    leaves, table, ends, matrices, columns = operator
    below = einsum("gia,gijb,gjc->gabc", left[0], leaves, right[0])

    def join(messages: Array, node: _Parts) -> tuple[Array, None]:
        place, (a, b), u, v = node
        half = einsum("abc,adx->bcdx", messages[a], u)
        half = einsum("bcdx,def->bexcf", half, messages[b])
        whole = einsum("bexz,bey->xyz", einsum("bexcf,cfz->bexz", half, v), table)
        return messages.at[place].set(whole), None

    messages = jnp.pad(below, [(0, len(children)), (0, 0), (0, 0), (0, 0)])
    places = len(below) + jnp.arange(len(children))
    messages, _ = lax.scan(join, messages, (places, children, left[1], right[1]))
    sides = einsum("aim,abc,tb->timc", left[2], messages[-1], ends)
    return einsum("timc,tij,cjm,tm->m", sides, matrices, right[2], columns)
