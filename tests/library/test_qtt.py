"""Quantics against dense vectors and matrices, and at sizes where only closed forms remain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_close, dense, normal, sample

import jaxtensor as jt
from jaxtensor import qtt

KEY = jax.random.key(0)
BITS, SEEDS = st.integers(1, 6), st.integers(0, 999)


def digits(numbers, bits):
    return np.asarray(numbers)[:, None] >> np.arange(bits)[::-1] & 1


@st.composite
def grids(draw):
    """A grid, and each variable's coordinates by NumPy alone."""
    rng = np.random.default_rng(draw(SEEDS))
    bits = rng.integers(1, 4, draw(st.sampled_from([2, 1, 3]))).tolist()
    lower, points = rng.normal(size=len(bits)), rng.choice(["left", "centres", "ends", "inner"])
    upper = lower + rng.uniform(0.5, 2, len(bits))
    rules = {
        "left": lambda a, b, n: np.linspace(a, b, n, endpoint=False),
        "centres": lambda a, b, n: np.linspace(a, b, 2 * n + 1)[1::2],
        "ends": np.linspace,
        "inner": lambda a, b, n: np.linspace(a, b, n + 2)[1:-1],
    }
    axes = list(map(rules[points], lower, upper, 2 ** np.array(bits)))
    grid = qtt.Grid(bits, lower, upper, interleaved=bool(rng.integers(2)), points=str(points))
    return grid, axes, rng


@given(BITS, st.integers(-70, 70), st.booleans())
def test_shifts(bits, offset, periodic):
    identity = np.eye(2**bits)
    expected = np.roll(identity, offset, axis=0) if periodic else np.eye(2**bits, k=-offset)
    assert_close(qtt.shift(bits, offset, periodic=periodic), expected)


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_differences(bits):
    one = np.eye(2**bits)
    up, around = np.eye(2**bits, k=1), np.roll(one, -1, axis=0)
    assert_close(qtt.laplacian(bits), 2 * one - up - up.T)
    assert_close(qtt.laplacian(bits, "periodic"), 2 * one - around - around.T)
    assert_close(qtt.laplacian(bits, "neumann"), np.diff(one, axis=0).T @ np.diff(one, axis=0))
    assert_close(qtt.derivative(bits), np.gradient(one, axis=0))
    assert_close(qtt.derivative(bits, "dirichlet"), (up - up.T) / 2)
    assert_close(qtt.derivative(bits, "periodic"), (around - around.T) / 2)
    assert max(qtt.laplacian(bits).ranks) <= 3


@given(BITS, SEEDS, st.booleans())
def test_toeplitz_matrices_and_fourier_transforms(bits, seed, complex_entries):
    x, y = (sample("TT", [2] * bits, seed + k, complex_entries) for k in (0, 1))
    a, b = dense(x).ravel(), dense(y).ravel()
    assert_close(qtt.toeplitz(x, y), scipy.linalg.toeplitz(a, b))
    assert_close(qtt.toeplitz(x), scipy.linalg.toeplitz(a))
    assert_close(qtt.toeplitz(x, periodic=True), scipy.linalg.circulant(a))
    assert_close(qtt.fft(x, rtol=1e-12), np.fft.fft(a).reshape(x.shape), 1e-12)
    assert_close(qtt.ifft(x, rtol=1e-12), np.fft.ifft(a).reshape(x.shape), 1e-12)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-11])
def test_the_fourier_transform_keeps_its_tolerance(rtol):
    t = np.arange(2**14) / 2**14
    signal = np.exp(300j * t**2) + abs(t - 0.3) + (t > 0.7)
    x = jt.TT.from_dense(signal.reshape((2,) * 14), rtol=1e-14)
    assert_close(qtt.fft(x, rtol), np.fft.fft(signal).reshape(x.shape), rtol)


def test_a_chirp_on_a_billion_points():
    """Under a narrow Gaussian the sum is the integral, which has a closed form."""
    grid, rate = qtt.Grid(30), 200 - 2000j
    x = grid.cross(lambda t: np.exp(-rate * (t - 0.5) ** 2), 1e-12, key=KEY).value
    k = np.arange(-300, 300)
    expected = 2**30 * np.sqrt(np.pi / rate) * np.exp(-((np.pi * k) ** 2) / rate) * (-1.0) ** k
    assert_close(qtt.fft(x, rtol=1e-10).at_indices(digits(k % 2**30, 30)), expected, 1e-9)


@pytest.mark.parametrize("source", ["constant", "sine", "cubic"])
def test_poissons_equation_on_a_million_points(source):
    """The condition number is 4e11, so the residual stalls far above the solution's error."""
    grid = qtt.Grid(20, points="inner")
    f, u = {
        "constant": (grid.polynomial([1.0]), grid.polynomial([0, 0.5, -0.5])),
        "sine": (grid.sin(3 * np.pi) * (3 * np.pi) ** 2, grid.sin(3 * np.pi)),
        "cubic": (grid.polynomial([0, 6.0]), grid.polynomial([0, 1.0, 0, -1])),
    }[source]
    found = jt.solve(grid.laplacian(), f, jt.AMEn(2e-4))
    is_extended = np.finfo(np.longdouble).eps < 1e-18
    assert jt.norm(found.value - u) < (1e-6 if is_extended else 2e-4) * jt.norm(u)


@given(grids())
def test_functions_on_grids(case):
    grid, axes, rng = case
    mesh = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    rate, coefficients = normal(rng, len(axes), True), rng.normal(size=rng.integers(1, 6))
    assert_close(grid.to_dense(grid.exp(rate)), np.exp(mesh @ rate))
    assert_close(grid.to_dense(grid.sin(rate.real, 0.3)), np.sin(mesh @ rate.real + 0.3))
    assert_close(grid.to_dense(grid.cos(rate.imag)), np.cos(mesh @ rate.imag))
    x = grid.polynomial(coefficients, -1)
    assert_close(grid.to_dense(x), np.polynomial.polynomial.polyval(mesh[..., -1], coefficients))
    assert max(x.ranks) <= len(coefficients)
    points = mesh.reshape(-1, len(axes))
    assert_close(grid.coordinates(grid.indices(points)), points)
    values = rng.normal(size=mesh.shape[:-1])
    assert_close(grid.from_dense(values).at_indices(grid.indices(points)), values.ravel())


@given(grids())
def test_operators_on_grids(case):
    grid, axes, rng = case
    values, steps = rng.normal(size=[len(x) for x in axes]), [x[1] - x[0] for x in axes]
    x = grid.from_dense(values)
    assert_close(grid.steps, steps)
    assert_close(grid.to_dense(grid.derivative(-1) @ x), np.gradient(values, steps[-1], axis=-1))
    second = [np.diff(values, 2, k, 0, 0) / h**2 for k, h in enumerate(steps)]
    assert_close(grid.to_dense(grid.laplacian() @ x), -sum(second))
    assert_close(grid.to_dense(grid.fft(x, 1e-11)), np.fft.fftn(values))
    integral = values
    for h in steps:
        integral = (
            np.trapezoid(integral, dx=h, axis=0) if grid.points == "ends" else h * sum(integral)
        )
    assert_close(grid.integrate(x), integral)


def test_the_order_of_interleaved_digits():
    grid = qtt.Grid([3, 2], 0, [8, 4], interleaved=True)
    assert grid.indices([[6, 1]]).tolist() == [[1, 0, 1, 1, 0]]


def test_steep_and_fine_functions_keep_their_digits():
    grid = qtt.Grid(50, points="centres")
    assert_close(grid.integrate(grid.exp(-1e6)), 1e-6, 1e-12)
    assert_close(grid.integrate(grid.sin(1e4 * np.pi) ** 2), 0.5, 1e-11)
    with jax.enable_x64(False):
        grid = qtt.Grid(40, points="ends")
        found = grid.integrate(grid.polynomial([0, 0, 3]))
        assert found.dtype == np.float32
        assert_close(found, 1.0, 1e-5)
        grid, index = qtt.Grid(30, 0.1, 0.7), digits([12345, 2**29 + 7], 30)
        points = 0.1 + 0.6 * np.array([12345, 2**29 + 7]) / 2**30
        assert_close(grid.sin(1e6).at_indices(index), np.sin(1e6 * points), 1e-5)
        assert grid.indices(np.float32([0.1, 0.7])).sum(axis=1).min() < 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qtt.Grid(3, 1, 0), "lower below upper"),
        (lambda: qtt.Grid([3, 3], [0, 0, 0]), "one for each variable"),
        (lambda: qtt.Grid(2.5), "bits must be an integer"),
        (lambda: qtt.Grid([3, 3]).exp(1.0), "each of 2 variables"),
        (lambda: qtt.Grid(3).exp(1e3), "overflows"),
        (lambda: qtt.Grid(3).indices([1.5]), "outside"),
        (lambda: qtt.Grid(3).integrate(jt.TT.ones([2] * 4)), "has 3 digits"),
        (lambda: qtt.Grid([3, 2]).along(qtt.shift(3), 1), "has 2 modes"),
        (lambda: qtt.fft(jt.TT.ones([4, 2])), "modes of size 2"),
        (lambda: qtt.laplacian(3, "open"), "boundary must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def transformed_outputs(t):
    grid = qtt.Grid([2, 1], 0.0, jnp.array([1 + t, 2.0]), interleaved=True, points="ends")
    x = grid.exp([t, 1.0]) + grid.sin([1.0, t], t) * grid.polynomial(jnp.array([t, 1.0]))
    image = grid.laplacian() @ x + grid.derivative() @ x + qtt.toeplitz(x, periodic=True) @ x
    return jnp.hstack([grid.to_dense(image).ravel(), grid.integrate(x), spectrum(x)])


def spectrum(x):
    return abs(qtt.fft(x, 1e-10, max_rank=2).to_dense().ravel()) ** 2


@pytest.mark.extended
def test_quantics_under_jit_vmap_and_grad():
    weights, h = np.random.default_rng(0).normal(size=17), 1e-5

    def total(t):
        return transformed_outputs(t) @ weights

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.array([0.3, 0.5]))
    assert_close(values[0], total(0.3), 1e-8)
    assert_close(derivatives[0], (total(0.3 + h) - total(0.3 - h)) / (2 * h), 1e-6)
