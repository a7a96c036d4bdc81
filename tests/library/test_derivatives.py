"""A derivative is right, or it raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import laplacian
from samples import assert_close, dense, sample

import jaxtensor as jt

KEY = jax.random.key(0)
GRID, POINT = np.linspace(0, 1, 6), np.array([0.2, 0.9, 0.3])
SHAPE = (4, 4, 4)
A, ONES = jt.kron_sum([laplacian(4)] * 3), jt.TT.ones(SHAPE)
MODE = jt.TT([np.sin(np.pi * np.arange(1, 5) / 5).reshape(1, 4, 1)] * 3)  # an eigenvector of A
OTHER = sample("TT", SHAPE, 3, rank=1)


def forward(f):
    return lambda t: jax.jvp(f, (t,), (1.0,))[1]


both_modes = pytest.mark.parametrize("derivative", [jax.grad, forward], ids=["grad", "jvp"])


def refused(message="higher rank"):
    return pytest.raises((ValueError, RuntimeError), match=message)


def waves(points, weight, shift=0.0):
    x, y, z = points.T
    return jnp.sin(x + shift) * np.cos(y) * np.cos(z) + weight * ((x - y) ** 2 + (y - z) ** 2)


def crossed(weight, shift=0.0, **options):
    return jt.cross(lambda index: waves(GRID[index], weight, shift), (6,) * 3, key=KEY, **options)


def rank_one_pivots():
    with jax.core.eval_context():
        return crossed(0.0).stats.pivots


@both_modes
def test_approximate_makes_room_for_a_tangent_of_higher_rank(derivative):
    def value(t):
        return jt.approximate(lambda x: waves(x, t), [(0, 1)] * 3, key=KEY).value(POINT)

    for weight in (0.0, 0.5):
        assert_close(derivative(value)(weight), 0.85, 1e-7)


@both_modes
@pytest.mark.parametrize("tree", [None, (0, (1, 2))])
def test_cross_makes_room_for_a_first_derivative_of_higher_rank(derivative, tree):
    assert_close(derivative(lambda t: crossed(t, tree=tree).value[1, 4, 2])(0.0), 0.52)
    with refused():
        derivative(derivative(lambda t: crossed(t**2, t, tree=tree).value[1, 4, 2]))(0.0)
    sensitivity = derivative(lambda t: crossed(0.0, t, tree=tree).value[1, 4, 2])(0.0)
    assert_close(sensitivity, np.cos([0.2, 0.8, 0.4]).prod())


@pytest.mark.parametrize(
    ("transform", "power"),
    [
        (lambda f: jax.jit(jax.grad(f)), 1),
        (lambda f: jax.grad(jax.jit(f)), 1),
        (lambda f: jax.grad(lambda t: jax.vmap(f)(t * np.array([1, 0])).sum()), 1),
        (lambda f: jax.jit(jax.hessian(f)), 2),
        (lambda f: jax.jit(jax.grad(jax.grad(f))), 2),
    ],
    ids=["jit(grad)", "grad(jit)", "grad(vmap)", "hessian", "grad(grad)"],
)
def test_reused_pivots_refuse_it_under_every_transformation(transform, power):
    pivots = rank_one_pivots()

    def entry(weight):
        return lambda t: crossed(weight * t**power, t, pivots=pivots).value[1, 4, 2]

    with refused():
        transform(entry(1.0))(0.0).block_until_ready()
    expected = np.sin(0.2 + power * np.pi / 2) * np.cos(0.8) * np.cos(0.4)
    assert_close(transform(entry(0.0))(0.0), expected)


def test_a_derivative_through_a_custom_vjp_is_checked_too():
    @jax.custom_vjp
    def opaque(t):
        return t

    opaque.defvjp(lambda t: (t, None), lambda _, cotangent: (cotangent,))

    def entry(weight, shift):
        found = jt.cross(lambda x: waves(GRID[x], opaque(weight), opaque(shift)), (6,) * 3, key=KEY)
        return found.value[1, 4, 2]

    with refused():
        jax.grad(entry)(0.0, 0.0)
    sensitivity = jax.grad(entry, 1)(0.0, 0.0)
    assert_close(sensitivity, np.cos([0.2, 0.8, 0.4]).prod())


@both_modes
def test_solve_refuses_a_change_that_leaves_the_tangent_space(derivative):
    def output(rhs):
        return derivative(lambda t: jt.dot(OTHER, jt.solve(A, rhs(t)).value))(0.0)

    for start in (MODE, 0 * MODE):
        with refused():
            output(lambda t, start=start: start + t * OTHER)
    expected = dense(OTHER).ravel() @ np.linalg.solve(dense(A), dense(MODE).ravel())
    assert_close(output(lambda t: MODE + t * MODE), expected, 1e-8)


def test_time_steps_refuse_it_too():
    def output(source):
        def value(t):
            return jt.sum(jt.integrate(-A, MODE, 0.01, jt.Theta(2, 1), source=t * source).value)

        return jax.grad(value)(0.0)

    with refused():
        output(OTHER)
    step = np.linalg.inv(np.eye(64) + 0.005 * dense(A))
    assert_close(output(MODE), 0.005 * np.sum((step + step @ step) @ dense(MODE).ravel()), 1e-7)


def test_greedy_terms_refuse_it_too():
    def output(change):
        method = jt.Greedy(max_rank=2)
        return jax.grad(lambda t: jt.sum(jt.solve(A, MODE + t * change, method).value))(0.0)

    with refused():
        output(OTHER)
    assert_close(output(MODE), np.linalg.solve(dense(A), dense(MODE).ravel()).sum(), 1e-6)


def test_an_eigenvalue_has_its_sensitivity_where_its_vector_lacks_the_rank():
    def lowest(t):
        return jt.eigsh(A + t * jt.diag(OTHER)).value.values[0]

    squares = dense(MODE) ** 2
    assert_close(jax.grad(lowest)(0.0), np.sum(squares * dense(OTHER)) / squares.sum(), 1e-7)
    with refused():
        jax.grad(jax.grad(lowest))(0.0)


@pytest.mark.slow
def test_a_repeated_eigenvalue_has_no_derivative_where_it_splits():
    def sensitivity(k, change):
        return jax.grad(lambda t: jt.eigsh(A + t * change, 4).value.values[k])(0.0)

    with refused("repeated eigenvalue"):
        sensitivity(1, jt.diag(OTHER))
    assert_close(sensitivity(1, A), np.linalg.eigvalsh(dense(A))[1], 1e-7)
    squares = dense(MODE) ** 2
    assert_close(
        sensitivity(0, jt.diag(OTHER)), np.sum(squares * dense(OTHER)) / squares.sum(), 1e-7
    )


@pytest.mark.parametrize(
    "compress",
    [
        lambda x: jt.round(x, rtol=1e-12),
        lambda x: jt.round(jt.TT.from_dense(x.to_dense()), 3),
        lambda x: jt.TT.from_dense(x.to_dense(), rtol=1e-12),
        lambda x: jt.round_sum([x], 2, key=KEY),
        lambda x: jt.round_product(x, ONES, 2, key=KEY),
        lambda x: jt.round_product(jt.TTMatrix.identity(SHAPE), x, 2, key=KEY),
        lambda x: jt.orthogonalize(x, "right"),
        pytest.param(lambda x: jt.CP.from_tensor(x, rtol=1e-9), marks=pytest.mark.slow),
    ],
    ids=["rtol", "spare rank", "from_dense", "sum", "product", "image", "orthogonalize", "CP"],
)
def test_compression_never_drops_a_derivative(compress):
    def sensitivity(change):
        return jax.grad(lambda t: jt.dot(OTHER, compress(MODE + t * change)))(0.0)

    with refused():
        sensitivity(OTHER)
    assert_close(sensitivity(MODE), np.sum(dense(MODE) * dense(OTHER)))


def test_rtol_works_under_grad():
    """In the shapes of the test above, whose programs it shares."""
    x = MODE + 0.01 * jt.norm(MODE) / jt.norm(OTHER) * OTHER
    rounded = jt.round(x, rtol=0.05)
    assert max(rounded.ranks) == 1
    derivative = jax.grad(lambda t: jt.dot(OTHER, jt.round(t * x, rtol=0.05)))(1.0)
    assert_close(derivative, np.sum(dense(OTHER) * dense(rounded)))


@pytest.mark.parametrize("kind", ["TT", pytest.param("HT", marks=pytest.mark.slow)])
def test_a_second_derivative_of_rounding_needs_cores_of_full_rank(kind):
    x, y, weights = (sample(kind, SHAPE, seed, rank=2) for seed in range(3))

    def output(t):
        return jt.dot(weights, jt.round(x + t * y, 2))

    with pytest.raises(NotImplementedError, match="cores of full rank"):
        forward(forward(output))(0.0)
    differences = np.diff([output(0.3 + h) for h in (-1e-4, 0, 1e-4)], 2)[0] / 1e-8
    assert_close(forward(forward(output))(0.3), differences, 1e-4)


@pytest.mark.slow
def test_projector_splitting_refuses_a_change_that_its_empty_ranks_miss():
    def output(t):
        method = jt.ProjectorSplitting(3, 4)
        return jt.dot(OTHER, jt.integrate(t * jt.diag(OTHER) - A, MODE, 0.004, method).value)

    with refused():
        jax.grad(output)(0.0)
    assert_close(jax.grad(output)(9.0), (output(9.001) - output(8.999)) / 0.002, 1e-5)


def test_second_derivatives_at_a_zero_norm():
    curvature = forward(forward(lambda t: jt.variance(ONES + t * OTHER)))(0.0)
    assert_close(curvature, 2 * dense(OTHER).var())
    with pytest.raises(NotImplementedError, match="norm of a zero tensor"):
        forward(forward(lambda t: jt.norm(t * OTHER) ** 2))(0.0)


@both_modes
def test_regression_says_that_it_has_no_derivative(derivative):
    def fitted(t):
        return jt.regress(GRID[:, None], t * GRID, jt.Legendre(1), key=KEY).value(GRID[:1])

    with pytest.raises(NotImplementedError, match="regress has no derivative"):
        derivative(fitted)(1.0)


def rough(t):
    return sample("TT", (3, 3), rank=3) * t


SMALL = jt.kron_sum([laplacian(3)] * 2)
INDEX = np.random.default_rng(0).integers(0, 3, (60, 2))
FAILURES = {
    "cross": lambda t: crossed(t, pivots=rank_one_pivots()),
    "CG": lambda t: jt.solve(SMALL, rough(t), jt.CG(max_rank=3, max_steps=1)),
    "AMEn": lambda t: jt.solve(SMALL, rough(t), jt.AMEn(max_rank=1)),
    "Greedy": lambda t: jt.solve(SMALL, rough(t), jt.Greedy(max_rank=1)),
    "eigsh": lambda t: jt.eigsh(SMALL + jt.diag(rough(t)), max_rank=1),
    "Theta": lambda t: jt.integrate(
        -SMALL, jt.TT.ones((3, 3)), 0.1, jt.Theta(1, solver=jt.AMEn(max_rank=1)), source=rough(t)
    ),
    "ProjectorSplitting": lambda t: jt.integrate(-SMALL, rough(t), 1.0, jt.ProjectorSplitting(1)),
    "minimize": lambda t: jt.minimize(
        lambda x: jt.norm(x - rough(t)) ** 2, jt.TT.ones((3, 3)), max_steps=1
    ),
    "complete": lambda t: jt.complete(
        INDEX, rough(t).at_indices(INDEX), (3, 3), key=KEY, method="als", max_rank=1, rtol=1e-6
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x not in ("cross", "AMEn"))) for x in FAILURES],
)
def test_a_failure_survives_jit_of_grad(name):
    def output(t):
        value = FAILURES[name](t).value
        return value.values[0] if name == "eigsh" else jt.sum(value)

    with refused("before the tolerance|step is too large"):
        jax.jit(jax.grad(output))(1.0).block_until_ready()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda t: jt.mean(OTHER, [t - np.arange(4)] * 3), "weights of mode"),
        (lambda t: jt.sobol_indices(t * ONES).total[0], "no Sobol indices"),
        (lambda t: jt.ChebyshevTT(OTHER, [(0, 1)] * 3)(2 * t * POINT), "inside the box"),
    ],
    ids=["weights", "Sobol", "surrogate"],
)
def test_a_refusal_survives_jit_of_grad(output, message):
    with refused(message):
        jax.jit(jax.grad(output))(1.0).block_until_ready()
