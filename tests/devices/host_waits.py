"""Counts the times that a GPU and its host would wait for each other, while the CPU does the work.

A wait is a test of a loop whose trip count is not a constant, a branch, a callback, or the driver's
reading of an array or blocking on one. Every program runs with a counter at each such place, and
its CUDA lowering must have no other. This takes JAX's private modules.
"""

import contextlib
import ctypes
import functools
import sys
import threading
import weakref
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import array, core, pjit, source_info_util
from jax._src.interpreters import partial_eval
from lowered import waiting_operations

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}
_CALLBACKS = {"pure_callback", "io_callback", "debug_callback", "debug_print"}
_LIBRARIES = str(Path(jax.__file__).parents[1])


class Site(NamedTuple):
    program: str
    kind: str
    line: str


def _line(file, number):
    return f"{'/'.join(Path(file).parts[-2:])}:{number}"


def _is_callers(file):
    """A line of `runtime`, which only passes a loop or a read on, would say little."""
    is_ours = file == __file__ or Path(file).parent.name == "runtime"
    return not (is_ours or file.startswith((_LIBRARIES, sys.base_prefix + "/lib", "<")))


def _kind(equation):
    name = equation.primitive.name
    if name in _CALLBACKS:
        return "callback"
    is_by_platform = equation.params.get("branches_platforms") is not None
    return name if name in ("while", "cond") and not is_by_platform else None


def _inner(equation):
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    if platforms := equation.params.get("branches_platforms"):
        pairs = zip(platforms, equation.params["branches"], strict=True)
        return [next(x.jaxpr for names, x in pairs if names is None or "cuda" in names)]
    return list(core.jaxprs_in_params(equation.params))


class _Counted:
    """A program that also returns how often it passed each of its `sites`."""

    def __init__(self, name, closed):
        jaxpr = partial_eval.convert_constvars_jaxpr(closed.jaxpr)
        jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
        self.name, self.sites, self._within = name, [], functools.cache(self._sites_within)
        self.plain = functools.partial(core.eval_jaxpr, jaxpr, (), *closed.consts)
        self.kinds = Counter(site.kind for site in self._within(jaxpr))
        self.sites = sorted(set(self._within(jaxpr)))
        zeros = np.zeros(len(self.sites), np.int32)
        self.run = jax.jit(lambda *x: self._evaluate(jaxpr, zeros, *closed.consts, *x))

    def _site(self, equation):
        frames = source_info_util.user_frames(equation.source_info.traceback)
        lines = (_line(x.file_name, x.start_line) for x in frames if _is_callers(x.file_name))
        return Site(self.name, _kind(equation), next(lines, "?"))

    def _sites_within(self, jaxpr):
        own = [self._site(x) for x in jaxpr.eqns if _kind(x)]
        return own + [x for each in jaxpr.eqns for y in _inner(each) for x in self._within(y)]

    def _evaluate(self, jaxpr, counts, *arguments):
        consts = getattr(jaxpr, "consts", ())
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

        def read(variables):
            return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

        for equation in jaxpr.eqns:
            counts, results = self._apply(equation, counts, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return counts, read(jaxpr.outvars)

    def _passing(self, equation, counts):
        place = self.sites.index(self._site(equation))
        return counts + np.eye(len(self.sites), dtype=np.int32)[place]

    def _apply(self, equation, counts, inputs):
        primitive, params, kind = equation.primitive, equation.params, _kind(equation)
        if kind == "while":
            return self._while(equation, counts, inputs)
        counts = self._passing(equation, counts) if kind else counts
        if not any(map(self._within, _inner(equation))):
            with equation.ctx.manager:
                results = primitive.bind(*inputs, **primitive.get_bind_params(params))
            return counts, results if primitive.multiple_results else [results]
        if kind == "cond":
            branches = [functools.partial(self._evaluate, x) for x in params["branches"]]
            return lax.switch(inputs[0], branches, counts, *inputs[1:])
        if primitive.name == "cond":
            return self._evaluate(*_inner(equation), counts, *inputs[1:])
        if primitive.name == "scan":
            return self._scan(params, counts, inputs)
        if primitive.name == "custom_linear_solve":
            *parts, rhs = _split(inputs, *params["const_lengths"])
            return self._evaluate(params["jaxprs"].solve, counts, *parts[2], *rhs)
        if primitive.name in _CALLS:
            called = next(params[x] for x in ("jaxpr", "call_jaxpr", "call") if x in params)
            return self._evaluate(called, counts, *inputs)
        raise NotImplementedError(f"The waits inside {primitive} cannot be counted.")

    def _scan(self, params, counts, inputs):
        consts, first, rows = _split(inputs, params["num_consts"], params["num_carry"])

        def step(state, row):
            counts, results = self._evaluate(params["jaxpr"], state[0], *consts, *state[1], *row)
            return (counts, results[: len(first)]), results[len(first) :]

        start, length, reverse = (counts, first), params["length"], params["reverse"]
        (counts, last), outputs = lax.scan(step, start, rows, length, reverse)
        return counts, [*last, *outputs]

    def _while(self, equation, counts, inputs):
        params = equation.params
        tested, fixed, first = _split(inputs, params["cond_nconsts"], params["body_nconsts"])

        def test(counts, state):
            counts, (going,) = self._evaluate(params["cond_jaxpr"], counts, *tested, *state)
            return going, self._passing(equation, counts), state

        def step(carry):
            going, counts, state = carry
            counts, moved = self._evaluate(params["body_jaxpr"], counts, *fixed, *state)
            if going.ndim:  # under vmap, the members that have ended keep their state
                moved = [_where(going, *x) for x in zip(moved, state, strict=True)]
            return test(counts, moved)

        return lax.while_loop(lambda carry: jnp.any(carry[0]), step, test(counts, first))[1:]

    def check_lowering(self, arguments):
        if self.kinds["callback"]:  # which cannot be lowered without the card's runtime
            return
        if hidden := waiting_operations(self.plain, *arguments) - self.kinds:
            raise NotImplementedError(f"Lowering {self.name} adds uncounted waits: {dict(hidden)}")


def _where(members, new, old):
    return lax.select(lax.broadcast_in_dim(members, new.shape, range(members.ndim)), new, old)


def _split(items, *lengths):
    ends = [0, *np.cumsum(lengths), len(items)]
    return [list(items[ends[k] : ends[k + 1]]) for k in range(len(ends) - 1)]


@contextlib.contextmanager
def _without_buffers():
    """NumPy reads a CPU's array as a buffer, unseen. Without that slot it asks, as of a GPU's."""
    get_slot = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    function = get_slot(("PyType_GetSlot", ctypes.pythonapi))(array.ArrayImpl, 1)  # bf_getbuffer
    count = type.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
    words = (ctypes.c_void_p * count).from_address(id(array.ArrayImpl))
    place = list(words).index(function)
    words[place] = None
    try:
        yield
    finally:
        words[place] = function


class _Watch(threading.local):
    """What is called from within a counted call is not counted again."""

    is_inside = False

    @contextlib.contextmanager
    def inside(self):
        self.is_inside = True
        try:
            yield
        finally:
            self.is_inside = False


@contextlib.contextmanager
def counting():
    """The waits of this block by `Site`, in a `Counter`."""
    waits, programs, lock, watch = Counter(), {}, threading.Lock(), _Watch()
    fetched, launch = weakref.WeakValueDictionary(), pjit._pjit_call_impl_python

    def run(*arguments, jaxpr, name, **options):
        if watch.is_inside:
            results, _, *rest = launch(*arguments, jaxpr=jaxpr, name=name, **options)
            return results, None, *rest  # with no executable, JAX comes this way again
        with lock, watch.inside():
            if jaxpr not in programs:
                programs[jaxpr] = _Counted(name, jaxpr)
                programs[jaxpr].check_lowering(arguments)
            if not (program := programs[jaxpr]).sites:
                return run(*arguments, jaxpr=jaxpr, name=name, **options)
            counts, results = program.run(*arguments)
            waits.update(+Counter(dict(zip(program.sites, counts.tolist(), strict=True))))
            return results, None, None, []

    def waiting(kind, function):
        def call(tree):
            if watch.is_inside or threading.current_thread().name.startswith("Dummy"):
                return function(tree)  # XLA's own threads run the callbacks, which are counted
            arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, array.ArrayImpl)]
            with lock, watch.inside():
                if any(id(x) not in fetched for x in arrays):  # the host keeps what it has read
                    waits[Site("driver", kind, _caller())] += 1
                fetched.update({id(x): x for x in arrays if kind == "read"})
                return function(tree)

        return call

    patches = [
        (pjit, "_pjit_call_impl_python", run),
        (jax.stages.Compiled, "__call__", _refuse),
        (array.ArrayImpl, "_value", property(waiting("read", array.ArrayImpl._value.fget))),
        (array.ArrayImpl, "block_until_ready", waiting("block", array.ArrayImpl.block_until_ready)),
        (jax, "device_get", waiting("read", jax.device_get)),
        (jax, "block_until_ready", waiting("block", jax.block_until_ready)),
    ]
    jax.clear_caches()  # a program that has run is launched from C++
    with contextlib.ExitStack() as stack:
        stack.enter_context(_without_buffers())
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield waits


def _refuse(*_, **__):
    raise NotImplementedError("The waits of a program compiled ahead of time cannot be counted.")


def _caller():
    frame = sys._getframe(2)
    while frame.f_back and not _is_callers(frame.f_code.co_filename):
        frame = frame.f_back
    return _line(frame.f_code.co_filename, frame.f_lineno)


def listing(waits):
    return "\n".join(f"{count:8} {'  '.join(site)}" for site, count in waits.most_common())
