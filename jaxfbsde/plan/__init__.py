"""Before any fitting: a pilot run, and the time grid that it suggests."""
