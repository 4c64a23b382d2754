"""Each code of a doubt has one entry in the manual, and a test that names it."""

import ast
import functools
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "doubts.md").read_text("utf-8")
ENTRIES = re.findall(r"^\| `(\w+)` \| [^|]+ \|$", PAGE, re.M)


@functools.cache
def source_nodes():
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "dxtreme").rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree)]


def words(nodes):
    texts = (node.value for node in nodes if isinstance(node, ast.Constant))
    return {text for text in texts if isinstance(text, str) and re.fullmatch("[a-z_]+", text)}


def codes_in_source():
    """What is passed as `code` to `Doubt`, directly or through a function or a loop."""
    position = {"Doubt": 0}
    for node in source_nodes():
        if isinstance(node, ast.FunctionDef):
            names = [arg.arg for arg in node.args.args if arg.arg != "self"]
            if "code" in names and "Doubt(" in ast.unparse(node):
                position[node.name] = names.index("code")
    found = []
    for node in source_nodes():
        if isinstance(node, ast.Call):
            k = position.get(getattr(node.func, "id", getattr(node.func, "attr", None)))
            if k is not None:
                found += node.args[k : k + 1] + [w.value for w in node.keywords if w.arg == "code"]
        elif isinstance(node, ast.For) and isinstance(node.iter, ast.Tuple):
            names = [getattr(name, "id", None) for name in getattr(node.target, "elts", ())]
            if "code" in names:
                found += [row.elts[names.index("code")] for row in node.iter.elts]
    return words(found)


@pytest.mark.slow
def test_every_code_has_an_entry():
    codes = codes_in_source()
    assert {"not_converged", "absurd_level", "historic_peaks"} <= codes
    assert not codes - set(ENTRIES), "Add these to docs/doubts.md."


def test_every_entry_is_a_code_and_stands_once():
    assert not set(ENTRIES) - words(source_nodes())
    assert len(ENTRIES) == len(set(ENTRIES))


@pytest.mark.slow
def test_every_code_is_named_by_a_test():
    named = set()
    for path in (ROOT / "tests").rglob("test_*.py"):
        if not path.samefile(__file__):
            named |= words(ast.walk(ast.parse(path.read_text("utf-8"))))
    untested = (codes_in_source() | set(ENTRIES)) - named
    assert not untested, "Write a test that raises each of these, and that names its code."
