"""Checks real messages, one `[definition, message, is_valid]` a line on standard input, against both published documents."""

import json
import sys
from pathlib import Path

from jsonschema import Draft7Validator

schemas = Path(__file__).parent.parent / "schemas"
documents = {
    "#/definitions/": json.loads((schemas / "dssp.schema.json").read_text()),
    "#/components/schemas/": json.loads((schemas / "asyncapi.json").read_text()),
}
Draft7Validator.check_schema(documents["#/definitions/"])
for count, line in enumerate(sys.stdin, 1):
    name, message, is_valid = json.loads(line)
    for prefix, document in documents.items():
        errors = list(Draft7Validator({**document, "$ref": prefix + name}).iter_errors(message))
        assert bool(errors) != is_valid, (name, message, [error.message for error in errors])
print(f"checked {count}")
