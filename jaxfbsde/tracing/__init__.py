"""A user's function, frozen into a program and the numbers that it uses.

- `program`: a program as plain data. Two of them compare equal if they compute the same thing
  from the same numbers, and then share one compiled solver.
- `record`: from JAX's trace of a function to a program.
- `snapshot`: the function as a `Problem` holds it, and as the solver takes it.
- `linalg`: keeps dense linear algebra from hanging.
- `waves`: keeps sines and cosines from being computed many times over.
- `analysis`: what the solver wants to know of a function's form.
- `structure`: the same, for one that is to be minimised.
"""
