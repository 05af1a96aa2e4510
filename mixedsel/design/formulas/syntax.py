"""Quotes, brackets, and the one parser that turns the text of an expression into a tree."""

import ast
import keyword
import re
import warnings
from collections.abc import Container
from functools import lru_cache

from ...errors import FormulaError

QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_TOKEN = re.compile(rf"{QUOTED.pattern}|\^|(?<![\w.)\]'\"`])\.?[^\W\d][\w.]*")
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@lru_cache(maxsize=256)
def outline(text: str) -> str:
    """The text with everything inside quotes and brackets blanked, at the same length."""
    masked = QUOTED.sub(lambda match: "_" * len(match.group()), text)
    if stray := re.search("[`\"']", masked):
        raise FormulaError(f"The quote {stray.group()} in {text!r} is never closed.")
    expected: list[str] = []
    pieces, done = [], 0
    for match in re.finditer(r"[][(){}]", masked):
        if match.group() in _CLOSERS:
            if not expected:
                pieces.append(masked[done : match.end()])
                done = match.end()
            expected.append(_CLOSERS[match.group()])
        elif not expected or expected.pop() != match.group():
            raise FormulaError(f"The bracket {match.group()!r} in {text!r} has no partner.")
        elif not expected:
            pieces.append(" " * (match.start() - done))
            done = match.start()
    if expected:
        raise FormulaError(f"A bracket in {text!r} is never closed; add {expected[-1]!r}.")
    return "".join(pieces) + masked[done:]


def _is_python(name: str) -> bool:
    """Python would also take other letters, but changes some of them, as µ to μ."""
    parts = name.split(".")
    return name.isascii() and all(p.isidentifier() and not keyword.iskeyword(p) for p in parts)


def _odd_name(token: str, following: str, columns: Container[str]) -> str:
    """The start of a word that must be read as one name although Python would not, or ""."""
    if token in _OPERATORS or (token == "lambda" and re.match(r"\s*[\w:*]", following)):
        return ""
    if "." in token and re.match(r"\s*=(?!=)", following):
        return token
    name = token.rpartition(".")[0] if following.startswith("(") else token
    while name and name not in columns:
        name = name.rpartition(".")[0]
    if name:
        return name if "." in name or not _is_python(name) else ""
    return "" if _is_python(token) else token


def parse_expression(text: str, columns: Container[str] = ()) -> ast.Expression:
    """The tree, in which a name may be `quoted`, backticks included, or dotted as in R."""
    prefix, aliases = "_name", dict[str, str]()
    while prefix in text:
        prefix += "_" * len(prefix)

    def alias(match: re.Match[str]) -> str:
        token = name = match.group()
        if token == "^":  # Python's ** binds as R's ^ does, and Python's own ^ does not.
            return "**"
        if token[0] != "`":
            following = text[match.end() : match.end() + 20]
            name = "" if token[0] in "'\"" else _odd_name(token, following, columns)
        if not name:
            return token
        return f" {aliases.setdefault(name, f'{prefix}{len(aliases)}')}{token[len(name) :]} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_TOKEN.sub(alias, text).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is nested too deeply")
        raise FormulaError(
            f"{text[:200]!r} is not a valid expression: {reason}. Expressions are Python's, with "
            "% for R's %%, ~ for !, and `backticks` round odd names."
        ) from error
    names = {short: name for name, short in aliases.items()}
    for node in ast.walk(tree):
        for field in ("id", "arg", "attr"):
            if (short := getattr(node, field, None)) in names:
                setattr(node, field, names[short])
    return tree


def normalised(text: str) -> str:
    """The expression in the standard spacing and quotes, as its columns are named."""
    tree = parse_expression(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id.strip("`").isidentifier():
            node.id = node.id if keyword.iskeyword(node.id.strip("`")) else node.id.strip("`")
    try:
        return ast.unparse(tree).replace("\n", " ")
    except (RecursionError, ValueError) as error:
        raise FormulaError(f"{text[:200]!r} is too long; compute it as a column.") from error
