"""What each `reason` means, and what to do about it."""

import json
from collections.abc import Mapping

from jaxepi.categories import Reason
from jaxepi.results.words import LIMIT, MISFIT, NOT_MET, TOTAL_FALLS

_CURES = {
    Reason.NOT_ISOLATED: "An equilibrium lies on a line of them. It is the point that the initial values lead to.",
    Reason.TOO_MANY_EQUILIBRIA: "max_equilibria is full. Raise it in the model, or narrow the states' domains.",
    Reason.CONTINUUM_UNRESOLVED: "A line of equilibria does not reach the initial values. Start nearer to it.",
    Reason.TOTAL_NOT_CONSERVED: "A total is conserved in other cells only. Run these by themselves, with fix.",
    Reason.JACOBIAN_NOT_FINITE: "The equations have no derivative at an equilibrium. Leave it out of the domains.",
    Reason.NO_REPRODUCTION_NUMBER: "No state is disease-free, or incidence is not the equations' new infections.",
    Reason.OUTSIDE_DOMAIN: "A parameter is outside its domain. Narrow its range.",
    Reason.SCHEDULE_OUT_OF_ORDER: "The schedule's dates are out of order, or no whole periods of a map.",
    Reason.BLEW_UP: "The path becomes infinite. simulate gives the blowup_time.",
    Reason.LEFT_DOMAIN: "The path leaves the states' domains. simulate gives the exit_time.",
    Reason.STIFF: "The flow looks stiff. Use solver kvaerno5.",
    Reason.OUT_OF_STEPS: "The path ran out of steps. In simulate or fit, raise max_steps or rtol, or try kvaerno5.",
    Reason.NOTHING_ATTRACTS: "No equilibrium or cycle attracts, so no bounded path was found. See stability.",
    Reason.PATH_NOT_UNIQUE: "More than one path is bounded. stability shows whether an equilibrium is indeterminate.",
    Reason.SADDLE_PATH_UNSOLVED: "The saddle path was not solved. Start nearer to a steady state, or raise rtol.",
    Reason.OBJECTIVE_NOT_FINITE: "The objective is infinite or undefined. Check the payoff and the discount.",
    Reason.NO_EQUILIBRIUM_TO_VALUE: "Its equilibrium is absent, or not the only one that attracts. See stability.",
    Reason.CONSTRAINTS_NOT_MET: "No policy in the box meets the constraints. Widen it, or raise scan.",
    Reason.OPTIMUM_NOT_REACHED: "The optimiser stopped short. Raise iterations, or narrow the box.",
    Reason.TOO_MANY_EVENTS: "max_events is full. Raise it to n_events.",
    Reason.BRANCH_LOST: "A branch could not be followed to its end. Narrow the range.",
    Reason.NO_CYCLE_FOUND: "If a cycle is expected, start near it, or give the model a cycling calibration.",
    Reason.CYCLE_UNRESOLVED: "The path keeps moving, but no orbit closed accurately. It may be chaotic.",
    Reason.ROOT_THROUGH_INFINITY: "A root passes through infinity, so determinacy may change. See stability.",
    Reason.POSSIBLY_NOT_UNIQUE: "This path is bounded, but a folded cycle or a switch may allow others.",
    Reason.SLIDING: "An equilibrium lies on a switch. simulate and a discounted objective follow paths to it.",
    Reason.SLIDING_AMBIGUOUS: "The path slides along two switches that interact. Smooth one, or write a trigger once.",
    Reason.CHATTERING_AVERAGED: "The path crosses a switch ever faster. This is its mean, good to about 1e-5.",
    Reason.NOT_PERIODIC: "The equations do not repeat after the model's period. Correct that, or take out the dates.",
    Reason.HORIZON_NOT_VALID: "The objective's horizon must be positive and finite, and whole periods of a map.",
    Reason.NO_DERIVATIVE: "The path is right, but a derivative was not found. Raise rtol, or drop it from wrt.",
    Reason.NOT_IDENTIFIED: "The data do not settle some estimate. Fix it, observe more, or vary it for a profile.",
    Reason.ESTIMATE_AT_BOUND: "An estimate lies at the end of its range, and has no error. Widen the range, or fix it.",
    Reason.DATA_IMPOSSIBLE: "The model expects no case, or fewer, where there are some. Check its initial values.",
    Reason.TOO_FEW_OBSERVATIONS: "The series has no more observations than there are things to estimate.",
}
_CURES_OF_FITS = {
    MISFIT: "The data lie far from the fit. Check what the columns count, the time_unit, origin and initial values.",
    TOTAL_FALLS: "A column falls, though its state only adds up. If it counts new cases, put new_ before its name.",
}
"""For the reasons that only `fit` has."""


def cure(word: str, attrs: Mapping[str, str]) -> str:
    """`attrs` are those of the variable, which name the parameters that left their domains."""
    if word in (domains := json.loads(attrs.get("domains", "{}"))):
        return "{} is outside its domain {}. Narrow its range.".format(*domains[word])
    if word.startswith(LIMIT) and word.endswith(NOT_MET):
        return (
            f"No policy was found that meets {word.removesuffix(NOT_MET)} with the rest. Loosen it, or widen the box."
        )
    return _CURES_OF_FITS.get(word) or _CURES.get(Reason.__members__.get(word.upper(), Reason.NONE), "")
