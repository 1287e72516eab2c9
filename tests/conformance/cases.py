"""Every algorithm, one line each."""

import dataclasses
from collections.abc import Callable

import optax

import jfilt
from tests.conformance import papers
from tests.conformance.toys import Toy


@dataclasses.dataclass(frozen=True)
class Case:
    """`make(toy)` builds the algorithm; `paper(toy)` is what its recursion should give."""

    name: str
    make: Callable
    paper: Callable
    start: Callable
    offers: tuple
    toy: type = Toy
    takes_loss: bool = False


def gaussian(name, make, paper):
    offers = ("estimate", "std", "cov", "log_evidence")
    return Case(name, make, paper, lambda algo, t: algo.init(t.params, t.cov), offers)


def point(name, make, paper):
    start = lambda algo, t: algo.init(t.params)  # noqa: E731
    return Case(name, make, paper, start, ("estimate",), takes_loss=True)


def _pipg(t, **options):
    return jfilt.pipg(t.predict, t.regularizer, noise_var=t.noise_var, **options)


CASES = [
    gaussian("kf_ipm", lambda t: jfilt.kf_ipm(noise_var=t.noise_var), papers.kf),
    gaussian("ekf_ipm", lambda t: jfilt.ekf_ipm(t.predict, noise_var=t.noise_var), papers.ekf),
    gaussian("ukf_ipm", lambda t: jfilt.ukf_ipm(t.predict, noise_var=t.noise_var), papers.ukf),
    gaussian("pipg", lambda t: _pipg(t, regularize_every=1), papers.implicit_pipg),
    gaussian("pipg-explicit", lambda t: _pipg(t, scheme="explicit"), papers.explicit_pipg),
    point("ipm", lambda t: jfilt.ipm(t.loss, step_size=t.cov), papers.ipm),
    point("from_optax", lambda t: jfilt.from_optax(optax.sgd(0.1 * t.cov), t.loss), papers.sgd),
]
