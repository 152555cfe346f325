"""Minimises a sum of squared residuals over a vector of weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from episweep_plugins.estimators.neural._options import NetworkEstimator

# From the weights to residuals, and a function that gives their Jacobian.
Residuals = Callable[[Tensor], tuple[Tensor, Callable[[], Tensor]]]
Terms = Sequence[tuple[str, Residuals]]
# Levenberg-Marquardt, with the geodesic acceleration of Transtrum and Sethna (2012).
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-16
_DAMPING_FACTOR = 3  # Divides the damping after a good step, and multiplies it after a bad one.
_NEW_STAGE_DAMPING = 10  # Multiplies it when the loss changes.
_MOST_TRIES = 30  # Per step.
_STALL_STEPS = 5
_PROBE = 0.1  # The share of a step over which the residuals' curvature is measured.
_MOST_ACCELERATION = 1.5  # Relative to the velocity. Beyond it, the quadratic model does not hold.
_LONGEST_PHYSICAL_STEP = 1
_LEAST_PHYSICAL_METRIC = 1e-6  # Relative to that of a weight.


@dataclass
class Trainer:
    """Keeps the losses, and the values that `watch` reads from the weights, over all stages of a training.

    `physical` counts the last entries of the weights, which are unknowns of the model.
    """

    options: NetworkEstimator
    watch: Callable[[Tensor], dict[str, float]] = lambda _: {}
    physical: int = 0
    traces: dict[str, list[float]] = field(default_factory=dict)
    damping: float = _FIRST_DAMPING

    @property
    def steps(self) -> int:
        return len(self.traces.get("loss", []))

    def train(self, terms: Terms, weights: Tensor, share: float, stall: float, enough: float = 0.0) -> Tensor:
        """For at most `share` of the step budget.

        Levenberg-Marquardt stops sooner at a loss of `enough`, or when five steps gain less than the share
        `stall` of it.
        """
        steps = max(round(share * self.options.budget), 1)
        if self.options.optimiser == "lm":
            return self._levenberg_marquardt(terms, weights, steps, stall, enough)
        weights = weights.clone().requires_grad_()
        descend = self._adam if self.options.optimiser == "adam" else self._lbfgs
        descend(terms, weights, steps)
        return weights.detach()

    def _record(self, terms: Terms, residuals: list[Tensor], weights: Tensor) -> float:
        losses = dict.fromkeys(("loss_data", "loss_physics", "loss_initial"), 0.0)
        for (name, _), part in zip(terms, residuals, strict=True):
            losses[f"loss_{name}"] = losses.get(f"loss_{name}", 0.0) + float(part.detach() @ part.detach())
        total, steps = sum(losses.values()), self.steps
        for name, value in {"loss": total, **losses, **self.watch(weights.detach())}.items():
            trace = self.traces.setdefault(name, [])
            trace += [math.nan] * (steps - len(trace)) + [value]
        return total

    def _levenberg_marquardt(
        self, terms: Terms, weights: Tensor, steps: int, stall: float, enough: float
    ) -> Tensor:
        """With geodesic acceleration, which follows the narrow bent valleys that networks have."""

        def residuals_at(point: Tensor) -> Tensor:
            return torch.cat([term(point)[0] for _, term in terms])

        history: list[float] = []
        self.damping = min(_NEW_STAGE_DAMPING * self.damping, _FIRST_DAMPING)
        evaluated = [term(weights) for _, term in terms]
        for _ in range(steps):
            parts = [part for part, _ in evaluated]
            history.append(self._record(terms, parts, weights))
            stalled = len(history) > _STALL_STEPS and history[-1] > (1 - stall) * history[-1 - _STALL_STEPS]
            if stalled or not enough < history[-1] < math.inf:
                break
            residuals, blocks = torch.cat(parts), [jacobian() for _, jacobian in evaluated]
            hessian = normal_matrix(blocks)
            gradient = _transposed(blocks, residuals)
            metric = torch.full_like(gradient, float(hessian.diagonal().mean()))
            if self.physical:  # They enter fewer rows than a weight does, and must not be held back for it.
                metric[-self.physical :] = (
                    hessian.diagonal()[-self.physical :] + _LEAST_PHYSICAL_METRIC * metric[0]
                )
            for _ in range(_MOST_TRIES):
                factor, failed = torch.linalg.cholesky_ex(hessian + torch.diag(self.damping * metric))
                if not failed:
                    velocity = -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
                    linear = torch.cat([block @ velocity for block in blocks])
                    probed = residuals_at(weights + _PROBE * velocity)
                    bend = 2 / _PROBE * ((probed - residuals) / _PROBE - linear)
                    acceleration = -torch.cholesky_solve(_transposed(blocks, bend)[:, None], factor)[:, 0]
                    trial = weights + velocity + acceleration / 2
                    tame = (
                        not self.physical
                        or float((trial - weights)[-self.physical :].abs().max()) < _LONGEST_PHYSICAL_STEP
                    )
                    if tame and acceleration.norm() < _MOST_ACCELERATION * velocity.norm():
                        evaluated = [term(trial) for _, term in terms]
                        if sum(float(part @ part) for part, _ in evaluated) < history[-1]:
                            weights, self.damping = trial, max(self.damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                            break
                self.damping *= _DAMPING_FACTOR
            else:
                break
        return weights

    def _adam(self, terms: Terms, weights: Tensor, steps: int) -> None:
        optimiser = torch.optim.Adam([weights], lr=self.options.learning_rate)
        schedules = torch.optim.lr_scheduler
        plateau = schedules.ReduceLROnPlateau(optimiser, factor=0.5, patience=max(steps // 30, 10))
        factors: dict[str, Callable[[int], float]] = {
            "cosine": lambda step: 0.5 + 0.5 * math.cos(math.pi * step / steps),
            "exponential": lambda step: 0.01 ** (step / steps),
            "constant": lambda step: 1.0,
        }
        planned = schedules.LambdaLR(optimiser, factors.get(self.options.scheduler, factors["constant"]))
        for _ in range(steps):
            parts = _backward(terms, weights)
            loss = self._record(terms, parts, weights)
            if not math.isfinite(loss):
                break
            optimiser.step()
            if self.options.scheduler == "plateau":
                plateau.step(loss)
            else:
                planned.step()

    def _lbfgs(self, terms: Terms, weights: Tensor, steps: int) -> None:
        optimiser = torch.optim.LBFGS(
            [weights],
            max_iter=steps,
            max_eval=steps,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=50,
            line_search_fn="strong_wolfe",
        )
        optimiser.step(
            lambda: torch.tensor(self._record(terms, _backward(terms, weights), weights), dtype=weights.dtype)
        )  # type: ignore[no-untyped-call]


def _backward(terms: Terms, weights: Tensor) -> list[Tensor]:
    parts = [term(weights)[0] for _, term in terms]
    (weights.grad,) = torch.autograd.grad(torch.cat(parts).square().sum(), weights)
    return parts


def normal_matrix(blocks: Sequence[Tensor]) -> Tensor:
    total = blocks[0].T @ blocks[0]
    for block in blocks[1:]:
        total.addmm_(block.T, block)
    return total


def _transposed(blocks: Sequence[Tensor], vector: Tensor) -> Tensor:
    pieces = vector.split([len(block) for block in blocks])  # type: ignore[no-untyped-call]
    return torch.stack([piece @ block for piece, block in zip(pieces, blocks, strict=True)]).sum(0)
