"""The grammar of expressions. Text becomes a tree of `Node`s; nothing here or later hands it to Python.

From the loosest to the tightest: or, and, not, comparisons and `in`, + -, * / %, a sign, powers.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn, final

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.messages import shorten

MAX_LENGTH = 5000
MAX_NESTING = 50
MAX_CHAIN = 200

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
      | (?P<name>(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*)
      | `(?P<column>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
      | (?P<symbol>%in%|%%|\*\*|&&|\|\||[<>=!]=|[-−+*/%^<>=!~&|()\[\],:])""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^", "%%": "%", "%in%": "in", "&": "and", "&&": "and", "!": "not", "|": "or", "||": "or", "−": "-"}
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_NOT, _COMPARE, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "^": 8}
_BINDING |= dict.fromkeys((*COMPARISONS, "in", "not"), _COMPARE)


class Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int


class Node(NamedTuple):
    """`kind` is number, text, column, list, keyword, call, operator, comparison or in; `value` says which one."""

    kind: str
    value: Any
    arguments: tuple["Node", ...] = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Node":
        return self


def walk(node: Node) -> Iterator[Node]:
    """Every node, in reading order."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(node.arguments))


def refuse(text: str, problem: str) -> NoReturn:
    raise InputError(f"Cannot read '{shorten(text, 200)}': {problem}")


def clean(text: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"An expression or formula must be text, not {shorten(repr(text))}.")
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"'{shorten(text)}' has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    return unicodedata.normalize("NFC", text).strip()


def tokenize(text: str) -> list[Token]:
    tokens = []
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        match = _TOKEN.match(text, at)
        if match is None:
            if text[at] in "\"'`":
                refuse(text, f"the quote {text[at]} at character {at + 1} is empty or never closed.")
            refuse(
                text,
                f"{shorten(text[at:].split()[0], 30)!r} at character {at + 1} is not allowed. "
                "Put a column name that has odd characters or starts with a digit in backticks, as in `depth (m)`.",
            )
        kind = str(match.lastgroup)
        value = match[kind]
        if kind == "symbol" or (kind == "name" and value in ("and", "or", "not", "in")):
            kind, value = "symbol", _SYNONYMS.get(value, value)
        tokens.append(Token(kind, value, at, match.end()))
        at = match.end()
    return tokens


def parse(text: str, tokens: list[Token] | None = None) -> Node:
    """The tree of `text`, or of these tokens of it."""
    parser = _Parser(text, tokenize(text) if tokens is None else tokens)
    tree = parser.expression(0)
    if parser.next.kind != "end":
        parser.unexpected()
    layer = [tree]
    for _ in range(MAX_CHAIN):
        layer = list({id(child): child for node in layer for child in node.arguments}.values())
    if layer:
        raise TooLargeError(f"'{shorten(text)}' chains more than {MAX_CHAIN} operations, which is the limit.")
    return tree


@final
class _Parser:
    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text = text
        self.tokens = [*tokens, *[Token("end", "", len(text), len(text))] * 2]
        self.at = 0
        self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def symbol(self, ahead: int = 0) -> str:
        token = self.tokens[self.at + ahead]
        return token.value if token.kind == "symbol" else ""

    def take(self, *symbols: str) -> bool:
        found = self.symbol() in symbols
        self.at += found
        return found

    def unexpected(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            refuse(self.text, "it ends too soon. Look for a missing value or bracket." if self.at else "it is empty.")
        hint = {"=": " To compare, write ==.", ":": " For a range, write 2003 <= year <= 2010."}.get(self.symbol(), "")
        if token.kind != "symbol":
            hint = " Put a column name that has spaces in backticks, as in `sea temperature`."
        refuse(
            self.text, f"did not expect {self.text[token.start : token.end]!r} at character {token.start + 1}.{hint}"
        )

    def expression(self, floor: int) -> Node:
        """The longest expression whose operators bind more tightly than `floor`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise TooLargeError(f"'{shorten(self.text)}' is nested more than {MAX_NESTING} deep, which is the limit.")
        left = self.operand()
        while _BINDING.get(symbol := self.symbol(), 0) > floor:
            if symbol in COMPARISONS:
                left = self.comparisons(left)
            elif symbol in ("in", "not"):
                left = self.membership(left)
            else:
                self.at += 1
                # Powers group to the right, as in R and Python.
                right = self.expression(_SIGN if symbol == "^" else _BINDING[symbol])
                left = Node("operator", symbol, (left, right))
        self.nesting -= 1
        return left

    def comparisons(self, first: Node) -> Node:
        """a < b < c means a < b and b < c."""
        symbols, operands = [], [first]
        while (symbol := self.symbol()) in COMPARISONS:
            self.at += 1
            symbols.append(symbol)
            operands.append(self.expression(_COMPARE))
        return Node("comparison", tuple(symbols), tuple(operands))

    def membership(self, left: Node) -> Node:
        negated = self.take("not")
        if not self.take("in"):
            self.unexpected()
        options = self.expression(_COMPARE)
        if options.kind != "list":
            options = Node("list", None, (options,))
        if any(option.kind not in ("number", "text") for option in options.arguments):
            refuse(self.text, "`in` takes a list of numbers or quoted text, as in year in [2003, 2005].")
        test = Node("in", tuple(option.value for option in options.arguments), (left,))
        return Node("operator", "not", (test,)) if negated else test

    def operand(self) -> Node:
        if self.take("not", "~"):
            return Node("operator", "not", (self.expression(_NOT),))
        if self.take("+"):
            return self.expression(_SIGN)
        if self.take("-"):
            inner = self.expression(_SIGN)
            return Node("number", -inner.value) if inner.kind == "number" else Node("operator", "negative", (inner,))
        if self.take("["):
            return Node("list", None, self.items("]"))
        if self.take("("):
            items = self.items(")")
            return items[0] if len(items) == 1 else Node("list", None, items)
        token = self.next
        if token.kind in ("symbol", "end"):
            self.unexpected()
        self.at += 1
        if token.kind == "number":
            return Node("number", float(token.value))
        if token.kind == "text":
            return Node("text", token.value[1:-1])
        if token.kind == "name" and self.take("("):
            items = self.items(")")
            return Node("list", None, items) if token.value == "c" else Node("call", token.value, items)
        if token.kind == "name" and token.value in _TRUTH:
            return Node("number", _TRUTH[token.value])
        return Node("column", token.value)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = []
        while not self.take(closing):
            if self.next.kind == "name" and self.symbol(1) == "=":
                name = self.next.value
                self.at += 2
                items.append(Node("keyword", name, (self.expression(0),)))
            else:
                items.append(self.expression(0))
            if not self.take(",") and self.symbol() != closing:
                self.unexpected()
        return tuple(items)
