import ast
from pathlib import Path

import gateway
from gateway.common.alarm_kinds import KINDS

ROOT = Path(gateway.__file__).parent.parent


def texts(node):
    return {n.value for n in ast.walk(node) if isinstance(n, ast.Constant) and type(n.value) is str}


def kinds_given(argument, tree):
    """What a setter's first argument can be: a text, or a name that its module gives texts."""
    if isinstance(argument, ast.Constant):
        return {argument.value}
    if ast.unparse(argument) == "f'charger_{kind}'":
        return set()  # the calls of `trouble` give these
    assigned = {ast.unparse(n.targets[0]): n.value for n in tree.body if isinstance(n, ast.Assign)}
    if argument.id in assigned:
        return texts(assigned[argument.id])
    for node in ast.walk(tree):
        if not isinstance(node, ast.For | ast.FunctionDef) or argument not in ast.walk(node):
            continue
        if isinstance(node, ast.FunctionDef):
            if [parameter.arg for parameter in node.args.args[:2]] == ["self", argument.id]:
                calls = (n for n in ast.walk(tree) if isinstance(n, ast.Call))
                firsts = (n.args[0] for n in calls if ast.unparse(n.func) == f"self.{node.name}")
                return {kind for first in firsts for kind in kinds_given(first, tree)}
        elif isinstance(node.iter, ast.Tuple):
            return texts(node.iter)
        elif (table := ast.unparse(node.iter).removesuffix(".items()")) in assigned:
            return {value.value for value in assigned[table].values}
        elif "_alarms(" in ast.unparse(node.iter):
            return set()  # the keys of what that function returns give these
    raise AssertionError(f"cannot tell which kinds {argument.id} stands for")


def kinds_raised(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            # A setter is called, or is handed to `partial` or `call_later` before its arguments.
            words = [node.func, *node.args]
            for at, word in enumerate(words):
                if not isinstance(word, ast.Attribute):
                    continue
                if ast.unparse(word).endswith(("alarms.set", "alarms.set_all")):
                    yield from kinds_given(words[at + 1], tree)
                elif ast.unparse(word).endswith("listener.trouble"):
                    yield f"charger_{words[at + 2].value}"
        elif isinstance(node, ast.FunctionDef) and node.name.endswith("_alarms"):
            last = node.body[-1]
            if "dict[str, dict[" in ast.unparse(node.returns):
                yield from (key.value for key in last.value.keys)


def test_the_table_has_every_kind_that_the_source_raises():
    paths = [*ROOT.glob("gateway/**/*.py"), *ROOT.glob("protocols/ocpp/**/*.py")]
    sources = (path.read_text(encoding="utf-8") for path in paths)
    trees = (ast.parse(text) for text in sources if "alarms" in text or ".trouble(" in text)
    raised = {kind for tree in trees for kind in kinds_raised(tree)}
    assert raised == set(KINDS)
