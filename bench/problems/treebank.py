"""Tagged sentences from a two-column file, and the attributes that a tagger sees of each word."""

import codecs
import unicodedata
from pathlib import Path
from typing import NamedTuple


class Sentence(NamedTuple):
    words: tuple[str, ...]
    tags: tuple[str, ...]


def read(path: Path) -> list[Sentence]:
    """A word and its tag on each line, apart by a tab or spaces; a blank line ends a sentence."""
    raw = path.read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = unicodedata.normalize("NFC", raw.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        number = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {number}, is not UTF-8: save the file as that.") from None

    sentences: list[list[list[str]]] = [[]]
    for number, line in enumerate(text.splitlines(), 1):
        columns = [cell.strip() for cell in line.strip().split("\t" if "\t" in line else None)]
        if not any(columns):
            sentences.append([])
        elif len(columns) == 2:
            sentences[-1].append(columns)
        else:
            raise ValueError(f"{path}, line {number}: expected a word and a tag, not {line!r}.")
    return [Sentence(*zip(*rows, strict=True)) for rows in sentences if rows]


def attributes(words: tuple[str, ...]) -> list[list[str]]:
    """The same number for every word."""
    lower = ["<start>", *(word.lower() for word in words), "<end>"]
    return [
        [
            "bias",
            f"word={lower[index + 1]}",
            f"suffix3={lower[index + 1][-3:]}",
            f"suffix2={lower[index + 1][-2:]}",
            f"shape={word[0].isupper()},{word[0].isdigit()},{index == 0}",
            f"before={lower[index]}",
            f"after={lower[index + 2]}",
        ]
        for index, word in enumerate(words)
    ]
