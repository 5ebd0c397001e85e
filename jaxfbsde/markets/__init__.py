"""The shapes that σ may take, and market models that have a step of their own."""
