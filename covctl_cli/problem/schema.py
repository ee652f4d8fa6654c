"""The JSON Schema of a problem file, for editors."""

from typing import Any


def problem_schema() -> dict[str, Any]:
    return {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
