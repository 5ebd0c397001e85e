"""The default scheme: fit a model of u by a backward sweep, then correct it on fresh paths.

In the order of a run: `plan`, `model`, `sweep`, `verify` and `derivatives`. `docs/method.md` gives
the mathematics, and `docs/code.md` the files.
"""
