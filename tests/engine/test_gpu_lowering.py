"""What can be shown without a GPU: each kernel that a verb runs lowers for CUDA, and never calls back to the host."""

import pytest
from support import MODELS, ROOT, assert_plain_cuda, slow_unless, words

import jaxepi

POLICIES = {
    "predator_prey": {"kappa": (10, 20)},
    "asymptomatic": {"lockdown": (0.13, 0.3)},
    "feedback": {"gamma": (0.5, 2)},
}
CYCLING = {"predator_prey": {"beta": 29, "saturation": 1}, "asymptomatic": {"eta": 3.9}}


@pytest.mark.parametrize("model", slow_unless(lambda model: model not in CYCLING, MODELS))
def test_every_verbs_kernels_lower_for_cuda_without_any_custom_call(model, programs):
    policy = POLICIES.get(model, {"lockdown": (0, 0.9)})
    jaxepi.stability(model, points={name: [low] for name, (low, _) in policy.items()})
    path = jaxepi.simulate(model)
    jaxepi.welfare(model, objective="discounted", wrt=list(policy))
    jaxepi.tune(model, objective="discounted", policy=policy, scan=5, diagram=False)
    jaxepi.bifurcations(model, along={name: (0, 0.9 if name == "lockdown" else 30) for name in policy}, diagram=False)
    jaxepi.cycles(model, fix=CYCLING.get(model))
    state = path.states.split()[0]
    jaxepi.fit(model, data={"time": path.time[1:4], state: path[state][1:4]}, estimate=policy, diagram=False)
    assert len(programs) >= 9 and "ScoringRound" in {type(kernel).__name__ for kernel in programs}
    assert_plain_cuda(programs)


def test_so_do_those_that_find_a_cycle(programs):
    assert words(jaxepi.cycles("predator_prey", fix=CYCLING["predator_prey"]).status) == "ok"
    assert_plain_cuda(programs)


def test_so_do_the_search_and_the_spectra_of_a_users_model(programs):
    jaxepi.stability(f"{ROOT}/examples/seirs.py:model", vary={"beta": "1.5:6:300"})
    assert {"FindRoot", "SpectrumAtRoot"} <= {type(kernel).__name__ for kernel in programs}
    assert_plain_cuda(programs)
