"""The `jaxfbsde` command. Nothing here is part of the Python interface."""
