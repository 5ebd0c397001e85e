"""The backward sweep, which fits the model from T down to 0."""
