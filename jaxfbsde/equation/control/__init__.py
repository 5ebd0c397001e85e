"""Control problems, and the equations that the solver makes of them.

- `problem`: `ControlProblem`, as the user states it.
- `lowering`: from that to a `Problem`.
- `hamiltonian`: what a control is worth at one point, and the best one.
- `holding`: the linear problem that is left when the control is held fixed.
- `optimum`: the minimum of a function over a box.
"""
