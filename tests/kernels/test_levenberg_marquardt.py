"""The solver on its own, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jfilt.kernels.jacobi import jacobi_axes
from jfilt.kernels.levenberg_marquardt import Local, Region, minimize
from tests.helpers import close


def valley(p):
    return jnp.array([1e3 * (p[1] - p[0] ** 2), 1 - p[0], p[2] - p[0]])


@jax.jit
def solve(start, lower, upper):
    def expand(p):
        residuals, slopes = valley(p), jax.jacfwd(valley)(p)
        cost = residuals @ residuals / 2
        return Local(cost, residuals @ slopes, slopes.T, 1e-15 * cost)

    return minimize(expand, start, Region(lower, upper, jnp.zeros(3)), 1e-24, 1000)


@pytest.mark.usefixtures("x64")
def test_a_narrow_curved_valley_in_random_boxes():
    rng = np.random.default_rng(0)
    for _ in range(10):
        lower, upper = rng.uniform(-2, 0, 3), rng.uniform(0.2, 2, 3)
        found = solve(rng.uniform(lower, upper), lower, upper)
        point = np.asarray(found.best.point)
        assert found.done
        assert ((lower <= point) & (point <= upper)).all()
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        polished = optimize.least_squares(valley, point, "3-point", (lower, upper), **tight)
        close(point, polished.x, 1e-6)


@pytest.mark.usefixtures("x64")
def test_a_start_with_no_finite_cost_ends_at_once():
    found = solve(np.array([1e200, 0, 0]), np.full(3, -np.inf), np.full(3, np.inf))
    assert (found.evaluations, found.best.local.cost) == (1, np.inf)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_rotations_find_the_singular_axes(size):
    roots = np.random.default_rng(0).normal(size=(50, size, size)) / size
    roots[:10, -1], roots[10:20, 0] = roots[:10, 0], 0
    roots[20:30] *= np.logspace(0, -12, size)
    axes, values = map(np.asarray, jax.vmap(jacobi_axes)(roots))
    close(np.sort(values)[:, ::-1], np.linalg.svd(roots)[1], 1e-14)
    close(axes * values[:, None] ** 2 @ axes.swapaxes(1, 2), roots @ roots.swapaxes(1, 2), 1e-14)
    close(axes @ axes.swapaxes(1, 2), np.broadcast_to(np.eye(size), axes.shape), 1e-14)
