"""Names from the data as text in each format, never as its markup."""

import html
import re

_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho
varsigma sigma tau upsilon phi chi psi omega"""
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
# Plain LaTeX stops at these characters unless they are set as mathematics.
_MATHEMATICS = {
    **{chr(ord("α") + j): "\\" * (name != "o") + name for j, name in enumerate(_GREEK.split())},
    **{letter: "\\" + name for letter, name in zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True)},
    **{"−": "-", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "∞": r"\infty"},
    **{chr(ord("₀") + digit): f"_{digit}" for digit in range(10)},
}
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}", "\n": " ", "\r": " "},
    **{symbol: f"${command}$" for symbol, command in _MATHEMATICS.items()},
}


def escape_html(text: str) -> str:
    """A dollar sign in an element of its own is not paired with another as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def escape_latex(text: str) -> str:
    """Two hyphens are kept from becoming a dash."""
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(symbol, symbol) for symbol in text))


def escape_markdown(text: str) -> str:
    """Entities stand for the characters that not every reader lets a backslash escape."""
    escaped = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", html.escape(text, quote=False))
    return re.sub("[$~^@]", lambda match: f"&#{ord(match.group())};", escaped)
