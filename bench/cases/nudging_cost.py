"""What nudging adds to a bootstrap step, on Lorenz 63 with 1,000 particles."""

import jax

import jfilt
from bench.harness import measure, table, verdict

STEPS, COUNT = 500, 1_000


def main() -> None:
    model, key = jfilt.problems.lorenz63(), jax.random.key(0)
    ys, nudge = jfilt.simulate(model, key, STEPS)[1], jfilt.gradient_nudge(0.75)
    algos = {
        "bootstrap": jfilt.bootstrap_filter(model, num_particles=COUNT),
        "nudged": jfilt.nudged_filter(model, nudge, num_particles=COUNT),
        "nudged, independent": jfilt.nudged_filter(
            model, nudge, num_particles=COUNT, selection="independent"
        ),
    }
    results = measure({n: lambda a=a: jfilt.run(a, a.init(key), ys) for n, a in algos.items()})
    ratios = {name: r.seconds / results["bootstrap"].seconds for name, r in results.items()}
    rows = [[name, 1e6 * r.seconds / STEPS, ratios[name]] for name, r in results.items()]
    table("Lorenz 63, N = 1,000", ["", "µs per step", "ratio"], rows)
    verdict(f"nudging adds {max(ratios.values()) - 1:.0%}, target 20%", max(ratios.values()) < 1.2)
