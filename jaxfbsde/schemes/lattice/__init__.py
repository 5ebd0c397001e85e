"""Finite differences, for a u that carries itself along one direction.

Such a u may steepen into a front, whose place is set by all the values that have run into it. A fit
to particles misplaces it by many times its width. Nor can fresh paths correct that, since the few
that enter the front have weights that grow without bound. Central differences keep the balance.
"""
