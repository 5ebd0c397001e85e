"""How a path moves, and what walls, dates and jumps do to it."""
