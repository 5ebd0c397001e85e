"""The user's functions and constants: their signatures, and the checks on them."""
