"""The problems whose solutions, as commit 2546292 saved them, are in `data`.

`data/version1-NAME.npz` is `solve(problem, key(0), 256, 8, **options)`. `data/version1-answers.npz`
holds what that commit's `load` then gave for `ask`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfbsde as fb


def own_features(t, x):
    return x[::2] * x[1::2]


def cases():
    """For each name, the problem and the options of its solve."""
    weights = np.linspace(0.2, 1.0, 6, dtype=np.float32)
    coupled = fb.Problem(
        lambda t, x, y, z: jnp.cos(x[0] + t) - z @ z / 4,
        lambda x: jnp.sum(jnp.sin(weights * x)) + x[0] * x[3] / 2,
        weights - 0.5,
        1.0,
        mu=lambda t, x: -weights * x,
    )
    return {
        "coupled": (coupled, {"scheme": fb.LocalRegression(features=own_features)}),
        "bermudan": (fb.problems.geometric_put(d=3, dates=4).problem, {"spread": 10.0}),
        "digital": (fb.problems.digital(d=2).problem, {}),
    }


def cases_of_format_2():
    """The same for `data/version2-*.npz`, from commit 5083e46. Today's models differ on these."""
    hinged = fb.Problem(
        lambda t, x, y, z: -y / 10,
        lambda x: jax.nn.relu(x[0] + x[1] - 1) + jnp.maximum(x[2], 0),
        np.float32([0.4, 0.5, 0.1]),
        1.0,
        events=fb.Events([0.5], pay=lambda t, x: jax.nn.relu(x[0] - x[2])),
    )
    spending = fb.ControlProblem(
        lambda t, x, a: x[0] * a[0] + a @ a,
        lambda x: x @ x,
        [1.0, 0.5],
        1.0,
        lambda t, x, a: -a[0] * jnp.array([1, 0.5]),
        0.4,
        controls=1,
        bounds=(0, 6),
    )
    return {"hinged": hinged, "spending": spending}


def kinds_of_format_2():
    """One for each kind of stored model: its problem, M, and what its file must have. N is 8."""
    wavy = fb.Problem(
        lambda t, x, y, z: -z @ z / 2,
        lambda x: jnp.cos(x).prod() + jnp.sin(3 * x[0] * x[1]),
        np.float32([0.3, 0.1, -0.4, 0.2]),
        1.0,
    )
    far = fb.Problem(
        fb.drivers.discounting(0.05),
        lambda x: jnp.maximum(x[0] - 9, 0),
        1.0,
        1.0,
        forward=fb.GeometricBrownian(0.05, 0.9),
    )
    front = fb.Problem(lambda t, x, y, z: 5 * y * z[0], lambda x: jnp.tanh(2 * x[0]), 0.1, 1.0)
    walled = fb.Problem(
        lambda t, x, y, z: y[::-1] - y + x[0],
        lambda x: jnp.stack([x @ x, jnp.sin(x[1])]),
        np.float32([0.1, 0.2]),
        1.0,
        sigma=0.5,
        boundary=fb.Absorbing(lambda x: 1 - x @ x, np.float32([1, 0])),
        jumps=fb.Jumps(0.5, lambda key, t, x: -x, lambda t, x, U: U[::-1] ** 2 / 10),
        equations=2,
    )
    along_a_line = fb.Problem(
        lambda t, x, y, z: -z @ z / 2, lambda x: 0.3 * jnp.sin(x.sum() / 5 + 1), np.zeros(24), 1.0
    )
    catalogue = fb.problems
    return {
        "lean": (along_a_line, 1024, '"is_lean": true'),
        "f_on_g": (wavy, 512, '"has_f_on_g": true'),
        "transformed": (far, 256, "model/chart/value_gain"),
        "lattice": (front, 64, "model/line/values"),
        "system": (walled, 64, "model/wall_noise"),
        "bermudan": (catalogue.geometric_put(d=3, dates=4).problem, 64, '"switch_count": 1'),
        "policy": (catalogue.portfolio().problem, 256, "slices/leash/low"),
    }


def ask(solution, problem):
    """u, ∇u and the two yes-or-no questions, on and between the nodes, near and far."""
    x0 = np.asarray(problem.x0)
    noise = np.random.RandomState(0).standard_normal((12, len(x0)))
    x = x0 + np.maximum(np.abs(x0), 1) * np.tanh(noise * np.geomspace(0.02, 2, 12)[:, None]) * 0.9
    times = float(problem.T) * np.array([0.0, 0.03, 0.5, 0.61, 1.0])
    answers = {
        "u": [solution.u(t, x, warn=False) for t in times],
        "grad": [solution.grad(t, x, warn=False) for t in times],
        "covers": [solution.covers(t, x) for t in times],
    }
    if isinstance(problem, fb.ControlProblem):
        answers["control"] = [solution.control(t, x, warn=False) for t in times]
    elif problem.obstacle is not None:
        answers["stops"] = [solution.should_stop(t, x, warn=False) for t in times]
    return {name: np.array(answer) for name, answer in answers.items()}
