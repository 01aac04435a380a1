"""Where the chains begin: around the mode of a Laplace approximation.

The whitened density includes the Jacobian, which is the determinant that Laplace's method needs.
So maximising it over the hyperparameters and z together, and refitting the whitening a few times,
finds about the mode of the hyperparameters' marginal posterior in a few hundredths of a second.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from copulazoo.errors import InputError
from copulazoo.models.reading import ModelSpace
from copulazoo.samplers.funnel import Straightened
from copulazoo.samplers.target import Target

_ROUNDS = 5
_WIDEST = 100.0
_SPREAD = 3.0


@dataclass(frozen=True)
class Start:
    """The approximate mode x, what `Target.expand` gives there, and the noise of `Straightened`.

    `covariance` is that of the straightened coordinates given the whitened path.
    """

    x: np.ndarray
    expansion: np.ndarray | None
    noise: float
    covariance: np.ndarray

    def target(self, space: ModelSpace) -> tuple[Straightened, Target]:
        """Return the coordinates and the whitened density that suit this start."""
        coordinates = Straightened(space, self.x, self.noise)
        target = Target(coordinates.space)
        if self.expansion is not None:
            target.approximate(self.expansion)
        return coordinates, target

    def scatter(self, space: ModelSpace, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw a starting point that is farther from the mode than the posterior's bulk."""
        coordinates, target = self.target(space)
        mode = coordinates.to_y(self.x)
        offset = np.clip(_SPREAD * np.linalg.cholesky(self.covariance) @ rng.standard_normal(len(mode)), -2, 2)
        z = rng.standard_normal(target.n_latent)
        for _ in range(60):
            if np.isfinite(target(mode + offset, z)[0]):
                break
            offset, z = offset / 2, z / 2
        point = space.hyper.to_point(coordinates.to_x(mode + offset))
        return point | ({space.path_name: target.colour(mode + offset, z)} if space.path_name else {})


def find_start(space: ModelSpace) -> Start:
    """Find the approximate mode."""
    target = Target(space)
    x, z = space.hyper.from_point(space.hyper.centre_point), np.zeros(target.n_latent)
    if not np.isfinite(target(x, z)[0]):
        raise InputError("The model's log-density is not finite at the centre of its priors; see model.debug().")
    x, expansion = _climb(target, x, z, move_path=False)[0], None
    for _ in range(_ROUNDS if target.n_latent else 1):
        if target.n_latent:
            alpha = target.colour(x, z)
            target.approximate(expansion := target.expand())
            z = target.whiten(x, alpha)
        x, z = _climb(target, x, z, move_path=True)
    noise = 1 / max(target.approximation.w.sum(), 1.0)
    coordinates, straight = Start(x, expansion, noise, np.empty(0)).target(space)
    return Start(x, expansion, noise, _covariance(straight, coordinates.to_y(x), z))


def _covariance(target: Target, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Invert the curvature in x, mended where it is not that of a peak."""
    steps = 1e-5 * np.eye(len(x))
    hessian = np.array([target(x + step, z)[1] - target(x - step, z)[1] for step in steps]) / 2e-5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T).reshape(steps.shape) / 2)
    return vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T


def _climb(target: Target, x: np.ndarray, z: np.ndarray, move_path: bool) -> tuple[np.ndarray, np.ndarray]:
    n = len(x)
    scale = np.minimum(np.sqrt(np.diag(_covariance(target, x, z))), 1.0)
    worst = 1e4 - target(x, z)[0]  # finite, so that the line search can back away from a wall

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, x_bar, z_bar = target(x + scale * position[:n], position[n:] if move_path else z)
        gradient = -np.concatenate([scale * x_bar, z_bar if move_path else []])
        return (-value, gradient) if -value < worst and np.isfinite(gradient).all() else (worst, np.zeros(len(position)))

    first = np.concatenate([np.zeros(n), z if move_path else []])
    if not first.size:
        return x, z
    options = {"maxiter": 25 if move_path and len(z) else 200, "maxcor": 5, "ftol": 1e-8}
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x
    return x + scale * found[:n], found[n:] if move_path else z
