"""Newick and Nexus text as parents, branch lengths and names.

The reader keeps its own stack. DendroPy's is recursive, and so fails on a ladder of about a thousand species.
"""

import math
import re
from collections.abc import Iterator
from typing import final

from spatiotorch.errors import InputError, TooLargeError

MAX_NESTING = 100_000
MAX_NODES = 5_000_000

_TOKEN = re.compile(r"""\s*+(?:([(),:;=])|([^\s()\[\],:;=']++)|'((?:[^']|'')*+)'|(\[)|(\S))""")
_BRACKET = re.compile(r"[\[\]]")
_WORD = "word"

# The punctuation mark or _WORD, the text, and its place.
Token = tuple[str, str, int]
Parsed = tuple[list[int], list[float], list[str]]


def parse_tree(text: str, source: str) -> Parsed:
    """The one tree in `text`, with each parent before its children."""
    reader = _Reader(text.removeprefix("\ufeff"), source)
    return reader.nexus() if reader.text.lstrip()[:6].upper() == "#NEXUS" else reader.newick()


def newick(parents: list[int], lengths: list[float], names: list[str]) -> str:
    """The text that `parse_tree` reads as this tree, with every digit of the lengths."""
    children: list[list[int]] = [[] for _ in parents]
    for node in range(1, len(parents)):
        children[parents[node]].append(node)
    pieces = []
    waiting: list[int | str] = [";", 0]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        name = str(names[item])
        name = name if re.fullmatch(r"[\w.-]*", name) else "'" + name.replace("'", "''") + "'"
        waiting.append(f"{name}:{float(lengths[item])!r}" if item else name)
        if children[item]:
            between = [part for child in reversed(children[item]) for part in (child, ",")]
            waiting.extend([")", *between[:-1], "("])
    return "".join(pieces)


@final
class _Reader:
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source = text, source
        self.tokens = self._tokens()

    def newick(self) -> Parsed:
        tree = self._tree()
        if (more := next(self.tokens, None)) is not None:
            raise self._error(more[2], "there is more after the tree. Keep one tree in the file")
        return tree

    def nexus(self) -> Parsed:
        next(self.tokens)
        found, block, aliases = None, "", {}
        for _, command, place in self.tokens:
            command = command.lower()
            if command in ("tree", "utree") and block == "trees":
                if found is not None:
                    raise self._error(place, "there is a second tree. Keep one tree in the file")
                self._words("=")
                found = self._tree()
            elif command != ";":
                words = self._words(";")
                if command == "begin":
                    block = "".join(words).lower()
                elif command == "taxlabels":
                    aliases = {str(number): name for number, name in enumerate(words, 1) if str(number) not in words}
                elif command == "translate":
                    if len(words) % 2:
                        raise self._error(place, "TRANSLATE must list pairs. Put names with spaces in 'quotes'")
                    aliases = dict(zip(words[::2], words[1::2], strict=True))
        if found is None:
            raise InputError(f"{self.source} is a Nexus file without a tree. It needs a TREES block with a TREE.")
        parents, lengths, names = found
        ancestors = set(parents)
        return parents, lengths, [n if node in ancestors else aliases.get(n, n) for node, n in enumerate(names)]

    def _words(self, end: str) -> list[str]:
        words = []
        for kind, text, _ in self.tokens:
            if kind == end:
                break
            if kind == _WORD:
                words.append(text)
        return words

    def _tree(self) -> Parsed:
        parents, lengths, names = [-1], [0.0], [""]
        node, nesting, is_new, has_length = 0, 0, True, False
        for kind, text, place in self.tokens:
            if kind == ";":
                break
            if kind == _WORD and not has_length:
                names[node], is_new = f"{names[node]} {text}".lstrip(), False
            elif kind == ":" and not has_length:
                lengths[node], is_new, has_length = self._length(place), False, True
            elif kind in ",)" and nesting and not has_length:
                what = f"'{names[node]}'" if names[node] else "this node"
                raise self._error(place, f"the branch to {what} has no length. Write it as in (A:1.5,B:2)")
            elif kind == ")" and nesting:
                node, nesting, has_length = parents[node], nesting - 1, False
            elif (kind == "(" and is_new) or (kind == "," and nesting):
                parents.append(node if kind == "(" else parents[node])
                lengths.append(0.0)
                names.append("")
                node, nesting, is_new, has_length = len(parents) - 1, nesting + (kind == "("), True, False
                if nesting > MAX_NESTING or node >= MAX_NODES:
                    raise TooLargeError(
                        f"{self.source} is past the limits of {MAX_NESTING:,} nested brackets and {MAX_NODES:,} nodes. "
                        "Prune it to the species of interest."
                    )
            else:
                raise self._error(place, f"'{text[:40]}' is out of place. Check the brackets and commas before it")
        if nesting:
            raise InputError(f"{self.source} ends with {nesting:,} bracket(s) still open. The file may be cut short.")
        if len(parents) == 1:
            raise InputError(f"{self.source} holds no tree. Give Newick text such as ((A:1,B:1):1,C:2); or Nexus.")
        return parents, lengths, names

    def _length(self, place: int) -> float:
        text = next(self.tokens, ("", "", place))[1]
        try:
            length = float(text)
        except ValueError:
            length = math.nan
        if not 0 <= length < math.inf:
            raise self._error(place, f"a branch length must be a number, zero or more, not '{text[:40]}'")
        return length

    def _tokens(self) -> Iterator[Token]:
        place = 0
        while match := _TOKEN.match(self.text, place):
            mark, word, quoted, comment, stray = match.groups()
            place = match.end()
            if mark:
                yield mark, mark, place - 1
            elif word:
                yield _WORD, word, match.start(2)
            elif comment:
                place = self._after_comment(place)
            elif stray:
                raise self._error(place - 1, f"this {stray} has no partner")
            else:
                yield _WORD, quoted.replace("''", "'"), match.start(3)

    def _after_comment(self, start: int) -> int:
        depth = 1
        for bracket in _BRACKET.finditer(self.text, start):
            depth += 1 if bracket[0] == "[" else -1
            if not depth:
                return bracket.end()
        raise self._error(start - 1, "this comment is never closed")

    def _error(self, place: int, problem: str) -> InputError:
        line, position = self.text.count("\n", 0, place) + 1, place - self.text.rfind("\n", 0, place)
        return InputError(f"In {self.source}, at line {line:,}, character {position:,}: {problem}.")
