"""From JAX's trace of a function to a `Program` and its table of numbers.

A jaxpr is not a faithful copy of a function. Its constants may be views of the caller's arrays, and
its derivative rules are Python functions that run later, on whatever values they then find. So the
arrays are copied, and the rules are traced at once.
"""

import functools
import os
import sysconfig
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .indices import check_indices, constant_integers
from .program import (
    Atom,
    Bind,
    Call,
    Constant,
    CustomDerivative,
    LinearSolve,
    Number,
    Operation,
    Program,
    Scan,
    Select,
    Step,
    Switch,
    Undifferentiable,
    While,
    floats,
    is_float,
)

# A rule usually calls its own function, so there is no last one. The solver differentiates twice,
# and this leaves two more orders to its caller.
_ORDERS = 4
# These only say where an array lives, which the solver decides for itself.
_PLACEMENTS = ("pvary", "reshard", "sharding_constraint", "device_put")
_JAX, _PYTHON = os.path.join(jax.__path__[0], ""), sysconfig.get_path("stdlib")
_HIGHEST_POWER = 64
_CALLBACKS = ("pure_callback", "io_callback", "ffi_call")


class Recorder:
    """Translates jaxprs, and collects their `numbers`.

    `name` is that of the function, for messages. `adapt` may replace each primitive's operation.
    """

    def __init__(self, name: str, adapt: Callable[[Bind], Operation]) -> None:
        self.name, self.adapt = name, adapt
        self.numbers: list[Any] = []
        # Whether some of the user's code stands in a `jit`, a loop or a branch.
        self.nests_user_code = False
        self._arrays: dict[int, tuple[Any, Number]] = {}
        self._order = 0
        # For each program under way: its variables' atoms, and what it lends to its next step.
        self._scopes: list[tuple[dict[Any, Atom], list[tuple[int, Atom]]]] = []

    def record(self, fn: Callable, *args: Any, held: int = 0) -> tuple[Program, Any]:
        """The program, and the shapes of its results. The first `held` arguments become numbers."""
        # JAX remembers a trace for as long as the function lives, so it gets a new function.
        closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        given = [self._number(arg) for arg in args[:held]]
        return self._translate(closed, lift=True, given=given), shapes

    def _translate(self, closed: Any, lift: bool, given: Sequence[Atom] = ()) -> Program:
        """With `lift`, floating literals become numbers, so that their values compile nothing."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        count = arguments = len(jaxpr.invars) - len(given)
        known = [*map(self._array, constants), *given, *range(arguments)]
        atoms = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

        def atom(source: Any, lift: bool) -> Atom:
            if not isinstance(source, core.Literal):
                return atoms[source]
            value = np.array(source.val, _shape(source).dtype)
            if value.ndim or (lift and is_float(value)):
                return self._number(value)
            return Constant(value.tobytes(), value.dtype)

        steps, lent = [], list[tuple[int, Atom]]()
        self._scopes.append((atoms, lent))
        indices = constant_integers(jaxpr.constvars, constants)
        for eqn in jaxpr.eqns:
            check_indices(eqn, indices)
            # A literal exponent stays: the compiler turns x**2.0 and x**0.5 into far cheaper code.
            fixed = 1 if eqn.primitive.name == "pow" else None
            operands = tuple(atom(v, lift and i != fixed) for i, v in enumerate(eqn.invars))
            if eqn.primitive.name in _PLACEMENTS:
                atoms.update(zip(eqn.outvars, operands, strict=True))
                continue
            inputs, results = (tuple(map(_shape, side)) for side in (eqn.invars, eqn.outvars))
            step = Step(self._operation(eqn), operands, inputs, results, tuple(lent))
            steps.append(_as_whole_power(step) if fixed else step)
            lent.clear()
            atoms.update((v, count + i) for i, v in enumerate(eqn.outvars))
            count += len(eqn.outvars)
        self._scopes.pop()
        return Program(arguments, tuple(steps), tuple(atom(v, lift) for v in jaxpr.outvars))

    def _number(self, value: Any) -> Number:
        self.numbers.append(value)
        return Number(len(self.numbers) - 1)

    def _array(self, value: Any) -> Number:
        """A constant of a jaxpr. In a rule it may be a tracer of a program that is under way."""
        if isinstance(value, jax.Ref):
            raise TypeError(
                "It reads a jax.Ref, which cannot be held. Pass it the value, ref[...]."
            )
        source = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
        if isinstance(source, core.Literal):
            return self._number(np.array(source.val, value.dtype))
        for atoms, lent in reversed(self._scopes):
            if isinstance(source, core.Var) and source in atoms:
                stand_in = self._number(np.zeros((), bool))
                lent.append((stand_in.index, atoms[source]))
                return stand_in
        if id(value) not in self._arrays:
            copy = np.array(value) if isinstance(value, np.ndarray) else value
            self._arrays[id(value)] = value, self._number(copy)
        return self._arrays[id(value)][1]

    def _nested(self, closed: Any) -> Program:
        """The literals of JAX's own functions never change, and are better left to the compiler."""
        theirs = _is_user_code(closed)
        self.nests_user_code |= theirs
        return self._translate(closed, lift=theirs)

    def _operation(self, eqn: Any) -> Operation:
        kind, params = eqn.primitive.name, eqn.params
        if kind in ("jit", "remat2"):
            return Call(self._nested(params["jaxpr"]))
        if kind == "cond":
            branches = tuple(map(self._nested, params["branches"]))
            platforms = params.get("branches_platforms")
            if platforms or eqn.effects or not all(map(_is_harmless, branches)):
                return Switch(branches, platforms)
            return Select(branches)
        if kind == "while":
            reason = (
                f"{self.name} uses lax.while_loop, which JAX cannot differentiate in reverse mode. "
                "Use lax.scan or lax.fori_loop with a fixed count, or give the loop a derivative "
                "with jax.custom_jvp or lax.custom_root."
            )
            return While(
                self._nested(params["cond_jaxpr"]), self._nested(params["body_jaxpr"]), reason
            )
        if kind == "scan":
            return self._scan(eqn)
        if kind == "custom_linear_solve":
            product, _, solve, transposed = (j and self._nested(j) for j in params["jaxprs"])
            return LinearSolve(product, solve, transposed, tuple(params["const_lengths"]))
        if kind in ("custom_jvp_call", "custom_vjp_call"):
            return self._custom_derivative(eqn, params["num_consts"])
        if kind in _CALLBACKS:
            reason = (
                f"{self.name} uses jax.{kind}, which has no derivative. Give it one with "
                "jax.custom_jvp, or write it with jax.numpy."
            )
            return Undifferentiable(self._bind(eqn), len(eqn.invars), reason)
        return self.adapt(self._bind(eqn))

    def _bind(self, eqn: Any) -> Bind:
        params = {
            name: None if isinstance(value, jax.NamedSharding) else value
            for name, value in eqn.params.items()
        }
        if params.get("vmap_method", "") is None:  # the solver always maps over particles
            params["vmap_method"] = "sequential"
        return Bind(eqn.primitive, params, self._key(sorted(params.items())))

    def _key(self, item: Any) -> Hashable:
        """Equal for two parameters of a primitive only if they mean the same."""
        if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            inner = Recorder(self.name, self.adapt)
            program = inner._nested(item)
            self.nests_user_code |= inner.nests_user_code
            return program, self._key(inner.numbers)
        if isinstance(item, tuple | list):
            return tuple(map(self._key, item))
        if isinstance(item, np.ndarray):
            return item.tobytes(), item.dtype, item.shape
        try:
            hash(item)
        except TypeError:
            return _Identity(item)
        return item

    def _scan(self, eqn: Any) -> Scan:
        """What is scanned or stacked has one axis more outside the body than inside."""
        params, body = eqn.params, eqn.params["jaxpr"]

        def unchanged(outside: list, inside: list) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

        carried = unchanged(eqn.outvars, body.out_avals)
        constants = unchanged(eqn.invars, body.in_avals) - carried
        loop = params["length"], params["reverse"], params["unroll"]
        return Scan(self._nested(body), constants, carried, *loop)

    def _custom_derivative(self, eqn: Any, closed_over: int) -> Operation:
        """The first `closed_over` operands are not arguments of the rule."""
        types, body = [v.aval for v in eqn.invars], eqn.params["call_jaxpr"]
        explicit = tuple(i for i in range(closed_over, len(types)) if is_float(types[i]))
        original = Bind(eqn.primitive, eqn.params, _Identity(eqn))
        reverse = eqn.primitive.name == "custom_vjp_call"
        jvp = functools.partial(_rule, original, explicit, _jvp_by_vjp if reverse else jax.jvp)
        try:
            rule = self._next_order(jvp, types, [types[i] for i in explicit])
            reason = f"{self.name} has custom derivative rules to order {_ORDERS} only."
        except Exception as error:  # a rule that fails is no fault until it is needed
            if type(error).__name__ == "CustomVJPException" and explicit:
                # JAX forgets the count when it runs a jaxpr again, and the rule then objects.
                return self._custom_derivative(eqn, explicit[0] + 1)
            rule = None
            reason = (
                f"A custom derivative rule in {self.name} failed. Mend it, and pass it what it "
                f"needs as arguments: {type(error).__name__}: {error}"
            )
            if eqn.params["symbolic_zeros"]:  # it may serve for fewer tangents than all
                return Undifferentiable(original, closed_over, reason)
        return CustomDerivative(self._translate(body, _is_user_code(body)), rule, explicit, reason)

    def _next_order(self, rule: Callable, *args: Any) -> Program | None:
        self._order, scopes = self._order + 1, list(self._scopes)
        try:
            return self.record(rule, *args)[0] if self._order <= _ORDERS else None
        finally:
            self._order, self._scopes = self._order - 1, scopes


class _Identity:
    """Compares by the identity of its object."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item


def _shape(variable: Any) -> Any:
    aval = variable.aval
    return jax.ShapeDtypeStruct(getattr(aval, "shape", ()), getattr(aval, "dtype", bool))


def _is_user_code(closed: Any) -> bool:
    """Whether a line from outside JAX may have had a part in it."""
    jaxpr = getattr(closed, "jaxpr", closed)
    stacks = (eqn.source_info.traceback for eqn in jaxpr.eqns)
    files = {code.co_filename for stack in stacks if stack for code in stack.raw_frames()[0]}
    return not jaxpr.eqns or not all(map(_is_of_jax_or_python, files))


def _is_of_jax_or_python(file: str) -> bool:
    """Outside a virtual environment, installed packages lie in the standard library's folder."""
    return file.startswith(_JAX) or (file.startswith(_PYTHON) and "-packages" not in file)


def _as_whole_power(step: Step) -> Step:
    """x**2 for x**2.0, which would pass for a root."""
    base, exponent = step.operands
    if not isinstance(exponent, Constant) or not is_float(step.inputs[0]):
        return step
    power = np.frombuffer(exponent.raw, exponent.dtype)[0]
    if power % 1 != 0 or abs(power) > _HIGHEST_POWER:
        return step
    whole = Bind(jax.lax.integer_pow_p, {"y": int(power)}, (("y", int(power)),))
    return Step(whole, (base,), step.inputs[:1], step.results, step.lent)


def _is_harmless(program: Program) -> bool:
    """Whether it may be run where it is not meant to be: it always ends, and calls nothing back."""
    return not any(
        isinstance(step.operation, While | Undifferentiable)
        or not all(map(_is_harmless, step.operation.parts()))
        for step in program.steps
    )


def _rule(function: Bind, explicit: tuple, jvp: Callable, operands: list, tangents: list) -> list:
    """The function's results, and then their tangents by its own rule."""

    def of_explicit(*moving: Any) -> tuple[list, Sequence]:
        moved = dict(zip(explicit, moving, strict=True))
        results = function((), *(moved.get(i, operand) for i, operand in enumerate(operands)))
        return floats(results), results

    primals = [operands[i] for i in explicit]
    _, changes, results = jvp(of_explicit, primals, tangents, has_aux=True)
    return [*results, *changes]


def _jvp_by_vjp(fn: Callable, primals: list, tangents: list, has_aux: Literal[True]) -> tuple:
    """`jax.jvp` for a function that has only a reverse rule."""
    values, pull_back, extra = jax.vjp(fn, *primals, has_aux=has_aux)
    try:
        (changes,) = jax.linear_transpose(pull_back, values)(tuple(tangents))
    except (NotImplementedError, AssertionError, ValueError):
        # The rule is not visibly linear, as when it calls back, so it is asked for each row.
        flat, unflatten = ravel_pytree(values)
        basis = jnp.eye(len(flat), dtype=flat.dtype)
        rows = jax.lax.map(lambda seed: pull_back(unflatten(seed)), basis)
        terms = (jnp.tensordot(r, t, t.ndim) for r, t in zip(rows, tangents, strict=True))
        changes = unflatten(sum((term.astype(flat.dtype) for term in terms), jnp.zeros_like(flat)))
    return values, changes, extra
