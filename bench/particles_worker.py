"""Do a job with the particles package on each line of returns from standard input."""

import sys

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


def evidence(ys: np.ndarray, count: int, threshold: float) -> float:
    model = state_space_models.StochVol(mu=-1.0, rho=0.95, sigma=0.2)
    bootstrap = state_space_models.Bootstrap(model, ys)
    smc = particles.SMC(bootstrap, N=count, ESSrmin=threshold, collect="off")
    smc.run()
    return smc.logLt


def mean_log_posterior(ys: np.ndarray, count: int, steps: float) -> float:
    laws = {
        "mu": distributions.Normal(),
        "rho": distributions.Beta(120, 2),
        "sigma": distributions.Gamma(2, 10),
    }
    prior = distributions.StructDist(laws)
    chain = mcmc.PMMH(
        niter=int(steps),
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=ys,
        Nx=count,
        theta0=np.array([(-1.0, 0.95, 0.2)], prior.dtype),
        adaptive=False,
        rw_cov=np.diag([0.1, 0.005, 0.02]) ** 2,
    )
    chain.run()
    return chain.chain.lpost.mean()


if __name__ == "__main__":
    job = {"filter": evidence, "pmmh": mean_log_posterior}[sys.argv[1]]
    for line in sys.stdin:
        print(job(np.array(line.split(), float), int(sys.argv[2]), float(sys.argv[3])), flush=True)
