"""The form of a pytree: all that tracing can learn of it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax

_MOST_ANSWERS = 256

STATIC = {"static": True}  # the metadata of a field that is part of the form

Class = TypeVar("Class")
Question = TypeVar("Question", bound=Callable)


class Form(NamedTuple):
    """A pytree without its numbers: each leaf is an array's shape and dtype, or is `Fixed`."""

    tree: Any
    leaves: tuple

    def filled(self, arrays: Any) -> Any:
        """The pytree that has these arrays."""
        given = iter(arrays)
        leaves = [leaf.value if type(leaf) is Fixed else next(given) for leaf in self.leaves]
        return jax.tree.unflatten(self.tree, leaves)

    def arrays(self) -> list[tuple]:
        """The shape and the dtype of each of its arrays."""
        return [leaf for leaf in self.leaves if type(leaf) is not Fixed]


class Fixed(NamedTuple):
    """A leaf that is no array. Another value calls for another program."""

    kind: type
    value: Hashable


def split(pytree: Any) -> tuple[Form, list]:
    """The form, and the arrays."""
    leaves, tree = jax.tree.flatten(pytree)
    forms, arrays = [], []
    for leaf in leaves:
        if hasattr(leaf, "dtype"):
            forms.append((leaf.shape, leaf.dtype))
            arrays.append(leaf)
        else:
            forms.append(Fixed(type(leaf), leaf))
    return Form(tree, tuple(forms)), arrays


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(kind: type[Class]) -> type[Class]:
    """A frozen dataclass that is a pytree. Each method call on an equinox module takes 0.1 ms."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


def by_form(question: Question) -> Question:
    """A function that traces its arguments, and whose answer is the same for all of one form."""

    @functools.lru_cache(_MOST_ANSWERS)
    def answer(asked: _Arguments) -> Any:
        return question(*asked.take())

    return functools.wraps(question)(lambda *args: answer(_Arguments(split(args)[0], [args])))  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class _Arguments:
    """They compare by their form. A cache must not keep the arrays, which may be tracers."""

    form: Form
    given: list[tuple] = dataclasses.field(compare=False)

    def take(self) -> tuple:
        return self.given.pop()
