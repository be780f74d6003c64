"""Text and numbers for a LaTeX table that needs no package, and in which text stays text."""

import math
import re
import unicodedata

_SYMBOLS = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # LaTeX's default font has no straight double quote, but its typewriter font does.
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "–": "--",
    "−": "$-$",
    "∞": r"$\infty$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
}
# The capitals that look like Latin ones have no command, and neither has the small omicron.
_GREEK_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_FORMULA = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")
# Mathtext has checked all of a formula but what stands in \text.
_TEXT_IN_FORMULA = re.compile(r"\\text\s*\{((?:\\.|[^\\}])*)\}")


def latex_text(text: str, formulas: bool = False) -> str:
    """Source that prints the text. With `formulas`, `$...$` stays mathematics, as in a figure."""
    text = " ".join(text.split())
    if not formulas or len(re.findall(r"(?<!\\)\$", text)) % 2:
        return _escaped(text)
    parts = _FORMULA.split(text)
    parts[::2] = [_escaped(part.replace(r"\$", "$")) for part in parts[::2]]
    parts[1::2] = map(_formula, parts[1::2])
    return "".join(parts)


def _formula(source: str) -> str:
    parts = _TEXT_IN_FORMULA.split(source)
    parts[::2] = [re.sub(r"[^\x00-\x7f]", _boxed, part) for part in parts[::2]]
    parts[1::2] = [rf"\mbox{{{_escaped(part)}}}" for part in parts[1::2]]
    return f"${''.join(parts)}$"


def _boxed(character: re.Match[str]) -> str:
    return rf"\mbox{{{_escaped(character[0])}}}"


def _escaped(text: str) -> str:
    # Two hyphens would become a dash, and two apostrophes a quotation mark.
    parts = re.split(r"(?<=-)(?=-)|(?<=')(?=')", text)
    return "{}".join("".join(map(_character, part)) for part in parts)


def _character(character: str) -> str:
    character = _GREEK_LIKE_LATIN.get(character, character)
    name = unicodedata.name(character, "")
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name)
    if greek and "Α" <= character <= "ω":
        letter = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{letter.capitalize() if greek[1] == 'CAPITAL' else letter}$"
    return _SYMBOLS.get(character, character)


def latex_number(value: float, form: str) -> str:
    """The number in this format, such as `.4g`, for math mode."""
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    digits, _, exponent = format(value, form if value else "g").partition("e")
    return digits.removesuffix(".") + (rf"\times10^{{{int(exponent)}}}" if exponent else "")
