import ast
import re
from pathlib import Path

import qiskit_sgqsl

SOURCES = list(Path(qiskit_sgqsl.__file__).parent.rglob("*.py"))


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def defined_names(path):
    for node in nodes(path):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", None)


def private_names_used(path):
    for node in nodes(path):
        name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "value", None)
        if isinstance(name, str) and re.fullmatch("_[a-z][a-z_]+", name):
            yield name


def test_only_the_compat_layer_uses_private_names_of_other_libraries():
    ours = {
        name for path in SOURCES if path.parent.name != "compat" for name in defined_names(path)
    }
    users = {path.parent.name for path in SOURCES if set(private_names_used(path)) - ours}
    assert users == {"compat"}
