"""Filter each line of returns on standard input with the particles package; print its evidence."""

import sys

import numpy as np
import particles
from particles import state_space_models

if __name__ == "__main__":
    count, threshold = int(sys.argv[1]), float(sys.argv[2])
    model = state_space_models.StochVol(mu=-1.0, rho=0.95, sigma=0.2)
    for line in sys.stdin:
        bootstrap = state_space_models.Bootstrap(model, np.array(line.split(), float))
        smc = particles.SMC(bootstrap, N=count, ESSrmin=threshold, collect="off")
        smc.run()
        print(smc.logLt, flush=True)
