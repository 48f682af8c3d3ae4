"""Messages for streams that lack our symbols, such as a pipe on Windows."""

import re
import unicodedata

_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹⁺⁻⁽⁾]+")
_SYMBOLS = {
    "−": "-",
    "–": "-",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "µ": "u",
    "μ": "u",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "√": "sqrt",
    "∞": "inf",
    "½": "1/2",
    "°": "deg",
    "⟨": "<",
    "⟩": ">",
    "→": "->",
    "…": "...",
    "\N{COMBINING TILDE}": "",
}


def spelled_for(encoding: str, text: str) -> str:
    """The text in this encoding's characters, with nothing lost: 10⁻⁵ becomes 10^-5, and χ becomes chi."""
    if _fits(text, encoding):
        return text
    # An exponent goes as a whole, as cp1252 has the ¹ of 10¹⁴ but not the ⁴.
    text = _SUPERSCRIPTS.sub(lambda run: run[0] if _fits(run[0], encoding) else _power(run[0]), text)
    return "".join(char if _fits(char, encoding) else _spelled(char) for char in text)


def _fits(text: str, encoding: str) -> bool:
    return text.encode(encoding, "ignore").decode(encoding, "ignore") == text


def _power(run: str) -> str:
    return "^" + unicodedata.normalize("NFKC", run).replace("−", "-")


def _spelled(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    folded = unicodedata.normalize("NFKC", char)
    return folded if folded.isascii() else char.encode("ascii", "backslashreplace").decode()
