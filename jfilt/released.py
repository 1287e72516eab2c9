"""Module paths of released versions. A pickle names each class by the module that held it."""

import importlib
import sys

from jfilt.core import models
from jfilt.core.models.state_space import StateSpaceModel

_MOVED = {
    "core.belief": "core.states.belief",
    "core.cloud": "core.states.cloud",
    "core.gaussian_model": "core.models.gaussian",
    "core.health": "core.states.health",
    "core.inputs": "core.arguments.inputs",
    "core.likelihoods": "core.models.likelihoods",
    "core.prediction": "core.running.prediction",
    "core.state": "core.states.state",
    "core.status": "core.states.status",
    "core.algorithm": "core.running.algorithm",
    "inference.fitting": "fitting",
    "inference.fitting.result": "fitting.passes.result",
    "optimizers.penalty": "optimizers.gaussian.regularizer_steps",
    "optimizers.samplers": "optimizers.particle.samplers",
    "optimizers.states": "optimizers.gaussian.states",
    "streaming.backlog": "streaming.gaussian.backlog",
    "streaming.chain": "streaming.gaussian.window_cost",
    "streaming.online": "streaming.gaussian.newton_step",
}


def keep_released_paths() -> None:
    for released, today in _MOVED.items():
        sys.modules[f"jfilt.{released}"] = importlib.import_module(f"jfilt.{today}")
    vars(models)["StateSpaceModel"] = StateSpaceModel  # that module's path is now a package's
