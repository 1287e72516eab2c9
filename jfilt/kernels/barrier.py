"""Bounds as a log barrier."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfilt.kernels.linalg import epsilon, nonzero


class Box(NamedTuple):
    """Bounds on each frame's entries, as (sign, bound) with sign · (x - bound) > 0.

    With no sides it costs nothing. A bound may be infinite.
    """

    sides: tuple[tuple[int, Array], ...] = ()

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Box":
        return cls(((1, lower), (-1, upper)))

    def slacks(self, frames: Array) -> list[tuple[int, Array, Array]]:
        """For each side: its sign, where it is finite, and the distances (1 where it is not)."""
        found = []
        for sign, bound in self.sides:
            finite = jnp.isfinite(bound)[None, :]
            found.append((sign, finite, jnp.where(finite, sign * (frames - bound[None, :]), 1)))
        return found

    def inside(self, frame: Array) -> Array:
        """The frame, with entries on or beyond a bound moved a little way in."""
        if not self.sides:
            return frame
        (_, lower), (_, upper) = self.sides
        for sign, bound in self.sides:
            finite = jnp.where(jnp.isfinite(bound), bound, 0)
            margin = jnp.minimum(upper - lower, nonzero(jnp.abs(frame) + jnp.abs(finite))) / 100
            frame = jnp.where(sign * (frame - bound) > 0, frame, finite + sign * margin)
        return frame

    def weights(self, terms: Array) -> tuple[Array, Array]:
        """The barrier's first and last weights, small against a log-density and `terms`."""
        scale = jnp.minimum(1, nonzero(jnp.mean(jnp.abs(terms)))) * float(bool(self.sides))
        return scale / 10, scale * epsilon(terms) ** 0.75

    def barrier(self, frames: Array, free: Array) -> Array:
        total = jnp.zeros((), frames.dtype)
        for _, _, slack in self.slacks(frames):
            total -= jnp.sum(jnp.log(jnp.where(free[:, None], slack, 1)))
        return total

    def model(
        self, frames: Array, weight: Array, gradient: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """The weighted barrier's gradient, and the curvature to step by, given the loss's own.

        The true curvature, weight / slack², is valid only very near the point, and makes Newton
        creep once the weight changes. Multiplier / slack equals it at the solution, and gets
        there at once. Each multiplier is that of the entry's own one-dimensional problem.
        """
        sides = self.slacks(frames)
        pulls = [jnp.where(finite, -sign * weight / slack, 0) for sign, finite, slack in sides]
        stiffness = jnp.zeros_like(frames)
        for (sign, finite, slack), other in zip(sides, pulls[::-1], strict=True):
            push = sign * (gradient + other) - curvature * slack
            root = jnp.hypot(push, 2 * jnp.sqrt(curvature * weight))
            multiplier = jnp.where(
                push > 0, (push + root) / 2, 2 * curvature * weight / nonzero(root - push)
            )
            stiffness += jnp.where(finite, multiplier / slack, 0)
        return sum(pulls, jnp.zeros_like(frames)), stiffness

    def longest(self, frames: Array, step: Array) -> Array:
        """The share of the step, at most all, that stops just short of the bounds."""
        length = jnp.ones((), frames.dtype)
        for sign, finite, slack in self.slacks(frames):
            nearing = finite & (sign * step < 0)
            length = jnp.minimum(
                length, jnp.min(jnp.where(nearing, 0.995 * slack / jnp.abs(step), 1))
            )
        return length
