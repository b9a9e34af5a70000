"""TOML as people type and save it, with advice where it is not valid."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

# The first pattern that a faulty line has outside its strings gives the advice.
_ADVICE = {
    r"^\s*(```|~~~)": "remove this line and its partner, which are Markdown's",
    "[\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb]": 'use straight quotes, as in "pso"',
    r"\b(None|null|nil)\b": 'TOML has no None; write "none", in quotes',
    r"\b(True|False|TRUE|FALSE)\b": "write true or false, in lower case",
    r"(?<![\w.])\.\d": "a number needs a digit before its point, as in 0.5",
    r"\d\.(?!\d)": "a number needs a digit after its point, as in 5.0",
    r"=\s*\d+([, ]\d{3})+\b|\d,0\d\d": "write a large number as 100000, 100_000 or 1e5",
    r"=\s*-?\d+,\d": "write a decimal with a point, as in 0.5, and a list in [ ]",
    "[\u2212\u2013\u2014]": "write a minus sign as -",
    r"^\s*\w+\s*:|\{[^}=]*:": "write key = value, and not key: value",
    r"=\s*\(": "a list goes in [ ], as in [0.9, 0.4]",
    r"[=\[,]\s*(?!true|false|inf|nan)[A-Za-z][\w:]*\s*([,\]}]|$)": 'put a name in "quotes"',
}


class Typed(float):
    """A number that remembers how it was written."""

    text: str

    def __new__(cls, text: Any) -> "Typed":
        number = super().__new__(cls, text)
        number.text = str(text)
        return number


def read(path: Path) -> dict[str, Any]:
    text = decode(path.read_bytes(), "the spec")
    try:
        return tomllib.loads(text, parse_float=Typed)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_advice(text, error)}") from None


def check_count(name: str, value: Any) -> None:
    """100.000 is a hundred to TOML, and a hundred thousand to much of the world."""
    text = value if isinstance(value, str) else getattr(value, "text", "")
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text.strip()):
        digits = re.sub(r"\D", "", text)
        raise ValueError(f"{name} = {text} is ambiguous; write it without a separator, as {digits}")


def _advice(text: str, error: Exception) -> str:
    lines, place = text.rstrip("\n").split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    code = re.sub(r"\"[^\"]*\"|'[^']*'", '""', line).partition("#")[0].strip()
    found = [advice for pattern, advice in _ADVICE.items() if re.search(pattern, code)]
    return f", in `{line[:80]}`" + (f": {found[0]}" if found else "")


def decode(data: bytes, name: str) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends and spaces."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} of {name} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
