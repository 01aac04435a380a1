"""What this package's PyMC steps have in common."""

from typing import Any

from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator

from copulazoo.models.reading import ModelSpace

Point = dict[str, Any]
Stats = list[dict[str, Any]]


class SpaceStep(BlockedStep):
    """A step that reads its model through a state space."""

    _state_class = StepMethodState

    def __init__(
        self, vars: list[Any], *, space: ModelSpace, rng: Any = None, **pymc_options: Any
    ) -> None:
        self.vars, self.space = list(vars), space
        self.rng = get_random_generator(rng)
        self.tune = True

    @classmethod
    def on(cls, space: ModelSpace, variables: list[Any], **options: Any) -> Any:
        """Make the step for some value variables of a model that has been read already."""
        return cls(variables, model=space.model, space=space, **options)
