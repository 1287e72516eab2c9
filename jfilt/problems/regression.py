"""Simulated curve-fitting problems from the papers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.options import Scalar, as_key, as_nonnegative, as_size
from jfilt.core.running.prediction import Estimate
from jfilt.kernels.linalg import matmul


class CurveFit(NamedTuple):
    """`data = (xs, ys)` with y = predict(truth, x) + Gaussian noise of variance `noise_var`."""

    predict: Callable[[Array, Array], Array]
    data: tuple[Array, Array]
    truth: Array
    noise_var: Scalar

    def loss(self, params: Array, datum: tuple[Array, Array]) -> Array:
        """Half the squared error on one datum. The papers' is whole: halve their temperature."""
        x, y = datum
        return (y - self.predict(params, x)) ** 2 / 2

    def batch_solution(self, regularizer: Callable[[Array], Array] | None = None) -> Estimate:
        """A reference: the minimiser of Σ loss + n·regularizer, with its standard deviations.

        It takes 12 Gauss-Newton steps over all the data, starting from the truth.
        """
        xs, ys = self.data
        penalty = regularizer or (lambda theta: 0 * theta[0])
        tangents = jax.vmap(jax.value_and_grad(self.predict), (None, 0))

        def newton(theta: Array, _: None) -> tuple[Array, Array]:
            predicted, jacobian = tangents(theta, xs)
            slope = matmul(predicted - ys, jacobian) + len(ys) * jax.grad(penalty)(theta)
            curvature = matmul(jacobian.T, jacobian) + len(ys) * jax.hessian(penalty)(theta)
            inverse = jnp.linalg.inv(curvature)
            return theta - matmul(inverse, slope), jnp.sqrt(self.noise_var * jnp.diag(inverse))

        theta, stds = lax.scan(newton, self.truth, length=12)
        return Estimate(theta, stds[-1])


def sparse_system(
    key: Array, num_data: int = 300_000, *, num_taps: int = 50, num_active: int = 8
) -> CurveFit:
    """A sparse filter seen through a sigmoid, in noise of variance 1.

    Section IV of Akyildiz, Chouzenoux, Elvira and Míguez, "A probabilistic incremental proximal
    gradient method". The input is an autoregression with coefficient 0.8, and x holds its last
    `num_taps` values, wrapping round at the start. The paper does not give its taps: here
    `num_active` of them are standard normal, and the rest are 0.

    >>> sparse_system(jax.random.key(0), 100).data[0].shape
    (100, 50)
    """
    num_data, num_taps = as_size(num_data, "num_data"), as_size(num_taps, "num_taps")
    if as_size(num_active, "num_active") > num_taps:
        raise ValueError(f"num_active must be at most num_taps = {num_taps}, got {num_active}")
    xs, ys, truth = _draw_sparse_system(as_key(key, "key"), num_data, num_taps, num_active)
    return CurveFit(_saturating, (xs, ys), truth, 1.0)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _draw_sparse_system(
    key: Array, num_data: int, num_taps: int, num_active: int
) -> tuple[Array, ...]:
    signal_key, place_key, tap_key, noise_key = jax.random.split(key, 4)
    shocks = jax.random.normal(signal_key, (num_data,))
    _, signal = lax.scan(lambda last, shock: (0.8 * last + shock,) * 2, 0 * shocks[0], shocks)
    times = jnp.arange(num_data)[:, None] + jnp.arange(1 - num_taps, 1)[None, :]
    active = jax.random.permutation(place_key, num_taps) < num_active
    truth = jnp.where(active, jax.random.normal(tap_key, (num_taps,)), 0)
    return *_observe(noise_key, _saturating, signal[times % num_data], truth, 1.0).data, truth


def sigmoid_fit(
    key: Array, num_data: int = 3000, *, num_params: int = 2, noise_var: Scalar = 0.1
) -> CurveFit:
    """y = sigmoid(θ₀ + θ₁..·x) + noise, with standard normal inputs and true parameters.

    The defaults are those of section 5.1.1 of Liu, "Particle Filtering Methods for Stochastic
    Optimization with Application to Large-Scale Empirical Risk Minimization".

    >>> sigmoid_fit(jax.random.key(0), num_params=21).data[0].shape
    (3000, 20)
    """
    num_data, num_params = as_size(num_data, "num_data"), as_size(num_params, "num_params")
    input_key, truth_key, noise_key = jax.random.split(as_key(key, "key"), 3)
    xs = jax.random.normal(input_key, (num_data, num_params - 1))
    truth = jax.random.normal(truth_key, (num_params,))
    return _observe(noise_key, _sigmoid, xs, truth, as_nonnegative(noise_var, "noise_var"))


def flat_sigmoid(key: Array, num_data: int = 100_000) -> CurveFit:
    """y = sigmoid(1.2 + 0.5 x) without noise, for x uniform on [-2.5, 2.5].

    Far from the truth, as at the source's start (-190, 0), the cost is flat to rounding. From
    Akyildiz, "Sequential and adaptive Bayesian computation for inference and optimization",
    which does not give the true parameters.
    """
    input_key, noise_key = jax.random.split(as_key(key, "key"))
    xs = jax.random.uniform(input_key, (as_size(num_data, "num_data"), 1), minval=-2.5, maxval=2.5)
    return _observe(noise_key, _sigmoid, xs, jnp.array([1.2, 0.5]), 0.0)


def highly_nonlinear(key: Array, num_data: int = 3000) -> CurveFit:
    """Equation (21) of Liu's paper (see `sigmoid_fit`), with standard normal inputs.

    The paper does not give the true parameters: here they are (2, 1, 0.5, 1.5). The model is NaN
    where its square root has no real value.
    """
    input_key, noise_key = jax.random.split(as_key(key, "key"))
    xs = jax.random.normal(input_key, (as_size(num_data, "num_data"), 4))
    return _observe(noise_key, _equation_21, xs, jnp.array([2, 1, 0.5, 1.5]), 0.1)


def _equation_21(params: Array, x: Array) -> Array:
    a, b, c, d = params
    root = jnp.sqrt(1 + (b + c**2) * d / a**2)
    return a / x[0] * (root - x[1]) + (a + x[2] * d) * jnp.exp(x[3] + jnp.sin(c))


def _saturating(params: Array, x: Array) -> Array:
    return jax.nn.sigmoid(matmul(x, params))


def _sigmoid(params: Array, x: Array) -> Array:
    return jax.nn.sigmoid(params[0] + matmul(x, params[1:]))


def _observe(
    key: Array, predict: Callable[[Array, Array], Array], xs: Array, truth: Array, var: Scalar
) -> CurveFit:
    ys = jax.vmap(predict, (None, 0))(truth, xs) + var**0.5 * jax.random.normal(key, xs.shape[:1])
    return CurveFit(predict, (xs, ys), truth, var)
