"""A cause as a value, and the one place where it becomes a sentence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Cause:
    """A kind of cause, as the template of its sentence. Calling it adds the facts of one case.

    Causes of one kind are equal, whatever their facts. A fact may be a cause, or a list of names.
    """

    template: str
    tag: str = ""  # Tells apart two kinds that read the same.
    facts: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __call__(self, **facts: Any) -> "Cause":
        """This cause, with these facts too."""
        return replace(self, facts={**self.facts, **facts})


class Either(NamedTuple):
    """A fact that depends on where the expert's samples came from, since the keys do."""

    log: str
    live: str


GIVE_MODEL = "give the design model in [model]{direct}"


def joined(separator: str, parts: Sequence[Cause | str]) -> Cause:
    """Several causes as one."""
    facts = {f"part{at}": part for at, part in enumerate(parts)}
    return Cause(separator.join(f"{{{name}}}" for name in facts), facts=facts)


def sentence(cause: Cause, logged: bool = False, limited: bool = False) -> str:
    """The words for `cause`, to a user whose expert was `logged`, or is live.

    In a template, `{direct}` follows each key that a `limited` method would refuse.
    """

    def words(fact: Any) -> Any:
        if isinstance(fact, Either):
            fact = Cause(fact.log if logged else fact.live)
        if isinstance(fact, list | tuple):
            return ", ".join(fact)
        return sentence(fact, logged, limited) if isinstance(fact, Cause) else fact

    facts = {name: words(fact) for name, fact in cause.facts.items()}
    return cause.template.format(**facts, direct=" (with the direct method)" * limited)
