"""`fit`, in float64 and with defaults, against NIST's certified values from both starts."""

import warnings
from collections.abc import Iterator

import jax

import jfilt
from bench import nist
from bench.harness import table, verdict


def rows() -> Iterator[tuple]:
    for name, model in nist.MODELS.items():
        problem = nist.load(name)
        for index, start in enumerate(problem.starts, 1):
            with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
                found = jfilt.fit(model, start, problem.data)
                digits = (
                    nist.digits(found.estimate, problem.estimate),
                    nist.digits(found.std, problem.std),
                )
            yield (
                f"{name} {index}",
                *digits,
                int(found.passes),
                jfilt.Status(int(found.status)).name,
            )


def main() -> None:
    results = list(rows())
    table("NIST", ["", "digits of estimate", "of std", "passes", "status"], results)
    for what, met in [
        ("parameters to 6 digits", sum(row[1] >= 6 for row in results)),
        ("standard deviations to 4 as well", sum(row[1] >= 6 and row[2] >= 4 for row in results)),
    ]:
        verdict(f"{what} on {met} of {len(results)}, target 52", met >= 52)
