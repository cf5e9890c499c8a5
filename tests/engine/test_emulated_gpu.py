"""Every verb on emulated GPUs: the CPU's results, in few calls that move few bytes, by kernels that lower for CUDA."""

import re
import tracemalloc
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, assert_plain_cuda, close, close_with_gaps, logistic, lowered_for_cuda
from systems import DAYS, FLU, IN_BED, SIR, TANK, N

import jaxepi
from jaxepi.engine import compilation, hardware
from jaxepi.engine.cells import join, put, rows
from jaxepi.engine.gpu import EmulatedGpu
from jaxepi.engine.job import Job
from jaxepi.engine.programs import Tiled
from jaxepi.engine.resident import Resident, Slab
from jaxepi.verbs import study_of


class Call(NamedTuple):
    gpu: int
    program: Tiled
    arguments: tuple

    @property
    def kernel(self):
        return type(self.program.kernel).__name__


class Traffic:
    def __init__(self):
        self.calls, self.moved = [], []

    def count(self, tree):
        self.moved.append(sum(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray)))
        return tree


@pytest.fixture
def emulate(monkeypatch):
    execute, download = EmulatedGpu.execute, EmulatedGpu.download
    # What is lowered for CUDA is then the very trace that ran.
    monkeypatch.setattr(compilation, "trace", cache(compilation.trace))

    def start(gpus):
        def executing(device, program, arguments):
            if isinstance(program, Tiled):
                traffic.calls.append(Call(device.number, program, arguments))
            return execute(device, program, traffic.count(arguments))

        traffic = Traffic()
        monkeypatch.setenv(hardware.EMULATION, str(gpus))
        monkeypatch.setattr(EmulatedGpu, "execute", executing)
        monkeypatch.setattr(EmulatedGpu, "download", lambda *call: traffic.count(download(*call)))
        return traffic

    return start


# Each with the most calls and kilobytes that one GPU may take. The grids are so small that all calls have one size.
LIFTED = {"lockdown": {0: 0.1, 3: 0.95, 9: 0}}
REQUESTS = {
    "stability": ("altruism", {"vary": {"lockdown": "0:1.1:32", "R0": "1:4:32"}, "keep": ["regime"]}, 6, 80),
    "simulate": (
        "altruism",
        {"vary": {"R0": "1.1:4:8", "switch_1": "0:12:8"}, "schedule": LIFTED, "until": 40},
        16,
        360,
    ),
    "welfare": ("altruism", {"vary": {"lockdown": "0:0.9:64"}, "wrt": ["lockdown"]}, 1, 16),
    "tune": ("altruism", {"vary": {"alpha": "0.1:0.9:8"}, "policy": {"lockdown": (0, 1)}, "scan": 8}, 8, 120),
    "bifurcations": ("altruism", {"vary": {"R0": "1.5:4:8"}, "along": {"lockdown": (0, 1)}}, 5, 80),
    "cycles": ("predator_prey", {"vary": {"beta": "29:29.2:8"}, "fix": {"saturation": 1}}, 12, 100),
    "fit": (
        FLU,
        {"vary": {"gamma": "0.4:0.5:8"}, "data": {"time": DAYS, "I": IN_BED}, "estimate": {"beta": (0.1, 5)}},
        5,
        240,
    ),
    "simulate with a jump": ("feedback", {"vary": {"gamma": "0:3:16"}, "until": 20, "keep": ["c_final"]}, 5, 100),
}


@pytest.mark.parametrize("case", REQUESTS)
def test_every_verb_gives_the_cpus_results_on_one_gpu_and_on_eight(case, emulate):
    verb, (model, request, most_calls, kilobytes) = case.split()[0], REQUESTS[case]
    expected, traffic = getattr(jaxepi, verb)(model, **request), emulate(1)
    alone = getattr(jaxepi, verb)(model, **request)
    assert alone.device == "gpu: 1 x A100 (emulated)" and (expected.status == 1).mean() > 0.7
    xr.testing.assert_allclose(alone, expected, rtol=1e-7, atol=1e-8)
    assert len(traffic.calls) <= most_calls and sum(traffic.moved) <= 1000 * kilobytes
    assert_plain_cuda({call.kernel: (call.program, call.arguments) for call in traffic.calls})
    traffic = emulate(8)
    shared = getattr(jaxepi, verb)(model, **request, chunk=alone.status.size // 8)
    assert shared.device == "gpu: 8 x A100 (emulated)" and {call.gpu for call in traffic.calls} == set(range(8))
    xr.testing.assert_allclose(shared, expected, rtol=1e-7, atol=1e-8)


def test_several_policies_under_uncertainty_loop_on_the_device_too(emulate):
    request = {"policy": {"gamma": (0, 4), "tau": (0, 0.9)}, "objective": "deaths", "uncertain": {"b": (0.2, 0.3)}}
    request |= {"vary": {"v": [2, 3]}, "draws": 4, "tail": 0.5}
    expected, traffic = jaxepi.tune("feedback", **request), emulate(1)
    xr.testing.assert_allclose(jaxepi.tune("feedback", **request), expected, rtol=1e-7, atol=1e-8)
    close(expected.tau, 1 - 0.33, 1e-6)
    assert "StepSearch" not in {call.kernel for call in traffic.calls}


def test_a_model_without_closed_forms_sends_only_cells_near_a_change_to_the_host(emulate):
    request = {"vary": {"R0": "0.5:4:160", "gamma": "0.05:0.5:100"}}
    expected, traffic = jaxepi.stability(SIR, **request), emulate(1)
    d = jaxepi.stability(SIR, **request)
    xr.testing.assert_allclose(d, expected, rtol=1e-9, atol=1e-15)
    close_with_gaps(d.S.sel(equilibrium="endemic"), (N / d.R0).where(d.R0 > 1).broadcast_like(d.status))
    after = traffic.calls[[call.kernel for call in traffic.calls].index("FusedStability") :]
    on_host = [int(call.arguments.real_cells) for call in after if call.kernel in ("FindRoot", "SpectrumAtRoot")]
    assert 0 < max(on_host) < 0.25 * d.status.size
    assert_plain_cuda({"fused": (after[0].program, after[0].arguments)})


def test_only_the_axes_go_up_and_only_what_is_kept_comes_back(emulate):
    traffic = emulate(1)
    d = jaxepi.stability("altruism", vary={"lockdown": "0:0.5:512", "R0": "2.1:4:512"}, keep=["regime"])
    assert len(traffic.calls) == 2 and sum(traffic.moved) < 2.2 * d.status.size


def test_stragglers_are_counted_among_real_cells_and_padding_is_under_half(emulate):
    # The last cell, which spare lanes repeat, is the slowest.
    traffic, rates = emulate(1), np.append(np.full(2200, 6.0), np.full(100, 2000.0))
    d = jaxepi.simulate("altruism", points={"r": rates}, until=3, keep=["x_final"])
    close(d.x_final, logistic(3, 1 / 3, r=rates), 1e-7)
    rounds = [call for call in traffic.calls if call.kernel == "Integrate"]
    assert [(int(call.arguments.real_cells), call.program.size) for call in rounds][:2] == [(2300, 4096), (100, 128)]
    assert sum(traffic.moved) < 100 * len(rates)
    with jax.enable_x64(True):
        text = lowered_for_cuda(rounds[0].program, rounds[0].arguments)
    assert len(re.findall("stablehlo.while", text)) == 2, "a loop of known length within the one that synchronises"


@pytest.mark.parametrize(
    ("verb", "model", "side", "options"),
    [
        ("stability", "asymptomatic", 2800, {"keep": ["regime"]}),
        ("simulate", "altruism", 700, {"keep": ["x_final"]}),
        ("simulate", "altruism_growth", 128, {"keep": ["c_final"]}),
        ("tune", "altruism", 128, {"policy": {"R0": (1, 2)}}),
        ("bifurcations", "asymptomatic", 256, {"along": {"eta": (1, 8)}}),
        ("cycles", "asymptomatic", 64, {}),
    ],
)
def test_a_grid_that_could_fill_eight_gpus_is_shared_among_them(verb, model, side, options, emulate):
    emulate(8)
    vary = dict.fromkeys(["lockdown", "tfp"], f"0.1:0.5:{side}")
    study, handles = study_of(verb, model, {"vary": vary, **options}), hardware.select("gpu")
    for has_overhead in (False, True):
        assert len(Job(study.analysis, study.grid, {}).chunks(len(handles), handles[0].scale, has_overhead)) >= 16


def test_a_chunk_of_a_billion_cell_map_takes_little_of_the_hosts_memory(emulate):
    emulate(1)
    vary = dict.fromkeys(["lockdown", "R0", "r"], "0.001:1.1:1000")
    study = study_of("stability", "altruism", {"vary": vary, "keep": ["regime"]})
    job, handles = Job(study.analysis, study.grid, {}), hardware.select("gpu")
    chunks, region = job.chunks(len(handles), handles[0].scale, True), np.s_[10:11, 0:131, 0:1000]
    job.compute(region, handles[0])
    tracemalloc.start()
    job.compute(region, handles[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Each thread has a chunk in hand, and one that is being written.
    assert 2 * len(handles) * chunks.size(0) * peak / 131_000 < 1e9


def test_a_users_matrix_products_keep_full_precision(emulate):
    traffic = emulate(1)
    jaxepi.simulate(f"{ROOT}/examples/age_groups.py", until=1, keep=["S_final"], precision="float32")
    call = next(call for call in traffic.calls if call.kernel == "Integrate")
    products = re.findall("dot_general.*", lowered_for_cuda(call.program, call.arguments))
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def test_resident_rows_follow_any_regrouping(emulate):
    emulate(1)
    gpu, random = hardware.select("gpu")[0], np.random.default_rng(0)

    def fresh(count):
        values = random.integers(0, 1000, 8, "int32")
        return Resident([Slab(jax.device_put(values), 8)], np.arange(count, dtype="int32")), values[:count].copy()

    pair = fresh(5)
    for _ in range(60):
        pair = rows(join([pair, fresh(3)]), random.integers(0, len(pair[1]) + 3, 7))
        put(pair, random.choice(7, 2, replace=False), fresh(2))
        assert (gpu.fetch(pair[0]) == pair[1]).all() and len(pair[0].slabs) <= 7


@pytest.mark.parametrize("value", ["yes", "-1", "1.5", "1000"])
def test_a_bad_number_of_gpus_is_refused(value, emulate):
    emulate(value)
    with pytest.raises(jaxepi.InputError, match="JAXEPI_EMULATE_GPU must be"):
        jaxepi.stability("altruism")


def test_a_schedules_search_and_its_adjoint_stay_on_the_gpu(emulate):
    traffic, pieces, caps = emulate(1), np.arange(0, 4, 0.5), np.linspace(0.5, 3, 40)
    weights = -np.diff(np.exp(-0.3 * np.append(pieces, 4))) / 0.3
    d = jaxepi.tune(TANK, policy={"u": (-2, 1)}, pieces=pieces, limits={"x_final": 1}, vary={"limit_x_final": caps})
    close(d.shadow_price_x_final, (3.2 - caps) / (0.25 / weights).sum(), 1e-6)
    searching = [call for call in traffic.calls if call.kernel == "InteriorPointIteration"]
    assert all(isinstance(x, jax.Array) for call in searching for x in jax.tree.leaves(call.arguments.data[0]))

    d = jaxepi.welfare(TANK, schedule={"u": dict.fromkeys(pieces, 0.0)}, wrt="u", vary={"u_0": [0, 1]})
    close([d.dwelfare_du_0, d.dwelfare_du_7], [weights[0] * np.array([0.8, -0.2]), [0.8 * weights[7]] * 2])
    assert_plain_cuda(
        {call.program.kernel: (call.program, call.arguments) for call in (searching[0], traffic.calls[-1])}
    )


def test_fits_of_many_series_take_few_calls_and_lower_for_cuda(emulate):
    """Counts of a steady stream have their mean as the estimate."""
    model = jaxepi.Model("stream", {"C": 0.0}, {"a": 1.0}, lambda z, p: {"C": p.a})
    counts = np.random.default_rng(0).negative_binomial(5, 0.2, (200, 12))
    data = {"region": np.repeat(range(200), 12), "time": np.tile(range(1, 13), 200), "new_C": counts.ravel()}
    traffic = emulate(1)
    result = jaxepi.fit(model, data=data, estimate={"a": (1, 99)}, likelihood="negative_binomial", chunk=200)
    close(result.a, counts.mean(axis=1), 1e-6)
    assert "emulated" in result.attrs["device"] and len(traffic.calls) < 10
    assert_plain_cuda({call.kernel: (call.program, call.arguments) for call in traffic.calls})
