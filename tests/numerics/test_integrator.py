"""The stepping loop and each of its parts by themselves, on problems with exact answers."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxepi.numerics.ode.adjoint import taped_scan
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.events import AlignedEventLocation, event_parts
from jaxepi.numerics.ode.extremes import Extremes, ExtremesSoFar, ProbedExtremes, Turns, TurnsSoFar
from jaxepi.numerics.ode.filippov import SmoothDynamics, SwitchedFlow
from jaxepi.numerics.ode.flow_quadrature import flow_integral
from jaxepi.numerics.ode.integrator import Attempt, Integrator, Part, Stepper
from jaxepi.numerics.ode.map_quadrature import map_sum
from jaxepi.numerics.ode.pieces import Piece, Piecewise
from jaxepi.numerics.ode.probes import Probes
from jaxepi.numerics.ode.problem import InitialValueProblem, Run
from jaxepi.numerics.ode.quadrature import DiscountedIntegral, PeakRequest
from jaxepi.numerics.ode.rounds import RoundLimit
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.saving import ProbedSaving, SavedSoFar, Saving
from jaxepi.numerics.ode.sensitivities import TangentRungeKutta, path_at_times
from jaxepi.numerics.ode.step_limit import StepLimit
from jaxepi.numerics.ode.steppers import MapStepper, RungeKutta
from jaxepi.numerics.ode.termination import Termination

pytestmark = pytest.mark.usefixtures("x64")


def runge_kutta(rtol=1e-10, kind=RungeKutta, **more):
    return kind(Solver("tsit5"), lambda time, u, h: [(rtol, rtol)] * len(u), rtol, 1.0, **more)


def begin(*position):
    return Run.at(tuple(jnp.asarray(x, float) for x in position))


def followed(integrator, run):
    return integrator.advance(integrator.start(run))


def oscillator(frequency):
    return SmoothDynamics(lambda time, u: (frequency * u[1], -frequency * u[0]))


def test_the_error_of_a_whole_path_falls_with_the_fifth_power_of_its_steps():
    def error_and_steps(rtol):
        run = followed(Integrator(InitialValueProblem(oscillator(1.0), 20.0), runge_kutta(rtol)), begin(0, 1))
        return jnp.hypot(run.point.position[0] - np.sin(20), run.point.position[1] - np.cos(20)), run.steps

    errors, steps = np.log(jax.jit(jax.vmap(error_and_steps))(jnp.array([1e-8, 1e-11])))
    close(np.diff(errors) / np.diff(steps), -5, 0, 0.4)


def test_records_are_right_and_the_same_however_a_run_is_cut_into_rounds_and_tiles():
    times = jnp.linspace(0, 7, 15)

    def one_round(frequency, run, most):
        problem = InitialValueProblem(oscillator(frequency), 7.0)
        saving = ProbedSaving(problem, lambda u: u[:1], times, len(times))
        extremes = ProbedExtremes(problem.dynamics, lambda u: (u[0] + u[1],), 1e-10)
        limit = RoundLimit.of(most, jnp.asarray(True), False)
        parts = (limit, Turns(0.0), saving, extremes, Probes([saving.next_time, extremes.next_turn]))
        integrator = Integrator(problem, runge_kutta(), parts)
        return integrator.advance(integrator.resume(run))

    first = Extremes.write(Saving.write(begin(0, 1), SavedSoFar.blank(1, len(times))), ExtremesSoFar.blank(1))
    first = Turns.write(first._replace(point=first.point._replace(slope=(0.0, 0.0))), TurnsSoFar.blank((0.0, 1.0)))
    first, frequencies = jax.tree.map(lambda x: jnp.stack([x, x]), first), jnp.array([1.0, 3.0])
    advance = jax.jit(jax.vmap(one_round, (0, 0, None)))
    whole = advance(frequencies, first, 10_000)
    close(Saving.read(whole).table[:, 0], np.sin(np.outer(frequencies, times)), 0, 1e-8)
    close([Extremes.read(whole).highs[0], -Extremes.read(whole).lows[0]], np.sqrt(2), 1e-8)
    assert Turns.read(whole).counts[0].tolist() == [2, 7]

    run, rounds = first, 0
    while run.is_running.any():
        run, rounds = advance(frequencies, run, 50), rounds + 1
    alone = advance(jnp.ones(2), first, 10_000)
    assert rounds > 5
    for once, in_rounds, without_other in zip(*map(jax.tree.leaves, (whole, run, alone)), strict=True):
        close(in_rounds, once, 1e-11, 1e-13)
        assert (without_other[0] == once[0]).all()


@pytest.mark.parametrize("is_map", [False, True], ids=["flow", "map"])
def test_a_path_stops_for_its_own_reason_and_harms_no_other(is_map):
    """x' = a x^2 - b blows up at 1 / a, or reaches 0 at 1 / b. The map is its Euler step."""

    def end(a, b, budget):
        dynamics = SmoothDynamics(lambda time, u: (a * u[0] ** 2 - b + is_map * u[0],))
        problem = InitialValueProblem(dynamics, 40.0, lambda u: u[0] > 0, lambda u: jnp.abs(u[0]), budget=budget)
        return followed(Integrator(problem, MapStepper() if is_map else runge_kutta()), begin(1))

    cases = {
        "BLEW_UP": (0.5, 0, 1e9),
        "LEFT_DOMAIN": (0, 0.3, 1e9),
        "EXHAUSTED": (0, 0.01, 2),
        "ARRIVED": (0, 0.01, 1e9),
    }
    run = jax.jit(jax.vmap(end))(*np.array(list(cases.values())).T)
    assert [Termination(flag).name for flag in run.flag.tolist()] == list(cases)
    close([run.point.time[1], run.point.position[0][3]], [3 if is_map else 1 / 0.3, 0.6])
    assert is_map or abs(run.point.time[0] - 2) < 1e-8


def test_an_event_gives_a_path_its_exact_first_and_second_derivatives():
    """x grows at the rate r until it is 2, and then at the rate 1. So x(3) = 5 - log(2) / r."""

    def final(r):
        smooth = SmoothDynamics(lambda time, u: (jnp.where(u[0] < 2, r * u[0], 1.0),))
        flow, zero, start = (
            SwitchedFlow(smooth, jnp.zeros(()), (jnp.ones(()),), (), 1.0),
            jnp.zeros(()),
            (jnp.ones(()),),
        )
        stepper = runge_kutta(kind=TangentRungeKutta, scales=(1.0,))
        integrator = Integrator(InitialValueProblem(flow, 3.0), stepper, event_parts(flow, 0.0, AlignedEventLocation))
        path = Piecewise(jnp.zeros(1), Piece.at(jnp.zeros(1), zero), lambda piece: integrator, is_differentiated=True)
        return path_at_times(path, start, jnp.array([3.0]), lambda u: u)[0][0, 0]

    (value, first), (_, second) = jax.jit(lambda r: jax.jvp(lambda r: jax.jvp(final, (r,), (1.0,)), (r,), (1.0,)))(0.5)
    close([value, first, second], np.array([5, 0, 0]) + np.log(2) * np.array([-2, 4, -16]), 1e-8)


def test_a_path_through_pieces_has_derivatives_in_their_dates_even_where_a_piece_is_empty():
    rates, times = jnp.array([1.0, -2.0, 0.5, -1.0]), jnp.array([0.0, 0.5, 1.5, 3.0])

    def logarithms(dates):
        def integrator_in(piece):
            dynamics = SmoothDynamics(lambda time, u: (rates[piece.number] * u[0],))
            return Integrator(InitialValueProblem(dynamics, 3.0), runge_kutta(kind=TangentRungeKutta, scales=(1.0,)))

        starts = jnp.append(0.0, dates)
        path = Piecewise(starts, Piece.numbered(starts, 0, jnp.zeros(())), integrator_in, is_differentiated=True)
        return jnp.log(path_at_times(path, (jnp.ones(()),), times, lambda u: u)[0][0])

    dates = np.array([1.0, 1.0, 2.0])
    values, derivatives = jax.jit(jax.vmap(lambda way: jax.jvp(logarithms, (dates,), (way,))))(np.eye(3))
    close(values[0], [0, 0.5, 1.25, 0.5], 0, 1e-9)
    close(derivatives.T, (times[:, None] > dates) * -np.diff(rates), 0, 1e-8)


def decay_integral(is_map, rate, start, length):
    """Of x - x^2 along x = exp(-rate t), discounted at the rate 0.1, with the peak of that payoff."""
    task = DiscountedIntegral(
        field=lambda time, z: (z[0] * (jnp.exp(-rate) if is_map else -rate),),
        payoff=lambda time, z: z[0] - z[0] ** 2,
        inside=lambda z: jnp.asarray(True),
        discount=lambda time: jnp.exp(-0.1) if is_map else jnp.asarray(0.1),
        origin=jnp.zeros(()),
        length=length,
        tolerance=1e-11,
        budget=1e4,
        peaks=PeakRequest(lambda time, z: (z[0] - z[0] ** 2)[None]),
        may_be_endless=True,
        idle=(False,),
    )
    if is_map:
        return map_sum(task, start, (1.0,))
    return flow_integral(task, Coordinates((False,), (1.0,), (1.0,)), start, lambda flow, time, u: flow)


def exact_integral(is_map, rate):
    return sum(sign / (-jnp.expm1(-x) if is_map else x) for sign, x in ((1, 0.1 + rate), (-1, 0.1 + 2 * rate)))


@pytest.mark.parametrize("is_map", [False, True], ids=["flow", "map"])
def test_an_endless_integral_and_its_gradient_are_exact_in_both_modes(is_map):
    def directly(rate):
        value = decay_integral(is_map, rate, (jnp.ones(()),), jnp.inf).value()
        return value.total, jnp.max(value.maxima)

    def in_two_links(rate):
        def link(carry, rate, length):
            position, total, weight = carry
            integral = decay_integral(is_map, rate, position, length)
            return integral.then(lambda own: ((own.position, total + weight * own.total, weight * own.weight), None))

        first = ((jnp.ones(()),), jnp.zeros(()), jnp.ones(()))
        return taped_scan(link, 256, first, rate, jnp.array([3.0, jnp.inf]))[0][1]

    rate = np.log(2) / 2
    expected = jax.value_and_grad(exact_integral, 1)(is_map, rate)
    (total, peak), (derivative, _) = jax.jit(lambda rate: jax.jvp(directly, (rate,), (1.0,)))(rate)
    close([total, derivative, peak], [*expected, 0.25], 1e-8)
    close(jax.jit(jax.value_and_grad(in_two_links))(rate), expected, 1e-8)


@dataclass(frozen=True)
class EulerMaruyama(Stepper):
    """For geometric Brownian motion."""

    key: jax.Array

    def start(self, problem, run):
        return run

    def attempt(self, problem, run, start, size):
        shock = jnp.sqrt(size) * jax.random.normal(jax.random.fold_in(self.key, run.steps.astype(int)))
        (x,), (drift,) = start.position, problem.dynamics.slope(start.time, start.position, None)
        return Attempt((x + size * drift + x * shock / 2,), (), True, run.step_size, False, 0.0, ())

    def failure(self, problem, run, step):
        return Termination.RUNNING


def test_noise_needs_only_a_stepper_of_its_own():
    def final(key):
        problem = InitialValueProblem(SmoothDynamics(lambda time, u: (-u[0],)), 1.0)
        return followed(Integrator(problem, EulerMaruyama(key)), Run.at((jnp.ones(()),), 1 / 8)).point.position[0]

    x = jax.jit(jax.vmap(final))(jax.random.split(jax.random.key(0), 40_000))
    close([x.mean(), (x**2).mean()], [(7 / 8) ** 8, ((7 / 8) ** 2 + 1 / 32) ** 8], 0.02)


class History(Part):
    """The time, value and slope of each accepted point, and Hermite's cubic through them."""

    key = "history"

    def begin(self, run):
        return self.write(run, (jnp.full((64, 3), jnp.inf).at[0].set(jnp.array([0.0, 1.0, -1.0])), 1))

    def accept(self, run, step):
        (points, count), (time, (x,), (slope,)) = self.read(run), step.end
        new = jnp.where(step.is_accepted, jnp.stack([time, x, slope]), jnp.inf)
        return self.write(run, (points.at[count].set(new), count + step.is_accepted))

    @classmethod
    def at(cls, run, time):
        points = cls.read(run)[0]
        k = jnp.sum(points[:, 0] < time) - 1
        (t0, x0, f0), (t1, x1, f1) = points[k], points[k + 1]
        s = (time - t0) / (t1 - t0)
        cubic = x0 + s * s * (3 - 2 * s) * (x1 - x0) + (t1 - t0) * s * (1 - s) * ((1 - s) * f0 - s * f1)
        return jnp.where(time <= 0, 1.0, cubic)


class Delayed(RungeKutta):
    def attempt(self, problem, run, start, size):
        dynamics = SmoothDynamics(lambda time, u: (-History.at(run, time - 1),))
        return super().attempt(replace(problem, dynamics=dynamics), run, start, size)


def test_a_delay_needs_only_a_part_that_keeps_the_dense_output():
    """x'(t) = -x(t - 1) with the history 1 has x(3) = -1/6, by the method of steps."""
    problem = InitialValueProblem(SmoothDynamics(lambda time, u: (-u[0],)), 3.0)
    integrator = Integrator(problem, runge_kutta(kind=Delayed), (StepLimit(0.9, jnp.array([1.0, 2.0])), History()))
    close(jax.jit(lambda: followed(integrator, begin(1)).point.position[0])(), -1 / 6, 1e-10)
