"""Doing for each component what is done for one equation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from ...equation.system import component, component_numbers
from ...runtime.arrays import is_numpy
from ...runtime.kernels import side_by_side
from ..model.features import Basis
from ..model.slice import Model


def component_basis(basis: Basis, number: ArrayLike) -> Basis:
    """The features of one component."""
    return dataclasses.replace(basis, problem=component(basis.problem, number))


def component_model(model: Model, number: Any) -> Model:
    """The model of one component. That of one equation stays as it is."""
    if model.basis.problem.system is None:
        return model
    slices = model.slices.holding(model.slices.data[:, number])
    return Model(component_basis(model.basis, number), model.times, model.exercise, slices)


def in_turn(fn: Callable, rows: Any) -> Any:
    """`lax.map`. In NumPy the rows share the cores."""
    if not is_numpy():
        return lax.map(fn, rows)
    count = len(jax.tree.leaves(rows)[0])
    found = side_by_side(lambda i: fn(jax.tree.map(lambda a: a[i], rows)), range(count))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def over_components(fn: Callable, model: Model, *rows: Any) -> Any:
    """fn(model, *rows) for each component, stacked; or just that, for one equation."""
    if model.basis.problem.system is None:
        return fn(model, *rows)
    numbers = component_numbers(model.basis.problem)
    return in_turn(lambda row: fn(component_model(model, row[0]), *row[1:]), (numbers, *rows))


def changed(change: Callable, model: Model) -> Model:
    """The model whose components are change(component). Only its slices change."""
    if model.basis.problem.system is None:
        return change(model)
    slices = over_components(lambda one: change(one).slices, model)
    return dataclasses.replace(model, slices=slices.holding(slices.data.swapaxes(0, 1)))
