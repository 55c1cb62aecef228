"""One run of the Newton method: rounds of training, each followed by an assessment of the answer."""

import dataclasses

import torch
from torch import Tensor

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.method.newton import fitting
from deep2bsde_cli.method.newton.assessment import TWINS, Aim, Assessment
from deep2bsde_cli.method.newton.coverage import Coverage
from deep2bsde_cli.method.newton.exploration import Exploration
from deep2bsde_cli.method.newton.paths import time_grid, walk
from deep2bsde_cli.method.newton.plan import Plan
from deep2bsde_cli.method.newton.solution import Solution
from deep2bsde_cli.method.newton.survey import starts, survey
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.method.solver import Answer
from deep2bsde_cli.method.training import Learner
from deep2bsde_cli.network.value import ValueNetwork
from deep2bsde_cli.noise import Noise
from deep2bsde_cli.state import State

MODEL_FORMAT = 1
DEFAULT_AIM = 5e-5  # without a tolerance, sampling stops early at this relative uncertainty
TOLERANCE_MARGIN = 0.85  # leaves room for the runs to disagree
USES_OF_A_PATH = 2
MOST_TWINS = 256
MOST_DOUBLINGS = 30


class NewtonLearner(Learner):
    network: ValueNetwork
    max_gradient_norm = 1.0

    def __init__(self, pde: Pde, settings: Settings, noise: Noise) -> None:
        self.settings, self.noise = settings, noise
        self.survey = survey(pde, noise)
        self.plan = Plan.make(pde, settings, self.survey.stiffness)
        self.policy = self.survey.policy(pde)
        units = self.survey.units
        self.network = ValueNetwork(self.plan.network, pde.dim, pde.reads_dense, noise)
        end, typical = units.centre + units.drift, units.spread.mean()
        self.network.orient(self.survey.directions, units.spread / typical, ((end - end.mean()) / typical).clamp(-5, 5))
        self.solution = Solution(self.policy, self.network, self.plan, noise)
        self.t0 = noise.like(torch.zeros(1))
        self.x0 = noise.like(units.point(self.t0, pde.x0.to(noise.device)[None]))

        self.last_iteration = settings.train.iterations
        self.buffer: fitting.Buffer | None = None
        self.assessment: Assessment | None = None
        self.rounds = 0  # of training, after the first
        self.doublings = 0  # of the work allowed for the assessment of this round
        self.final_steps = self.plan.steps(self.plan.method.final_steps)
        self.round_began, self.round_seconds = 0.0, 0.0
        self.coverage = Coverage.empty(self.x0)

    def loss(self, iteration: int) -> Tensor:
        method, done = self.plan.method, iteration - self.first_iteration
        batch = self.settings.train.batch_at(iteration, self.plan.batch) * 2 ** ((self.rounds + 1) // 2)
        # Newton's first iterate is g itself. A short training still gets several linearisations.
        warm = iteration < method.warm * self.settings.train.iterations
        refresh = max(1, min(method.refresh, (self.last_iteration - self.first_iteration) // 8))
        due = done % refresh == 0 and not warm and iteration < self.last_iteration
        if self.buffer is None or len(self.buffer.t) < batch or due:
            self.buffer = self._sample(batch * max(1, refresh // USES_OF_A_PATH), warm)
        first = done % (len(self.buffer.t) // batch) * batch
        return fitting.loss(self.network, self.buffer.rows(first, batch), self._second_order)

    @torch.no_grad()
    def y0(self) -> float:
        return float(self.survey.units.user_value(self.t0, self.network.value(self.t0, self.x0)))

    def conclude(self, seconds: float) -> Answer | None:
        tolerance = self.settings.tolerance
        if self.assessment is None:
            self.buffer, self.assessment = None, self._new_assessment()
            self.round_seconds = seconds - self.round_began
        assessment, left = self.assessment, self.settings.time_budget - seconds
        out_of_time = tolerance is not None and left <= 0 and assessment.has_answer
        if not out_of_time and assessment.advance():
            return None
        if tolerance is None or assessment.reached():
            return assessment.answer()
        if out_of_time:
            return self._fall_short(f"The time budget of {self.settings.time_budget:g} s ended: raise time_budget.")
        return self._work_on(assessment, seconds)

    def model(self) -> State:
        return {
            "format": MODEL_FORMAT,
            "sizes": dataclasses.asdict(self.plan.network),
            "network": dict(self.network.state_dict()),
            "survey": self.survey.state(),
            "final_steps": self.assessment.steps if self.assessment else self.final_steps,
            "coverage": list(self.coverage),
            "seed": self.noise.generator.initial_seed() % 2**31,
        }

    def state(self) -> State:
        return {
            "buffer": None if self.buffer is None else list(self.buffer),
            "assessment": None if self.assessment is None else self.assessment.state(),
            "progress": [self.rounds, self.doublings, self.final_steps, self.round_began, self.round_seconds],
            "coverage": list(self.coverage),
        }

    def restore(self, state: State) -> None:
        self.rounds, self.doublings, self.final_steps, self.round_began, self.round_seconds = state["progress"]
        self.coverage = Coverage(*state["coverage"])
        self.buffer = None if state["buffer"] is None else fitting.Buffer(*state["buffer"])
        self.assessment = None
        if state["assessment"] is not None:
            self.assessment = self._new_assessment()
            self.assessment.restore(state["assessment"])

    @property
    def _second_order(self) -> bool:
        return self.settings.discretization.name == "taylor"

    def _sample(self, paths: int, warm: bool) -> fitting.Buffer:
        problem, noise = self.policy.problem, self.noise
        steps = self.plan.steps(self.settings.discretization.steps)
        times = time_grid(steps, self.plan.power, noise, jittered_paths=paths)
        exploration = Exploration.draw(noise.like(starts(problem, paths, noise)), self.survey.wander, noise)
        nodes = walk(
            self.policy,
            problem.g_jet if warm else self.network.jet,
            times,
            exploration.start,
            noise.normal(steps, paths, problem.pde.dim),
            inside=exploration.inside,
            steer=exploration.steer,
            with_slope=True,
            tracked=not warm and self._second_order,
        )
        buffer = fitting.freeze(problem, self.network, nodes, times, self._second_order)
        self.coverage = Coverage.of(buffer.t, buffer.x)
        return buffer

    def _new_assessment(self) -> Assessment:
        return Assessment(self.solution, self.t0, self.x0, self._aim(), self.final_steps)

    def _aim(self) -> Aim:
        tolerance = self.settings.tolerance
        uncertainty = DEFAULT_AIM if tolerance is None else TOLERANCE_MARGIN * tolerance
        effort = self.plan.method.effort * 4**self.rounds * 2**self.doublings
        return Aim(uncertainty, self.settings.runs, effort, min(TWINS * 4**self.rounds, MOST_TWINS))

    def _work_on(self, assessment: Assessment, seconds: float) -> Answer | None:
        """The tolerance is not met: train again if the network limits the answer, and otherwise sample on."""
        parts = assessment.pooled_parts()
        largest = max(parts, key=parts.__getitem__)
        if largest == "rounding":
            return self._fall_short("Rounding keeps the uncertainty above the tolerance.")
        # A better network also has less noise, so training takes turns with sampling.
        wants_training = assessment.limited_by_network() or self.doublings >= 3
        next_round = self.round_seconds * (4 if self.rounds % 2 == 0 else 2)
        if wants_training and seconds + 1.3 * next_round < self.settings.time_budget:
            length = max(2 * (self.last_iteration - self.first_iteration), 100)
            self.first_iteration = self.last_iteration + 1
            self.last_iteration = self.first_iteration + length
            self.rounds, self.final_steps, self.round_began = self.rounds + 1, assessment.steps, seconds
            self.assessment, self.doublings = None, 0
        elif self.doublings < MOST_DOUBLINGS:
            self.doublings += 1
            assessment.aim = self._aim()
        else:
            budget = self.settings.time_budget
            return self._fall_short(f"The time budget of {budget:g} s leaves no room to train on: raise time_budget.")
        return None

    def _fall_short(self, note: str) -> Answer:
        assert self.assessment is not None
        return dataclasses.replace(self.assessment.answer(), notes=[note])
