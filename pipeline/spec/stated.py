"""Joins a spec with what its scan's files state, so that no fact is dropped in silence."""

from typing import Any, TypeVar

from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.table import Table

Spec = TypeVar("Spec", bound=Table)


def with_facts(spec: Spec, facts: Facts) -> Spec:
    """Return the spec with the files' defaults for its open keys, and within their limits."""
    for dotted, fact in facts.by_key.items():
        name, key = dotted.split(".")
        table = getattr(spec, name)
        own = getattr(table, key)
        if fact.kind == "limit":
            value = _capped(own, fact.value)
        elif fact.kind == "default" and (own is None or key not in table.model_fields_set):
            value = tuple(fact.value) if isinstance(fact.value, list) else fact.value
        else:
            continue
        spec = spec.model_copy(update={name: table.model_copy(update={key: value})})
    return spec


def _capped(own: Any, limit: float) -> Any:
    """Return a value within a limit. Of one for each type of line, the scanner's own is capped."""
    if isinstance(own, dict):
        return own | {"SS": _capped(own.get("SS"), limit)}
    return limit if own is None else min(own, limit)


def about_facts(spec: Table, facts: Facts) -> list[str]:
    """Return warnings for the facts that the spec neither uses nor answers, and the files' own."""
    found = (_about(spec, dotted, fact) for dotted, fact in facts.by_key.items())
    return [*filter(None, found), *facts.warnings]


def _about(spec: Table, dotted: str, fact: Fact) -> str | None:
    name, key = dotted.split(".")
    table = getattr(spec, name)
    if getattr(table, "vectors", None):  # they take the place of the table's other keys
        return None
    own, stated = getattr(table, key), fact.value
    shown = str(stated).lower() if isinstance(stated, bool) else str(stated).replace(" ", "")
    if fact.kind == "limit":
        asked = own.get("SS") if isinstance(own, dict) else own
        if asked is not None and asked > stated:
            return (
                f"{dotted}: the data end at {shown} ({fact.origin}), so that is used for {asked:g}."
            )
    elif own == (tuple(stated) if isinstance(stated, list) else stated):
        return None
    elif fact.kind == "named" and key not in table.model_fields_set:
        return (
            f"{dotted}: the files state {shown} ({fact.origin}), which the spec does not use. "
            f"`--set '{dotted}={shown}'` does."
        )
    elif dotted == "patient.position" and own:
        return f"{dotted}: the files state {shown} ({fact.origin}), but {own} is used."
    return None
