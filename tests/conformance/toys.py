"""Small problems that can be restated in other units, precisions and pytree shapes.

A toy gives an algorithm everything it may need. `option` is a number near 1 that scales a
numeric option; it and `unit` may be traced.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jfilt

STEPS, PARTICLES = 12, 200
VIEW = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, -1.0]])


@dataclasses.dataclass(frozen=True)
class Toy:
    layout: str = "vector"
    dtype: type = np.float32
    unit: float = 1.0
    option: float = 1.0
    seed: int = 0

    @property
    def key(self):
        return jax.random.key(self.seed)

    @property
    def size(self):
        return 1 if self.layout == "scalar" else 3

    def shaped(self, flat):
        """A vector in this toy's pytree layout."""
        if self.layout == "nested":
            return {"a": flat[0], "b": (flat[1:].reshape(2, 1),)}
        return flat[0] if self.layout == "scalar" else flat

    @property
    def params(self):
        return self.shaped(self.unit * np.array([1, 0, -1], self.dtype)[: self.size])

    @property
    def cov(self):
        return self.unit**2

    @property
    def noise_var(self):
        return 0.5 * self.option * self.unit**2

    @property
    def data(self):
        """Whole-numbered inputs and observations, two observations per datum."""
        rng = np.random.default_rng(0)
        xs = rng.integers(-1, 2, (STEPS, 2, 3))[..., : self.size].astype(self.dtype)
        ys = np.round(xs @ np.array([2, 1, -1])[: self.size] + 0.7 * rng.normal(size=(STEPS, 2)))
        return xs, self.unit * ys.astype(self.dtype)

    def linear(self, params, x):
        flat = ravel_pytree(params)[0]
        return jnp.sum(x.astype(flat.dtype) * flat[None, :], axis=1)

    def predict(self, params, x):
        line = self.linear(params, x)
        return line + 0.2 * self.unit * jnp.sin(line / self.unit)

    def loss(self, params, datum):
        return self._misfit(self.predict(params, datum[0]), datum[1])

    def linear_loss(self, params, datum):
        return self._misfit(self.linear(params, datum[0]), datum[1])

    def _misfit(self, predicted, y):
        residual = jnp.where(jnp.isnan(y), 0, y.astype(predicted.dtype) - predicted)
        return jnp.sum(residual**2) / (2 * self.noise_var)

    def sample_prior(self, key):
        return self.shaped(self.unit * 2 * jax.random.normal(key, (self.size,), self.dtype))

    def regularizer(self, params):
        """In the units of a squared observation."""
        return 0.05 * self.unit**2 * jnp.sum(jnp.cosh(ravel_pytree(params)[0] / self.unit))

    @property
    def linear_model(self):
        """A state that decays by 0.9 a step, seen through `VIEW`."""
        decay, view = 0.9 * np.eye(self.size), VIEW[:, : self.size]
        return jfilt.GaussianModel(
            self.params, self.cov, decay, 0.5 * self.cov, view, 4 * self.noise_var
        )

    @property
    def curved_model(self):
        return dataclasses.replace(self.linear_model, observation=self.predict)

    def first_bias(self, key):
        """A bias of the first reading, which decays as the state does."""
        return self.unit * 0.3 * jax.random.normal(key, (1,), self.dtype)

    def next_bias(self, key, bias, _):
        return 0.9 * bias + self.first_bias(key)

    def biased_model(self, bias):
        def observation(x, _):
            return self.linear(x, jnp.asarray(VIEW[:, : self.size])) + jnp.append(bias, 0 * bias)

        return dataclasses.replace(self.linear_model, observation=observation)

    def make_filter(self, params):
        """For y = x·params + a disturbance that both readings share + noise."""
        start = jnp.zeros((), self.dtype)

        def observation(shared, x):
            return self.linear(params, x) + shared

        model = jfilt.GaussianModel(start, self.cov, 0, self.cov, observation, 4 * self.noise_var)
        return jfilt.kalman_filter(model)

    def log_prior(self, params):
        return -jnp.sum((ravel_pytree(params)[0] / self.unit) ** 2) / 8

    @property
    def pair_loss(self):
        """The negative log-density of `linear_model`'s steps, with a robust observation term."""

        def loss(previous, frame, datum):
            x, y = datum
            residual = jnp.where(jnp.isnan(y), 0, y.astype(frame.dtype) - self.linear(frame, x))
            robust = jnp.sqrt(1 + residual**2 / self.noise_var) - 1
            return jnp.sum((frame - 0.9 * previous) ** 2) / self.cov + jnp.sum(robust)

        return loss

    def first_loss(self, frame):
        return jnp.sum((frame - self.params) ** 2) / (2 * self.cov)


class SeriesToy(Toy):
    """Each datum is the same short series."""

    @property
    def data(self):
        return tuple(part[np.tile([0, 1], (STEPS, 1))] for part in super().data)


class RowsToy(Toy):
    """Data (B, A, y) for least squares, in which y has no units."""

    @property
    def data(self):
        xs, ys = Toy(dtype=self.dtype).data
        return xs[::-1] / (2 * self.unit), xs / self.unit, ys
