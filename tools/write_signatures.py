"""Writes the declared options into the signatures and docstrings of the public functions, where editors can see them.

Run `python tools/write_signatures.py` after changing an option in fabdask/_options/. With --check it changes nothing,
and fails if a function is out of date.
"""

import ast
import dataclasses
import re
import sys
import textwrap
from pathlib import Path

from fabdask._messages import as_keywords
from fabdask._options import modules, requests
from fabdask._options.declaration import declared

API = Path(__file__).parents[1] / "fabdask" / "_api"
FUNCTIONS = {
    "correlation_test": requests.Request,
    "compare": requests.ComparisonRequest,
    "calibrate": requests.CalibrationRequest,
    "fisher_z": requests.FisherZRequest,
    "modules": modules.ModuleRequest,
}
REFER_TO_CORRELATION_TEST = ("calibrate", "fisher_z")
INDENT = " " * 4


def parameters(request):
    fields = {field.name: field for field in dataclasses.fields(request)}

    def line(field):
        default = "" if field.default is dataclasses.MISSING else f" = {field.default!r}".replace("'", '"')
        annotation = field.type.replace("'", '"')
        return f"{INDENT}{field.name}: {annotation}{default},\n"

    positional = [line(field) for field in fields.values() if not field.kw_only]
    keywords = [line(fields[name]) for name in declared(request) if fields[name].kw_only]
    return "".join([*positional, f"{INDENT}*,\n", *keywords])


def descriptions(function, request):
    options = {name: as_keywords(f"{one.help} {one.python}") for name, (one, _) in declared(request).items()}
    if function in REFER_TO_CORRELATION_TEST:
        shared = [name for name in options if name in declared(requests.Request)]
        options = {name: text for name, text in options.items() if name not in shared}
        for names in textwrap.wrap(", ".join(shared), 116):
            options[names.rstrip(",")] = "These are as in `correlation_test`."
    return "".join(
        f"{INDENT}{name}\n{textwrap.indent(textwrap.fill(text, 112), 2 * INDENT)}\n" for name, text in options.items()
    )


def rewritten(source, function, request):
    """The entries under Parameters that describe no declared option, such as `data`, are written by hand."""
    signature = rf"(?ms)^(def {function}\().*?(\) -> )"
    source = re.sub(signature, lambda found: f"{found[1]}\n{parameters(request)}{found[2]}", source, count=1)
    start = source.index("----------\n", source.index(f"def {function}(")) + len("----------\n")
    stop = source.index(f"\n{INDENT}Returns\n", start)
    entries = re.findall(rf"(?m)^{INDENT}((\w+).*\n(?:{2 * INDENT}.*\n)+)", source[start:stop])
    inputs = {field.name for field in dataclasses.fields(request) if not field.metadata}
    by_hand = "".join(INDENT + entry for entry, name in entries if name in inputs)
    return source[:start] + by_hand + descriptions(function, request) + source[stop:]


def main(check):
    outdated = []
    for function, request in FUNCTIONS.items():
        path = API / f"{function}.py"
        source = path.read_text(encoding="utf-8")
        if (wanted := rewritten(source, function, request)) != source:
            ast.parse(wanted)
            outdated.append(function)
            if not check:
                path.write_text(wanted, encoding="utf-8")
    return f"Run tools/write_signatures.py to update: {', '.join(outdated)}" if check and outdated else 0


if __name__ == "__main__":
    sys.exit(main("--check" in sys.argv))
