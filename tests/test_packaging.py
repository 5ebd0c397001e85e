"""What an installation brings with it."""

import ast
import pathlib
import re
import sys
import tomllib

ROOT = pathlib.Path(__file__).parents[1]


def imported_by(path):
    """The packages that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_import_is_a_declared_dependency():
    """What JAX happens to install changes between its releases."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["plot"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    imported = {name for path in (ROOT / "jaxfbsde").rglob("*.py") for name in imported_by(path)}
    assert "jax" in imported
    assert imported - sys.stdlib_module_names - {"jaxfbsde"} - declared == set()
