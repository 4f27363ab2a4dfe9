"""Users' names as matplotlib's text, which takes whatever stands between two dollar signs for a formula."""

import re
import textwrap

from matplotlib import rcParams
from matplotlib.mathtext import MathTextParser

_DOLLAR = re.compile(r"(?<!\\)\$")
_FORMULA = re.compile(r"(?<!\\)\$(.*?)(?<!\\)\$")
_MOST_LINES = 5
_LONGEST_FORMULA = 300  # characters
# Characters for private use. Each stands for a piece that no line may break.
_FIRST_STAND_IN = 0xF0001
_FILLER = chr(0xF0000)


def as_text(name: str) -> str:
    """Formulas stay formulas, and any other dollar sign is drawn as one."""
    lines = (_printable(line) for line in name.split("\n"))
    return "\n".join(line if _has_formulas(line) else _escaped(line) for line in lines)


def wrapped(*names: str, width: int) -> str:
    """A name, or a range from one to another, in a few short lines. A very long one loses its middle."""
    pieces: dict[str, str] = {}

    def stand_in(piece: str) -> str:
        return pieces.setdefault(piece, chr(_FIRST_STAND_IN + len(pieces)))

    def protected(name: str) -> str:
        # Matplotlib reads line by line, so a formula must not be broken, and nor must an escaped dollar sign.
        line = _printable(name)
        if _has_formulas(line):
            line = _FORMULA.sub(lambda found: stand_in(found[0]) + _FILLER * _room_for(found[1], width), line)
        else:
            line = _escaped(line)
        return re.sub(r"\\\$", lambda found: stand_in(found[0]), line)

    lines = textwrap.wrap(" to ".join(map(protected, dict.fromkeys(names))), width)
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 2], "…", lines[-1]]
    restored = {ord(character): piece for piece, character in pieces.items()} | {ord(_FILLER): ""}
    return "\n".join(filter(None, (line.translate(restored) for line in lines)))


def _room_for(formula: str, width: int) -> int:
    """About how many characters it is wide, beyond the first."""
    return min(len(re.sub(r"\\[A-Za-z]+", "x", re.sub(r"[{}_^\s]", "", formula))), width - 1)


def _printable(line: str) -> str:
    return "".join(character if character.isprintable() else " " for character in line)


def _escaped(line: str) -> str:
    return _DOLLAR.sub(r"\\$", line) if rcParams["text.parse_math"] else line


def _has_formulas(line: str) -> bool:
    formulas = list(_FORMULA.finditer(line))
    if not formulas or len(_DOLLAR.findall(line)) % 2 or any(map(_is_about_money, formulas)):
        return False
    if max(len(found[0]) for found in formulas) > _LONGEST_FORMULA:
        return False
    if rcParams["text.usetex"]:  # LaTeX knows more than matplotlib's own parser
        return True
    try:
        MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def _is_about_money(found: re.Match[str]) -> bool:
    """As in "$5 to $10" and "[$/kg] or [$/t]", which would pass for formulas and lose their spaces."""
    inside = found[1]
    after = found.string[found.end() :]
    if re.search(r"[\\^_{]", inside):
        return False
    is_range = inside[:1].isdigit() and after[:1].isdigit()
    is_prose = inside != inside.strip() and re.search(r"[^\W\d]{2}", inside)
    closes_first = re.match(r"[^(\[]*[)\]]", inside)
    return bool(is_range or is_prose or closes_first or not inside.strip())
