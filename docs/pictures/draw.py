"""Draw the manual's pictures, beside this file: `python docs/pictures/draw.py`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jfilt
from jfilt import plot

BLUE, RED = "#1565c0", "#d9480f"
TRUTH = {"size": 2.0, "decay": 0.5, "frequency": 3.0, "level": 1.0}


def ringing(p, t):
    return p["level"] + p["size"] * jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t)


def fit_ringing(count):
    """The last state of one pass, and the estimate and std after each datum."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 3, count)
    ys = ringing(TRUTH, times) + 0.5 * rng.normal(size=count)
    algo = jfilt.ekf_ipm(ringing, noise_var=0.5**2, iterations=3)
    start = algo.init({"size": 1.5, "decay": 0.8, "frequency": 2.5, "level": 0.5}, cov=0.5**2)
    return jfilt.run(algo, start, (times, ys), record=lambda s: (s.estimate, s.std))


def readme():
    _, trace = fit_ringing(1000)
    fig, axes = plt.subplot_mosaic(
        "ab;ac", figsize=(10, 3.6), width_ratios=[2, 3], layout="constrained"
    )
    seen = np.arange(1, 1001)
    plot.band(*trace, times=seen, entry="frequency", truth=TRUTH, color=BLUE, ax=axes["a"])
    axes["a"].set(xscale="log", xlim=(1, 1000), xlabel="data seen")
    axes["a"].set_title("One pass, no learning rate, error bars")
    axes["a"].legend(loc="lower right")

    xs, ys = jfilt.simulate(jfilt.problems.lorenz63(), jax.random.key(0), 400)
    wrong = jfilt.problems.lorenz63(b=8 / 3 + 0.75)
    bootstrap = jfilt.bootstrap_filter(wrong, num_particles=100)
    nudged = jfilt.nudged_filter(wrong, jfilt.gradient_nudge(0.75), num_particles=100)
    for ax, algo, color, title in [
        (axes["b"], bootstrap, RED, "With a wrong model, a particle filter loses Lorenz 63"),
        (axes["c"], nudged, BLUE, "The nudged filter holds it"),
    ]:
        start = algo.init(jax.random.key(1))
        _, path = jfilt.run(algo, start, ys, record=lambda s: (s.estimate, s.std))
        plot.band(*path, entry=1, truth=xs, color=color, ax=ax)
        ax.set(title=title, ylabel="hidden x₂", xlim=(0, 400), ylim=(-28, 28))
        ax.get_legend().remove()
    axes["b"].set(xlabel="", xticklabels=[])
    return fig


def co2(p, t):
    season = p["swing"] * jnp.sin(2 * jnp.pi * p["cycles"] * t + p["phase"])
    return p["base"] + p["excess"] * jnp.exp(p["rate"] * t) + season


@jax.enable_x64()
def one_pass():
    years, ppm = jfilt.problems.mauna_loa()
    data = years - 1958, ppm
    guess = {"base": 280.0, "excess": 30.0, "rate": 0.02, "swing": 2.0, "cycles": 1.0, "phase": 0.0}
    cov = {"base": 100.0, "excess": 100.0, "rate": 0.02, "swing": 2.0, "cycles": 0.1, "phase": 1.0}
    cov = {name: std**2 for name, std in cov.items()}
    ours, extended = jfilt.online_fit(co2), jfilt.ekf_ipm(co2, noise_var=1.0)
    fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for algo, start, name, color in [
        (extended, extended.init(guess, cov), "ekf_ipm", RED),
        (ours, ours.init(guess, (0.0, 0.0)), "online_fit", BLUE),
    ]:
        options = {"record": lambda s: (s.estimate, s.std), "every": 4, "verify": False}
        end, path = jfilt.run(algo, start, data, **options)
        percent = (100 * part["rate"] for part in path)
        plot.band(*percent, times=years[3::4], label=name, color=color, ax=right)
    counts = np.linspace(0, len(ppm), 12).astype(int)[3:]
    so_far = (np.where(np.arange(len(ppm)) < count, ppm, np.nan) for count in counts)
    batch = [100 * jfilt.fit(co2, guess, (data[0], ys)).estimate["rate"] for ys in so_far]
    right.plot(years[counts - 1], batch, "ko", markersize=4, label="batch fit of the weeks so far")
    right.set(xlim=(1966, 2003), ylim=(0, 9), xlabel="year", ylabel="growth rate, % a year")
    right.set_title("One pass gives the batch answer, at every week")
    right.legend(loc="upper right")
    left.plot(years, ppm, ".", color="0.6", markersize=2, label="measured")
    left.plot(years, co2(end.estimate, data[0]), color=BLUE, linewidth=0.7, label="online_fit")
    left.set(xlabel="year", ylabel="CO₂, ppm", title="Mauna Loa, read once and in order")
    left.legend(markerscale=4)
    return fig


def gallery():
    state, trace = fit_ringing(40)
    fig, grid = plt.subplots(2, 3, figsize=(11, 6.2), layout="constrained")
    names = ["band", "parameters", "covariance", "cloud", "ess", "revisions"]
    axes = dict(zip(names, grid.flat, strict=True))
    plot.band(*trace, entry="size", truth=TRUTH, ax=axes["band"])
    plot.parameters(state, truth=TRUTH, ax=axes["parameters"])
    plot.covariance(state, correlation=True, ax=axes["covariance"])

    problem = jfilt.problems.four_minima(jax.random.key(0))
    algo = jfilt.psmco(problem.loss, num_samplers=16, num_particles=50, jitter_var=0.5)
    found, _ = jfilt.run(algo, algo.init(jax.random.key(1), problem.sample_prior), problem.data)

    def cost(params):
        return jnp.mean(jax.vmap(problem.loss, (None, 0))(params, problem.data))

    plot.cloud(found, cost, limits=[(-8, 8), (-8, 8)], ax=axes["cloud"])
    axes["cloud"].set(xlabel="θ₀", ylabel="θ₁")
    axes["cloud"].legend(loc="center")

    years, flow = jfilt.problems.nile()
    level = jfilt.GaussianModel(1000, 1e6, 1, 1469, 1, 15099)
    algo = jfilt.bootstrap_filter(level, num_particles=1000)
    _, sizes = jfilt.run(algo, algo.init(jax.random.key(0)), flow, record=lambda s: s.ess)
    plot.ess(sizes, num_particles=1000, times=years, ax=axes["ess"]).set_xlabel("year")

    algo = jfilt.fixed_lag_smoother(level, lag=12)
    _, moves = jfilt.run(algo, algo.init(), flow, record=lambda s: s.revisions)
    plot.revisions(moves, ax=axes["revisions"])
    for name, ax in axes.items():
        ax.set_title(name)
    return fig


def save(fig, name):
    """With a palette, to keep the file small."""
    path = Path(__file__).with_name(name)
    fig.savefig(path, dpi=130)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    plt.rc("axes.spines", top=False, right=False)
    plt.rc("axes", titlelocation="left", titleweight="bold", titlesize=11)
    save(one_pass(), "one-pass.png")
    save(readme(), "readme.png")
    save(gallery(), "gallery.png")
