"""docs/errors.md quotes only messages that exist, and has every warning and note."""

import ast
import functools
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/errors.md").read_text(encoding="utf-8")
WARNING_CALLS = {"warn", "give"}
# Modules that warn with sentences from elsewhere, and the modules or functions that word those.
WORDED_IN = {
    "problem/notices.py": [],
    "problem/formulation.py": [
        "problem/jumps.py:jumping_material",
        "problem/coverage.py:surplus",
        "problem/coverage.py:time_in_laplacian",
    ],
    "problem/posedness.py": ["problem/posedness.py:check_means_repeat"],
    "solver/api.py": [
        "adapt/verdict.py",
        "nonlinear/misfit.py",
        "stepping/outcome.py:outcome_of",
        "stepping/outcome.py:_thin_gap",
    ],
}


@functools.cache
def modules():
    package = ROOT / "kfpde"
    return {
        path.relative_to(package).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
        for path in package.rglob("*.py")
    }


def texts(node):
    """The strings below a node, but for docstrings, with … for whatever is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(each.value if isinstance(each, ast.Constant) else "…" for each in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def phrases(page):
    cells = re.findall(r'^\| (".*?") \|', page, re.MULTILINE)
    return [phrase for cell in cells for phrase in re.findall(r'"(.*?)"', cell)]


def quotes(phrase, message):
    return re.search(".*".join(re.escape(part.strip()) for part in phrase.split("…")), message)


def unlisted(messages, heading):
    listed = phrases(PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0])
    return [each for each in messages if not any(quotes(phrase, each) for phrase in listed)]


def sentences(place):
    """Those that a module or one of its functions returns, collects or calls its message."""
    path, _, name = place.partition(":")
    scope = modules()[path]
    if name:
        (scope,) = (each for each in scope.body if getattr(each, "name", None) == name)
    for node in ast.walk(scope):
        is_named = isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "message"
        is_added = isinstance(node, ast.Expr) and ast.unparse(node).startswith("doubts.append(")
        if is_named or is_added or isinstance(node, ast.Return):
            yield from (text for text in texts(node) if re.match("[A-Z…].{35}", text))


def test_every_row_quotes_a_message_of_the_source():
    source = "\n".join(text for tree in modules().values() for text in texts(tree))
    rows = re.findall(r"^\| (?!the \w+ says|---)(.)", PAGE, re.MULTILINE)
    assert set(rows) == {'"'}
    assert [phrase for phrase in phrases(PAGE) if not quotes(phrase, source)] == []


def test_every_warning_is_listed():
    messages, indirect = [], set()
    for path, tree in modules().items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            if getattr(call.func, "attr", getattr(call.func, "id", None)) in WARNING_CALLS:
                if isinstance(call.args[0], ast.JoinedStr):
                    messages += texts(call.args[0])
                else:
                    indirect.add(path)
    assert indirect == set(WORDED_IN)
    for place in (each for places in WORDED_IN.values() for each in places):
        assert (found := list(sentences(place))), place
        messages += found
    assert unlisted(messages, "AccuracyWarning") == []


def test_every_note_is_listed():
    notes = [
        max(texts(node.value), key=len)
        for tree in modules().values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign) and ".notes[" in ast.unparse(node.targets[0])
    ]
    assert notes and unlisted(notes, "Notes in the report") == []
