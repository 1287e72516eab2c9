"""Do a job with the particles package on each line of returns from standard input."""

import sys

import numpy as np
import particles
from particles import distributions, mcmc, smc_samplers, state_space_models


def evidence(ys: np.ndarray, count: int, threshold: float) -> float:
    model = state_space_models.StochVol(mu=-1.0, rho=0.95, sigma=0.2)
    bootstrap = state_space_models.Bootstrap(model, ys)
    smc = particles.SMC(bootstrap, N=count, ESSrmin=threshold, collect="off")
    smc.run()
    return smc.logLt


def _prior() -> distributions.StructDist:
    laws = {
        "mu": distributions.Normal(),
        "rho": distributions.Beta(120, 2),
        "sigma": distributions.Gamma(2, 10),
    }
    return distributions.StructDist(laws)


def smc2_evidence(ys: np.ndarray, count: int, moves: float) -> float:
    options = {"init_Nx": 100, "wastefree": False, "len_chain": int(moves) + 1}
    model = smc_samplers.SMC2(state_space_models.StochVol, _prior(), ys, **options)
    np.random.seed(0)  # noqa: NPY002 (the package draws from the global state)
    smc = particles.SMC(model, N=count, collect="off")
    smc.run()
    return smc.logLt


def mean_log_posterior(ys: np.ndarray, count: int, steps: float) -> float:
    prior = _prior()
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
    job = {"filter": evidence, "pmmh": mean_log_posterior, "smc2": smc2_evidence}[sys.argv[1]]
    for line in sys.stdin:
        print(job(np.array(line.split(), float), int(sys.argv[2]), float(sys.argv[3])), flush=True)
