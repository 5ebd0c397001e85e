"""The default scheme: fit a model of u by a backward sweep, then correct it on fresh paths.

`docs/method.md` gives the mathematics. In the order of a run:

- `pilot`, `grid`: look for jumps and fast time scales, and place the time steps.
- `sweep`: the backward recursion, which fits one `model.Slice` at each time (`fit`), out of
  `features`, bumps at `anchors`, and a `growth` term learnt from the residuals.
- `fresh`, `probe`: new paths measure what the model got wrong.
- `estimate`: the answer and its error bar. `memory`: what all this holds.
- `derivative`: JAX's rules for y0, from the estimates of `sensitivity` and `difference`.
"""
