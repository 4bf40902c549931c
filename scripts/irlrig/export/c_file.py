"""Write a law as C99 that is also C++: its equations, one a statement, with no heap or library."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import numpy as np

from bridge.records.stored_law import StoredLaw
from irlrig import __version__
from rt_core.errors import InputError

WIDTH = 100
MAX_NUMBER, MIN_NUMBER = 1e30, 1e-37  # Within what a float holds.
_PREFIX = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,30}")
_TURNS = """
/* The whole turns in an angle, to the nearest. */
static {real} {name}_turns({real} angle, {real} turn)
{{
    const {real} count = angle / turn + (angle < 0 ? -{half} : {half});
    return -1000000 < count && count < 1000000 ? turn * ({real})(long)count : 0;
}}
"""


def c_source(stored: StoredLaw, remarks: Sequence[str], prefix: str, double: bool) -> str:
    """The whole file. `remarks` open it, and every name in it starts with `prefix`."""
    if not _PREFIX.fullmatch(prefix):
        raise InputError("--prefix takes a short C name, such as arm_law")
    rig, code = stored.rig, _Code(stored, prefix, double)
    signals = [
        f"{letter}[{at}]  {name}" + f" [{unit}]" * bool(unit)
        for letter, names, units in (
            ("y", rig.state_names, rig.state_units),
            ("u", rig.input_names, rig.input_units),
        )
        for at, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
    template = Path(__file__).with_name("law.c.in").read_text(encoding="ascii")
    return Template(template).substitute(
        version=__version__,
        remarks=_comment(remarks),
        signals=_comment(signals),
        name=prefix,
        NAME=prefix.upper(),
        real=code.real,
        n=rig.n,
        m=rig.m,
        q=max(len(stored.law.F), 1),
        period=code.number(rig.period_s),
        largest=code.number(MAX_NUMBER),
        angles=max(len(code.angles), 1),
        turns=_TURNS.format(name=prefix, real=code.real, half=code.number(0.5)) * bool(code.angles),
        start=_body(code.start()),
        command=_body(code.command()),
        limits=_body(code.limits()),
        memory=_body(code.memory()),
        slew=_body(code.slew()),
    )


class _Code:
    """The statements of a law, over y, the command c and the memory w."""

    def __init__(self, stored: StoredLaw, prefix: str, double: bool) -> None:
        self._stored, self._law, self._double = stored, stored.law, double
        self.real, self._turns = "double" if double else "float", f"{prefix}_turns"
        self.angles = [] if stored.turns is None else np.flatnonzero(stored.turns).tolist()
        self._y = [f"y{at}" if at in self.angles else f"y[{at}]" for at in range(stored.rig.n)]
        # The inputs whose limits stop each integrator.
        limited = np.isfinite(stored.limits).any(axis=1) | np.isfinite(stored.slew_limit)
        self._waits = stored.law.waits_for(np.ptp(stored.limits, axis=1)) & limited[:, None]
        self._c = [f"c[{at}]" for at in range(stored.rig.m)]
        self._w = [f"law->w[{at}]" for at in range(len(stored.law.F))]

    def number(self, value: float) -> str:
        if not abs(value) <= MAX_NUMBER:
            raise InputError(f"the law holds {value:g}, which is too large for C; rescale the rig")
        value = value if abs(value) >= MIN_NUMBER else 0.0
        return repr(float(value)) if self._double else f"{np.float32(value)!s}f"

    def start(self) -> list[str]:
        rows = zip(self._w, self._law.start, strict=True)
        lines = [f"{w} = {self._sum(row, [*self._y, ''])};" for w, row in rows]
        return ["(void)y;"] * (not self._law.start[:, :-1].any()) + self._wrap(False) + lines

    def command(self) -> list[str]:
        law, terms = self._law, [*self._y, *self._w, ""]
        rows = zip(self._c, np.column_stack([-law.K, -law.C, law.offset]), strict=True)
        lines = self._wrap(True) + [f"{c} = {self._sum(row, terms)};" for c, row in rows]
        kept = np.flatnonzero(self._waits.any(axis=1))
        return lines + [f"const {self.real} wanted{at} = c[{at}];" for at in kept]

    def limits(self) -> list[str]:
        lines = [
            f"if ({c} {past} {self.number(limit)}) {c} = {self.number(limit)};"
            for c, pair in zip(self._c, self._stored.limits, strict=True)
            for past, limit in zip("<>", pair, strict=True)
            if math.isfinite(limit)
        ]
        return _titled("The input limit.", lines)

    def memory(self) -> list[str]:
        """As changes, which keep more of a float's digits where w moves slowly."""
        law, terms = self._law, [*self._w, *self._y, *self._c, ""]
        if not self._w:
            return []
        rows = np.column_stack([law.F - np.eye(len(law.F)), law.G, law.H, law.drift])
        lines = [
            f"const {self.real} dw{at} = {self._sum(row, terms)};" for at, row in enumerate(rows)
        ]
        for at, w in enumerate(self._w):
            if winding := self._winding(at):
                lines.append("/* An integrator waits while it would push further past a limit. */")
            lines.append(f"if (!({winding})) " * bool(winding) + f"{w} += dw{at};")
        return _titled("The memory of the filters, integrators or observer.", lines)

    def slew(self) -> list[str]:
        lines = []
        for at, step in enumerate(self._stored.slew_limit * self._stored.rig.period_s):
            for past, sign in (("<", "-"), (">", "+")) if math.isfinite(step) else ():
                bound = f"law->last[{at}] {sign} {self.number(step)}"
                lines.append(f"if (c[{at}] {past} {bound}) c[{at}] = {bound};")
        # An input that starts beyond its limit comes back at once.
        return _titled("The slew limit.", lines) + (self.limits() if lines else [])

    def _winding(self, at: int) -> str:
        return " || ".join(
            f"(wanted{j} - c[{j}]) * dw{at} {'<' if self._law.C[j, at] > 0 else '>'} 0"
            for j in np.flatnonzero(self._waits[:, at])
        )

    def _wrap(self, running: bool) -> list[str]:
        """Take each angle within half a turn of its reference, and shift its filters along."""
        stored, lines = self._stored, []
        for slot, at in enumerate(self.angles):
            assert stored.turns is not None
            turn, last = self.number(stored.turns[at]), f"law->angle[{slot}]"
            middle = 0.0 if stored.reference is None else stored.reference[at]
            error = self._sum([1.0, -middle], [f"y[{at}]", ""])
            lines.append(f"const {self.real} y{at} = y[{at}] - {self._turns}({error}, {turn});")
            shift = f"{self._turns}(y{at} - {last}, {turn})"
            for w, weight in zip(self._w, self._law.start[:, at], strict=True):
                lines += [f"{w} += {self._sum([weight], [shift])};"] * bool(running and weight)
            lines.append(f"{last} = y{at};")
        return lines

    def _sum(self, weights: Iterable[float], names: Sequence[str]) -> str:
        terms = [
            f"{'-' if weight < 0 else '+'} {self.number(abs(weight))}" + f"*{name}" * bool(name)
            for weight, name in zip(weights, names, strict=True)
            if abs(weight) >= MIN_NUMBER
        ]
        return re.sub(r"^(\+ |(-) )", r"\2", " ".join(terms)) or "0"


def _titled(title: str, lines: list[str]) -> list[str]:
    return ["", f"/* {title} */", *lines] if lines else []


def _body(statements: list[str]) -> str:
    return "".join(
        textwrap.fill(
            line, WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
        )
        + "\n"
        for line in statements
    )


def _comment(texts: Iterable[str]) -> str:
    """Inside a block comment, in ASCII, with nothing that could end it or that a compiler reads."""
    lines = []
    for text in texts:
        safe = "".join(map(_plain, text))
        safe = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", safe)
        lines += textwrap.wrap(safe, WIDTH, initial_indent=" * ", subsequent_indent=" *   ")
    return "\n".join(lines)


def _plain(char: str) -> str:
    """A Greek letter by its name, and other characters that are not plain by their code."""
    if " " <= char <= "~" and char != "\\":
        return char
    name = unicodedata.name(char, "")
    return name.split()[-1].lower() if name.startswith("GREEK") else f"<U+{ord(char):04X}>"
