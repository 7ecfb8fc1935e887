"""The part of Sparkplug B's protobuf schema that holds numbers. The library skips all other fields."""

from functools import cache
from typing import Any

INT64, DOUBLE, BOOLEAN = 4, 10, 11
SIGNED_BITS = {1: 8, 2: 16, 3: 32, INT64: 64}
NOT_NUMBERS = range(13, 19)
"""The datatypes of dates, identifiers, data sets and files."""

# A field is (name, number, type). `*` marks a repeated one, and `|` one of the alternatives for a value.
_MESSAGES = {
    "Payload": [
        ("timestamp", 1, "uint64"),
        ("metrics", 2, "*Metric"),
        ("seq", 3, "uint64"),
        ("uuid", 4, "bytes"),
        ("body", 5, "bytes"),
    ],
    "Metric": [
        ("name", 1, "bytes"),
        ("alias", 2, "uint64"),
        ("timestamp", 3, "uint64"),
        ("datatype", 4, "uint32"),
        ("is_historical", 5, "bool"),
        ("is_null", 7, "bool"),
        ("properties", 9, "PropertySet"),
        ("int_value", 10, "|uint32"),
        ("long_value", 11, "|uint64"),
        ("float_value", 12, "|float"),
        ("double_value", 13, "|double"),
        ("boolean_value", 14, "|bool"),
        ("string_value", 15, "|bytes"),
        ("template_value", 18, "|Template"),
    ],
    "Template": [("metrics", 2, "*Metric"), ("is_definition", 5, "bool")],
    "PropertySet": [("keys", 1, "*bytes"), ("values", 2, "*PropertyValue")],
    "PropertyValue": [
        ("type", 1, "uint32"),
        ("int_value", 3, "uint32"),
        ("long_value", 4, "uint64"),
        ("string_value", 8, "bytes"),
    ],
}


@cache
def payload_class() -> Any:
    """Built on first use, in a pool of its own, so that it clashes with no other copy of the schema."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    Field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    for title, fields in _MESSAGES.items():
        message = file.message_type.add(name=title)
        for name, number, marked in fields:
            label = Field.LABEL_REPEATED if marked[0] == "*" else Field.LABEL_OPTIONAL
            field, kind = message.field.add(name=name, number=number, label=label), marked.lstrip("*|")
            if kind in _MESSAGES:
                field.type, field.type_name = Field.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                field.type = getattr(Field, f"TYPE_{kind.upper()}")
            if marked[0] == "|":
                field.oneof_index = 0
                if not message.oneof_decl:
                    message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))
