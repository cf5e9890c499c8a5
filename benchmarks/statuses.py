"""The share of each status over a wide sample, for every built-in model and verb, as a table for the manual."""

import numpy as np
from harness import begin

import jaxepi

SAMPLES = 256
BOXES = {
    "predator_prey": {"beta": (2, 32), "kappa": (5, 20), "saturation": (0, 2), "init_i": (0.005, 0.1)},
    "altruism": {"lockdown": (0, 0.95), "R0": (0.5, 6), "alpha": (0, 0.95), "epsilon": (0.3, 3), "init_x": (1e-4, 0.5)},
    "altruism_growth": {
        "lockdown": (0, 0.9),
        "R0": (0.5, 6),
        "alpha": (0, 0.9),
        "epsilon": (0.3, 3),
        "init_k": (0.5, 100),
    },
    "asymptomatic": {"lockdown": (0, 0.2), "eta": (1, 8)},
    "feedback": {"gamma": (0, 6), "tau": (0, 0.6), "b": (0.1, 0.4), "floor": (0, 0.1), "init_k": (0.05, 2)},
}
POLICIES = {"predator_prey": "kappa", "feedback": "gamma"}


def requests(model):
    """`tune` and `bifurcations` range over the model's policy, and sample the rest of the box."""
    box, policy = BOXES[model], POLICIES.get(model, "lockdown")
    others = {name: bounds for name, bounds in box.items() if name != policy}
    discounted = next(name for name, each in jaxepi.get_model(model).objectives.items() if each.discount)
    whole = {"sample": box, "samples": SAMPLES}
    yield "stability", whole
    yield "simulate", whole
    yield "welfare", whole | {"objective": discounted}
    yield "tune", {"sample": others, "samples": SAMPLES // 8, "policy": {policy: box[policy]}, "objective": discounted}
    yield "bifurcations", {"sample": others, "samples": SAMPLES, "along": {policy: box[policy]}}
    yield "cycles", whole


def shares(result):
    statuses, counts = np.unique(jaxepi.words(result.status), return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return ", ".join(f"{100 * counts[k] / counts.sum():.3g} {statuses[k]}" for k in order)


def main():
    begin("Statuses, in per cent")
    for model in BOXES:
        row = [shares(getattr(jaxepi, verb)(model, **options, keep=["status"])) for verb, options in requests(model)]
        print(f"| `{model}` | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
