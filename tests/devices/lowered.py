"""Where a program that is lowered for CUDA makes the card wait for the host."""

from collections import Counter

import jax
from jax.extend.mlir import ir


def waiting_operations(function, *arguments):
    """How many loops of unknown trip count, and how many branches, stand in the lowered program."""
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir("stablehlo")
    functions = {ir.StringAttr(x.attributes["sym_name"]).value: x.operation for x in module.body}
    found = {}

    def within(name):
        def visit(operation):
            if operation.name == "func.call":
                counts.update(within(ir.FlatSymbolRefAttr(operation.attributes["callee"]).value))
            elif operation.name == "stablehlo.while":
                counts["while"] += not _has_trip_count(operation)
            elif operation.name in ("stablehlo.case", "stablehlo.if"):
                has_choice = len(operation.regions) > 1
                counts["cond"] += has_choice and not _is_constant(operation.operands[0])
            return ir.WalkResult.ADVANCE

        if name not in found:
            counts = found[name] = Counter()
            functions[name].walk(visit)
        return found[name]

    return +within("main")


def _operands(value, name):
    """Those of the operation that gives `value`, if it has this name."""
    is_result = not isinstance(value.owner, ir.Block)
    return list(value.owner.operands) if is_result and value.owner.name == name else None


def _is_constant(value):
    """Whether no argument and no loop or branch leads to it, so that XLA folds it."""
    if isinstance(value.owner, ir.Block) or len(value.owner.regions):
        return False
    return all(map(_is_constant, value.owner.operands))


def _has_trip_count(loop):
    """XLA knows it for a counter whose start, step and end are constants."""
    test, body = (region.blocks[0] for region in loop.regions)
    (going,), results = (list(list(x.operations)[-1].operands) for x in (test, body))
    counter, end = _operands(going, "stablehlo.compare") or (None, None)
    if counter is None or counter not in list(test.arguments) or not _is_constant(end):
        return False
    place = list(test.arguments).index(counter)
    step = _operands(results[place], "stablehlo.add")
    is_stepped = step and step[0] == body.arguments[place] and _is_constant(step[1])
    return bool(is_stepped) and _is_constant(loop.operands[place])
