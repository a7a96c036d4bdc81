"""The library's algorithms, on tensors small enough to compare entry by entry."""

import dataclasses

import exact
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from contract import references
from contract.row import KEY, Row
from samples import dense, sample, sample_matrix

import jaxtensor as jt
from jaxtensor import RESULTS

RANDOM = np.random.default_rng(0)
MODES, RANK = (3, 4, 3), 3  # any such tensor has this rank, so no derivative is refused
RHS, OTHER = (sample("TT", MODES, seed, rank=2) for seed in (1, 3))
POTENTIAL = jt.diag(jt.TT([RANDOM.uniform(0.8, 1.4, (1, n, 1)) for n in MODES]))
LAPLACIAN = jt.kron_sum([exact.laplacian(n) / 30 for n in MODES])
DRIFT = sample_matrix("TT", MODES, MODES, 2, rank=1)
DRIFT = DRIFT * (0.5 / np.linalg.norm(dense(DRIFT), 2))
GRID = (6, 7, 6, 5)
INDEX = RANDOM.integers(0, GRID, (900, 4))
POINTS = RANDOM.uniform(-1, 1, (1000, 3))
FRESH = RANDOM.uniform(-1, 1, (20, 3))
SINGLE = {"rtol": 1e-5}  # a tolerance within reach of float32
SAMPLED = 3  # how far the true error may be above one that is measured on random samples


def entries(solution):
    return solution.value.to_dense()


def linear(method, rtol=1e-7, coupling=DRIFT, rhs=RHS, starved=None, **rest):
    """No singular value of the matrix is below 1, so the residual bounds the error."""
    starved = starved or ({"max_steps" if hasattr(method, "max_steps") else "max_sweeps": 1},)

    def solve(t, throw=True, **limits):
        matrix = LAPLACIAN + POTENTIAL + t * coupling
        return jt.solve(matrix, t * rhs, dataclasses.replace(method, **limits), throw=throw)

    def truth(t):
        matrix = dense(LAPLACIAN) + dense(POTENTIAL) + t * dense(coupling)
        return np.linalg.solve(matrix, t * dense(rhs).ravel()).reshape(MODES)

    def error(solution):
        return solution.stats.residual * size

    name, size = f"solve {type(method).__name__}", np.linalg.norm(dense(rhs))
    starved = (*starved, "step_limit")[:2]
    return Row(name, solve, truth, rtol, entries, error, starved=starved, in_float32=SINGLE, **rest)


def nonnegative():
    matrix, factors = RANDOM.uniform(size=(60, *MODES)), [RANDOM.uniform(0.5, 1, n) for n in MODES]
    least = np.linalg.svd(matrix.reshape(60, -1))[1][-1]

    def truth(t):
        return (t * factors[0] + 1)[:, None, None] * np.outer(*factors[1:])

    def solve(t, max_sweeps=200, rtol=1e-10, **options):
        method = jt.NonNegativeALS(rtol, 1, max_sweeps)
        return jt.solve(matrix, jnp.tensordot(matrix, truth(t), 3), method, **options)

    scale = np.linalg.norm(np.tensordot(matrix, truth(1.1), 3)) / least
    return Row(
        "solve NonNegativeALS",
        solve,
        truth,
        1e-7,
        entries,
        lambda solution: scale * solution.stats.residual,
        starved=({"max_sweeps": 1}, "step_limit"),
        in_float32=SINGLE,
    )


def eigenpairs():
    """The two lowest eigenvalues, and the potential's mean in the ground state."""

    def solve(t, max_rank=2 * RANK, **options):
        return jt.eigsh(LAPLACIAN + t * POTENTIAL, 2, max_rank=max_rank, **options)

    def truth(t):
        values, vectors = np.linalg.eigh(dense(LAPLACIAN) + t * dense(POTENTIAL))
        return np.append(values[:2], vectors[:, 0] @ dense(POTENTIAL) @ vectors[:, 0])

    def value(solution):
        values, (ground, _) = solution.value
        return jnp.append(values, jt.dot(ground, POTENTIAL @ ground))

    def error(solution):  # the eigenvalues' root mean square is below 7, and the gap is above 0.5
        return 30 * jnp.linalg.norm(solution.stats.residuals)

    return Row("eigsh", solve, truth, 1e-6, value, error, starved=({"max_rank": 2}, "stalled"))


def flow(method, rtol, starved, **rest):
    def solve(t, duration=0.2, method=method, **options):
        return jt.integrate(t * DRIFT - LAPLACIAN, t * RHS, duration, method, **options)

    def truth(t):
        exponential = scipy.linalg.expm(0.2 * (t * dense(DRIFT) - dense(LAPLACIAN)))
        return (t * exponential @ dense(RHS).ravel()).reshape(MODES)

    name = f"integrate {type(method).__name__}"
    return Row(name, solve, truth, rtol, entries, None, starved=starved, **rest)


def nearest(name, method):
    """A weighted fit to a tensor of rank 2, from a start nearby."""
    weights, index = RANDOM.uniform(0.5, 2, MODES), np.moveaxis(np.indices(MODES), 0, -1)
    start = jt.TT.from_dense(wave(1.2, index, np), max_rank=2)

    def solve(t, rtol=1e-8, **options):
        target = wave(t, index)

        def loss(x):
            return jnp.sum(weights * (x.to_dense() - target) ** 2)

        return jt.minimize(loss, start, method, rtol=rtol, **{"max_steps": 200} | options)

    def error(solution):  # no weight is below a half
        return jnp.sqrt(2 * solution.stats.loss)

    starved = {"max_steps": 2}, "step_limit"
    truth = lambda t: wave(t, index, np)  # noqa: E731
    name = f"minimize {name}"
    return Row(name, solve, truth, 1e-6, entries, error, starved=starved, in_float32=SINGLE)


def wave(t, index, module=jnp):
    """Of rank 2 for any t."""
    return module.sin(0.3 + t * (index @ np.linspace(0.3, 0.6, index.shape[-1])))


def sampled(name, solve, error, starved, rtol=1e-6, **rest):
    def truth(t):
        return wave(t, np.moveaxis(np.indices(GRID), 0, -1), np)

    def bound(solution):
        return SAMPLED * error(solution.stats) * jt.norm(solution.value)

    return Row(name, solve, truth, rtol, entries, bound, starved=starved, in_float32=SINGLE, **rest)


def crossed(t, rtol=1e-8, **options):
    return jt.cross(lambda index: wave(t, index), GRID, rtol, key=KEY, **options)


def completed(method):
    def solve(t, noise=0.0, **options):
        values = wave(t, INDEX) + noise * np.cos(np.arange(len(INDEX)) ** 2)
        terms = {"method": method, "max_rank": 2, "rtol": 1e-7} | options
        return jt.complete(INDEX, values, GRID, key=KEY, **terms)

    starved = {"noise": 0.01}, "stalled"
    return sampled(f"complete {method}", solve, lambda stats: stats.holdout_error, starved)


def smooth(t, points):
    return 1 / (6 + t * (points @ np.array([1.0, 0.7, 0.4])))


def at_fresh_points(solution):
    return solution.value(FRESH)


def regressed(t, noise=0.0, **options):
    values = smooth(t, POINTS) + noise * np.cos(np.arange(len(POINTS)) ** 2)
    return jt.regress(POINTS, values, jt.Legendre(4), key=KEY, max_rank=3, **options)


def interpolant(name, method, starved, **rest):
    def solve(t, rtol=1e-5, **options):
        terms = {"key": KEY, "method": method, "probes": 200} | options
        return jt.approximate(lambda x: smooth(t, x), [(-1, 1)] * 3, 5, rtol, **terms)

    def error(solution):
        return np.full(len(FRESH), SAMPLED / 2) * solution.stats.max_error

    truth = lambda t: smooth(t, FRESH)  # noqa: E731
    return Row(name, solve, truth, 2e-4, at_fresh_points, error, starved=starved, **rest)


def direct(name, compute, truth, rtol=1e-12):
    """For an operation with no iteration, and so no `Solution` of its own."""

    def solve(t, throw=True):
        return jt.Solution(compute(t), RESULTS.successful, None)

    return Row(name, solve, truth, rtol, entries, None, rejects_nan=False, grad_rtol=1e-7)


def hessian():
    """Of the squared distance to t * OTHER: the projected change of the projected gradient."""
    direction = references.tangent_projection(dense(RHS), dense(POTENTIAL @ RHS), 2)
    other = dense(OTHER)

    def compute(t):
        product = jt.riemannian_hvp(lambda x: jnp.sum((x.to_dense() - t * other) ** 2))
        return product(RHS, jt.project(RHS, POTENTIAL @ RHS)).to_tensor()

    def truth(t):
        moved = (dense(RHS) + step * direction for step in (1e-5, -1e-5))
        up, down = (references.tangent_projection(x, x - t * other, 2) for x in moved)
        return references.tangent_projection(dense(RHS), (up - down) / 1e-5, 2)

    return direct("riemannian_hvp", compute, truth, 1e-7)


def total(t):
    return dense(RHS) + t * dense(OTHER)


ROWS = [
    linear(jt.AMEn(1e-9, RANK), starved=({"max_rank": 1}, "stalled")),
    linear(jt.ALS(1e-9, RANK), starved=({"max_rank": 1}, "stalled")),
    linear(jt.CG(1e-9, RANK), coupling=POTENTIAL),
    linear(jt.BiCGStab(1e-9, RANK)),
    linear(jt.GMRES(1e-9, RANK)),
    linear(jt.Greedy(1e-9, 8, refits=50), starved=({"max_rank": 1},)),
    nonnegative(),
    eigenpairs(),
    flow(
        jt.Theta(16, solver=jt.AMEn(1e-9, RANK)),
        1e-3,
        ({"method": jt.Theta(16, solver=jt.AMEn(1e-9, 1))}, "stalled"),
        in_float32={"method": jt.Theta(16, solver=jt.AMEn(1e-5, RANK))},
    ),
    flow(jt.ProjectorSplitting(16, RANK), 1e-7, ({"duration": 200.0}, "step_too_large")),
    nearest("RiemannianCG", jt.RiemannianCG()),
    nearest("RiemannianOptax", jt.RiemannianOptax(optax.sgd(0.3, momentum=0.3))),
    sampled(
        "cross",
        crossed,
        lambda stats: stats.error,
        ({"max_rank": 1}, "stalled"),
        kept="pivots",
    ),
    completed("als"),
    completed("cg"),
    Row(
        "regress",
        regressed,
        lambda t: smooth(t, FRESH),
        3e-4,
        at_fresh_points,
        lambda solution: SAMPLED * solution.stats.holdout_error * len(FRESH) ** 0.5,
        starved=({"noise": 100.0}, "uninformative"),
        refuses={"grad": "derivative"},
        reason="The fit stops on held-out samples, and not at a minimum",
    ),
    interpolant("approximate", "cross", ({"max_rank": 1}, "stalled"), kept="pivots"),
    interpolant(
        "approximate Completion",
        jt.Completion(),
        ({"max_samples": 40}, "sample_limit"),
        refuses={"jit": "jit", "vmap": "vmap", "grad": "differentiate"},
        reason="Its samples and ranks follow the values, and it has no pivots",
    ),
    direct("round", lambda t: jt.round(RHS + t * OTHER, RANK), total),
    direct("round_sum", lambda t: jt.round_sum([RHS, t * OTHER], RANK, key=KEY), total),
    direct(
        "round_product",
        lambda t: jt.round_product(RHS, t * OTHER, RANK, key=KEY),
        lambda t: t * dense(RHS) * dense(OTHER),
    ),
    hessian(),
]
