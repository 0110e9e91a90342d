"""The tables of a study file."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from jaxrel.core.keys import STRICT, known_keys, refusal


class Tables(BaseModel):
    model_config = STRICT

    title: str = ""
    model: dict[str, Any]
    fit: list[dict[str, Any]] = []
    variables: dict[str, Any] = {}
    correlation: dict[str, dict[str, float]] = {}
    analysis: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    design: dict[str, Any] = {}
    more: list[dict[str, Any]] = []


def tables(table: Mapping[str, Any]) -> Tables:
    try:
        return Tables.model_validate(known_keys(table, Tables.model_fields))
    except ValidationError as error:
        raise refusal(error) from None
