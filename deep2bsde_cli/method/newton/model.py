"""A finished run of the Newton method, which gives u and its derivatives at any point."""

import dataclasses

import torch
from torch import Tensor

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.method.newton.assessment import Aim, Assessment
from deep2bsde_cli.method.newton.coverage import Coverage
from deep2bsde_cli.method.newton.plan import Plan
from deep2bsde_cli.method.newton.slopes import curvature, value_and_slope
from deep2bsde_cli.method.newton.solution import Solution
from deep2bsde_cli.method.newton.survey import Survey
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.method.solver import Answer, Model, PointValue
from deep2bsde_cli.network.value import Jet, ValueConfig, ValueNetwork
from deep2bsde_cli.noise import Noise
from deep2bsde_cli.state import State

POINT_AIM, POINT_EFFORT = 2e-4, 0.15
POINT_PIECE = 0.3  # smaller pieces of work let an easy point stop sooner
TWIN_STEPS, TWIN_GROUPS = 16, 16
# A trained network beats a noisy correction, so a derivative moves only for an error of this many standard errors.
CLEAR_ERROR = 3.5
# Nearer to the horizon than this share of it, a time grid no longer fits in float32.
LAST_MOMENT = 1e-6


class NewtonModel(Model):
    def __init__(self, pde: Pde, settings: Settings, state: State) -> None:
        self.pde, self.seed, self.steps = pde, state["seed"], state["final_steps"]
        self.survey, self.coverage = Survey.restored(state["survey"]), Coverage(*state["coverage"])
        sizes = ValueConfig(**state["sizes"])
        plan = Plan.make(pde, dataclasses.replace(settings, network=sizes), self.survey.stiffness)
        self.plan = dataclasses.replace(plan, piece=POINT_PIECE)
        self.network = ValueNetwork(sizes, pde.dim, pde.reads_dense, self._noise())
        self.network.load_state_dict(state["network"])
        self.network.requires_grad_(False)

    def at(self, t: float, x: Tensor) -> PointValue:
        noise, units = self._noise(), self.survey.units
        time, point = self._scaled(t, x[None])
        visited = self.visited(t, x)
        if t >= self.pde.horizon * (1 - LAST_MOMENT):
            return self._at_horizon(x.to(units.centre)[None], visited)
        solution = Solution(self.survey.policy(self.pde), self.network, self.plan, noise)
        aim = Aim(POINT_AIM, self.plan.settings.runs, POINT_EFFORT * self.plan.method.effort)
        assessment = Assessment(solution, time, point, aim, self.steps)
        while assessment.advance():
            pass
        _, grad, hess = units.user_jet(time, self._corrected_jet(solution, time, point))
        return PointValue(assessment.answer(), grad[0], self.pde.hessian(hess).diagonal()[0], visited)

    def visited(self, t: float, x: Tensor) -> bool:
        """Whether training saw paths near the point x [d]."""
        time, point = self._scaled(t, x[None])
        return self.coverage.contains(time, point[0])

    def jet(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u [n], its gradient and its Hessian's diagonal [n, d] from the network alone, in the user's units."""
        time, points = self._scaled(t, x)
        value, grad, hess = self.survey.units.user_jet(time, self.network.jet(time, points))
        return value, grad, self.pde.hessian(hess).diagonal()

    def span(self) -> tuple[Tensor, Tensor]:
        """The box that the training paths covered, at one time or another."""
        t, low, high = self.coverage
        return self.survey.units.user_point(t, low).amin(0), self.survey.units.user_point(t, high).amax(0)

    def _noise(self) -> Noise:
        """The same stream for every point, so that no point's result depends on another's."""
        return Noise(self.seed, 0, self.coverage.t.dtype, str(self.coverage.t.device))

    def _scaled(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        time = self.coverage.t.new_tensor([t / self.pde.horizon])
        return time, self.survey.units.point(time, x.to(self.survey.units.centre)).to(time)

    def _at_horizon(self, x: Tensor, visited: bool) -> PointValue:
        value, grad = value_and_slope(self.pde.g, x)
        hess_diag = curvature(self.pde.g, x, dense=True)[0].diagonal()
        return PointValue(Answer(float(value), {"noise": 0.0}, abs(float(value))), grad[0], hess_diag, visited)

    def _corrected_jet(self, solution: Solution, t: Tensor, x: Tensor) -> Jet:
        """Add the measured error of each derivative, as far as it stands out from the noise of measuring it."""
        jet = self.network.jet(t, x)
        covariance = solution.policy.control(t, x, jet)[0].covariance
        twins = max(4 * TWIN_GROUPS, 2 ** (self.plan.paths_at_once.bit_length() - 1))
        errors = solution.jet_errors(t, x, covariance, twins, self.plan.steps(TWIN_STEPS), TWIN_GROUPS)
        corrected = []
        for part, samples in zip(jet, map(torch.stack, zip(*errors))):
            mean, noise = samples.mean(0), CLEAR_ERROR**2 * samples.var(0) / TWIN_GROUPS
            corrected.append(part + (mean * (1 - noise / mean.square()).clamp(min=0)).nan_to_num(0.0))
        return Jet(*corrected)
