"""The public sparse spaces, against dense matrices and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxtensor as jt

D = jt.sparse.Derivative
KINDS = {
    "linear": {"zero_boundary": True},
    "free": {},
    "paper": {"zero_boundary": True, "orthonormal": False},
    "cubic": {"degree": 3, "zero_boundary": True},
}


def gauss(cells):
    nodes, weights = np.polynomial.legendre.leggauss(5)
    return ((np.c_[:cells] + (nodes + 1) / 2) / cells).ravel(), np.tile(weights / 2 / cells, cells)


def sines(x):
    return jnp.prod(jnp.sin(np.pi * x), axis=-1)


def test_the_papers_wavelets_are_those_of_its_example():
    basis = jt.SplineWavelets(6, **KINDS["paper"])
    for level in (1, 3, 6):
        found = basis(np.linspace(0, 1, 2 ** (level + 1) + 1))[basis.levels == level]
        exact = np.zeros_like(found)
        for k, row in enumerate(exact):
            row[2 * k : 2 * k + 3] = -1, 2, -1
        exact[:, [0, -1]] = 0
        np.testing.assert_allclose(found, exact * 3**0.5 / 2 * 2 ** (level / 2), atol=1e-12)
    assert basis(0.5)[0] == pytest.approx(3**0.5)


@pytest.mark.parametrize(
    "basis",
    [
        jt.SplineWavelets(7),
        jt.SplineWavelets(7, zero_boundary=True),
        jt.SplineWavelets(4, 3),
        jt.Multiwavelets(3),
    ],
    ids=repr,
)
def test_the_other_bases_are_orthonormal(basis):
    x, weights = gauss(768)
    values = np.asarray(basis(x))
    np.testing.assert_allclose(values * weights @ values.T, np.eye(basis.size), atol=1e-10)
    rise = (basis(x + 1e-7) - basis(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(basis(x, derivative=True), rise, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "costs"),
    [("linear", [1, 1.2]), ("free", [1.2, 1]), ("paper", [1, 2.3, 1.4]), ("cubic", [2, 3])],
)
def test_a_product_is_that_of_the_restricted_dense_matrix(kind, costs):
    """Levels 5 to 7 are the banded ones. The dense matrices come from quadrature."""
    basis, (t, weights) = jt.SplineWavelets(7, **KINDS[kind]), gauss(256)
    upper = np.array([2.0, 0.5, 3.0])[: len(costs)]
    space = jt.sparse.WaveletSpace(basis, -1.0, upper, anisotropy=costs)
    # Function k of level l has the node (k + 1/2) / 2^l.
    nodes = (np.arange(basis.size) + 1.5) / 2**basis.levels - 1
    indices = np.abs((space.points + 1)[..., None] / (upper[:, None] + 1) - nodes).argmin(axis=-1)
    assert np.all(basis.levels[indices] @ np.array(costs) <= 7 + 1e-9)
    values, slopes = np.asarray(basis(t)), np.asarray(basis(t, derivative=True))

    def dense(k, factor):
        length = upper[k] + 1
        c = weights * (factor.coefficient(length * t - 1) if factor.coefficient else 1)
        tests, trials = (
            (-slopes if factor.order == 2 else values),
            [values, slopes][factor.order > 0],
        )
        return (tests * c @ trials.T / length**factor.order)[np.ix_(indices[:, k], indices[:, k])]

    last, square = len(costs) - 1, np.square
    terms = [
        (0.5, {0: D(2, square)}),
        (-2.0, {0: D(1)}),
        (3.0, {0: D(1, square), last: D(1)}),
        (1.0, {0: D(0, np.negative), last: D(1)}),
        (0.7, {k: D(k, square) for k in range(last + 1)}),
        (4.0, {}),
    ]
    whole = sum(
        weight * np.prod([dense(k, own.get(k, D(0))) for k in range(last + 1)], axis=0)
        for weight, own in terms
    )
    u = np.random.default_rng(0).normal(size=(space.size, 3))
    np.testing.assert_allclose(space.operator(terms) @ u, whole @ u, atol=1e-11 * abs(whole).max())


@pytest.mark.parametrize("kind", KINDS)
def test_an_interpolant_agrees_on_the_grid(kind):
    space = jt.sparse.WaveletSpace(jt.SplineWavelets(6, **KINDS[kind]), [0, -1], [2, 1])
    values = np.random.default_rng(0).normal(size=space.size)
    found = space.evaluate(space.interpolate(lambda _: values), space.points)
    np.testing.assert_allclose(found, values, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "levels", "order"),
    [("linear", (4, 6), 2), ("paper", (4, 6), 2), ("free", (4, 6), 2), ("cubic", (3, 5), 4)],
)
def test_an_elliptic_equation_converges_at_its_order(kind, levels, order):
    """-((1 + x) u_x)_x - u_yy + u = f, with u = 0 on the boundary or no flux through it."""
    wave = jnp.cos if kind == "free" else jnp.sin
    points = np.random.default_rng(0).uniform(size=(200, 2))

    def exact(x):
        return jnp.prod(wave(np.pi * x), axis=-1)

    def source(x):
        return (1 + np.pi**2 * (2 + x[:, 0])) * exact(x) - jax.vmap(jax.grad(exact))(x)[:, 0]

    def error(level):
        space = jt.sparse.WaveletSpace(jt.SplineWavelets(level, **KINDS[kind]), 0, [1, 1])
        matrix = space.operator([(-1, {0: D(2, lambda x: 1 + x)}), (-1, {1: D(2)}), (1, {})])
        u = jt.sparse.solve(matrix, space.project(jax.jit(source)), rtol=1e-10).value
        return np.linalg.norm(space.evaluate(u, points) - exact(points))

    assert np.log2(error(levels[0]) / error(levels[1])) / 2 > 0.85 * order


def test_steps_with_a_mass_matrix_and_a_source_match_the_matrix_exponential():
    space = jt.sparse.WaveletSpace(jt.SplineWavelets(2, **KINDS["paper"]), 0, [1, 1, 1])
    terms = [(0.05, {k: D(2)}) for k in range(3)] + [(0.04, {0: D(1), 2: D(1)}), (0.3, {1: D(1)})]
    matrix, eye, start = space.operator(terms), np.eye(space.size), space.interpolate(sines)
    rates = np.linalg.solve(space.operator([(1, {})]) @ eye, matrix @ eye)
    # The source exp(-t) u(0) is one more unknown.
    extended = np.block([[rates, np.c_[start]], [np.zeros(space.size), -1]])
    exact = (scipy.linalg.expm(0.8 * extended) @ np.append(start, 1))[:-1]
    found = jt.sparse.integrate(matrix, start, 0.8, 200, source=lambda t: jnp.exp(-t) * start)
    np.testing.assert_allclose(found.value, exact, atol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_a_solution_under_jit_vmap_and_grad(x64):
    """The heat equation's first mode, on a box of any length."""

    def solved(rate, length):
        basis = jt.SplineWavelets(6, zero_boundary=True)
        space = jt.sparse.WaveletSpace(basis, 0, jnp.stack([length, 1.0]))
        matrix = space.operator([(1, {0: D(2, lambda x: rate + 0 * x)}), (rate, {1: D(2)})])
        start = space.interpolate(lambda x: sines(x / space.upper))
        return space.evaluate(jt.sparse.integrate(matrix, start, 1.0, 32).value, [0.6, 0.3])

    def exact(rate, length):
        decay = jnp.exp(-rate * np.pi**2 * (1 + length**-2))
        return decay * sines(jnp.stack([0.6 / length, 0.3]))

    with jax.enable_x64(x64):
        inputs = jnp.array([0.03, 0.08]), jnp.array([2.0, 3.0])
        found, truth = (
            jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(*inputs) for f in (solved, exact)
        )
        assert found[0].dtype == inputs[0].dtype
        np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(truth), rtol=0.02)


def test_a_level_that_no_dense_matrix_could_hold():
    space = jt.sparse.WaveletSpace(jt.SplineWavelets(15, zero_boundary=True), 0, 1)
    u = space.interpolate(lambda x: np.sin(np.pi * x[:, 0]))
    assert u @ u == pytest.approx(0.5, rel=1e-8)
    matrix = space.operator([(-1, {0: D(2)})])
    energy, gradient = jax.jit(jax.value_and_grad(lambda u, a: u @ (a @ u)))(u, matrix)
    np.testing.assert_allclose([2 * energy, gradient @ u], np.pi**2, rtol=1e-8)


def test_a_vanishing_diagonal_entry_does_not_hide_the_residual():
    """The first hat's diagonal entry of -u'' is 12."""
    space = jt.sparse.WaveletSpace(jt.SplineWavelets(4, zero_boundary=True), 0, 1)
    matrix, rhs = space.operator([(-1, {0: D(2)}), (-12, {})]), np.ones(space.size)
    exact = np.linalg.solve(matrix @ np.eye(space.size), rhs)
    np.testing.assert_allclose(jt.sparse.solve(matrix, rhs).value, exact, atol=1e-6)
    with pytest.raises((jt.NotConvergedError, ValueError)):
        jt.sparse.solve(space.operator([(0, {})]), rhs)


def test_bad_input_names_its_cause():
    basis, build = jt.SplineWavelets(2), jt.sparse.WaveletSpace
    space = build(basis, 0, [1, 1])
    matrix, u = space.operator([(1, {0: D(2)})]), np.ones(space.size)
    for call, message in [
        (lambda: jt.SplineWavelets(3, 2), "1 or 3"),
        (lambda: jt.SplineWavelets(10, 3), "at most 9"),
        (lambda: jt.SplineWavelets(3, orthonormal=False), "zero_boundary"),
        (lambda: basis(1.5), "from 0 to 1"),
        (lambda: build(jt.Legendre(3), 0, 1), "SplineWavelets"),
        (lambda: build(basis, [0, 1], [1, 1]), "below upper"),
        (lambda: build(basis, [0, 0], [1, 1, 1]), "shapes"),
        (lambda: build(basis, 0, np.inf), "finite"),
        (lambda: build(basis, 0, 1, anisotropy=[1, 0.5]), "at least 1"),
        (lambda: build(jt.SplineWavelets(20), 0, np.ones(9)), "unknowns"),
        (lambda: D(3), "0, 1 or 2"),
        (lambda: D(1, 2.0), "function"),
        (lambda: space.operator([]), "one term"),
        (lambda: space.operator([{0: D(1)}]), "weight"),
        (lambda: space.operator([(1, {2: D(1)})]), "from 0 to 1"),
        (lambda: space.operator([(1, {0: np.eye(7)})]), "Derivative"),
        (lambda: space.operator([(1j, {0: D(1)})]), "real"),
        (lambda: space.operator([(1, {0: D(1, lambda x: x * np.nan)})]), "finite"),
        (lambda: space.interpolate(lambda x: x), "for each"),
        (lambda: space.evaluate(u, [0.5, 1.01]), "in the box"),
        (lambda: space.evaluate(u[1:], [0.5, 0.5]), "entries"),
        (lambda: matrix @ u[1:], "shape"),
        (lambda: jt.sparse.solve(np.eye(space.size), u), "operator"),
        (lambda: jt.sparse.integrate(matrix, u, -1.0, 4), "negative"),
        (lambda: jt.sparse.integrate(matrix, u, 1.0, 0), "steps"),
        (lambda: jt.sparse.integrate(matrix, u, 1.0, 4, source=lambda t: t), "source"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
