"""A user's function of a random generator, which returns the data of one draw."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from starnet.errors import InputError

# A scalar that is the same in so many draws is taken for a constant, for as long as it stays so.
COMPARED_DRAWS = 4


@dataclass(frozen=True, eq=False)
class DrawFunction:
    """name: the function and the point, for messages. scalars: the names that are handed on as constants."""

    function: Callable[..., Any]
    keywords: dict[str, Any]
    seed: int
    name: str
    scalars: frozenset[str] = frozenset()

    @classmethod
    def checked(cls, function: Callable[..., Any], keywords: dict[str, Any], seed: int, name: str) -> Self:
        """Refuses a function whose draws cannot be repeated, since no two schemes would then see the same ones."""
        unchecked = cls(function, keywords, seed, name)
        draws, again = unchecked._draws(range(COMPARED_DRAWS)), unchecked._draws([0])[0]
        for key in draws[0]:
            if not _same([draws[0][key], again.get(key)]):
                raise InputError(
                    f"data: {name} gave two different '{key}' for the same draw; take every random number from its "
                    "first argument, and none from np.random or torch.rand"
                )
        return replace(unchecked, scalars=frozenset(key for key in draws[0] if _is_constant(draws, key)))

    def __call__(self, first: int, last: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays with the draws first, and the scalars that all these draws share."""
        draws = self._draws(range(first, last))
        shared = {key: value for key, value in draws[0].items() if key in self.scalars and _is_constant(draws, key)}
        columns = {key: [draw[key] for draw in draws] for key in draws[0] if key not in shared}
        return {key: (torch if torch.is_tensor(each[0]) else np).stack(each) for key, each in columns.items()}, shared

    def _draws(self, indices: Any) -> list[dict[str, Any]]:
        draws = [self._one(index) for index in indices]
        shapes = [{key: list(np.shape(value)) for key, value in draw.items()} for draw in draws]
        for index, shape in zip(indices, shapes, strict=True):
            if shape != shapes[0]:
                raise InputError(
                    f"data: expected the same names and shapes in every draw of {self.name}, found {shapes[0]} in "
                    f"draw {indices[0]} and {shape} in draw {index}"
                )
        return draws

    def _one(self, index: int) -> dict[str, Any]:
        """Without its data a draw can be scored for no scheme, so a failure here ends the sweep."""
        try:
            draw = self.function(np.random.default_rng([self.seed, index]), **copy.deepcopy(self.keywords))
            if isinstance(draw, Mapping):
                return {key: _own_copy(value) for key, value in draw.items()}
        except (Exception, SystemExit) as error:
            raise InputError(f"data: {self.name} raised {type(error).__name__} in draw {index}: {error}") from error
        raise InputError(f"data: expected {self.name} to return a dictionary of arrays, found {type(draw).__name__}")


def _own_copy(value: Any) -> Any:
    """The function may fill the same array again for the next draw."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().resolve_conj().clone()
    return np.array(value) if np.ndim(value) else value


def _same(values: list[Any]) -> bool:
    return (
        len(
            {
                repr(value) if np.ndim(value) == 0 and not torch.is_tensor(value) else np.asarray(value).tobytes()
                for value in values
            }
        )
        == 1
    )


def _is_constant(draws: list[dict[str, Any]], key: str) -> bool:
    return np.ndim(draws[0][key]) == 0 and _same([draw[key] for draw in draws])
