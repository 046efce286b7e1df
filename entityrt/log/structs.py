"""The base class of the msgspec structs that users see, such as `Event`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from msgspec import Struct
from msgspec.structs import asdict, fields
from pydantic_core import CoreSchema, SchemaSerializer, core_schema

if TYPE_CHECKING:
    from pydantic import GetCoreSchemaHandler


def _serialize(value: Struct, as_dict: core_schema.SerializerFunctionWrapHandler) -> Any:
    return as_dict(asdict(value))


class Value(Struct, frozen=True):
    """A struct that pydantic validates, describes and serializes as it would a dataclass."""

    __pydantic_serializer__: ClassVar[SchemaSerializer] = SchemaSerializer(
        core_schema.any_schema(serialization=core_schema.wrap_serializer_function_ser_schema(_serialize))
    )

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """Names and values, as from a pydantic model. FastAPI encodes an unknown type by `dict(value)`."""
        return iter(asdict(self).items())

    @classmethod
    def __get_pydantic_core_schema__(cls, _: object, handler: "GetCoreSchemaHandler") -> CoreSchema:
        shape = core_schema.typed_dict_schema(
            {
                field.name: core_schema.typed_dict_field(handler.generate_schema(field.type), required=field.required)
                for field in fields(cls)
            }
        )

        def validate(value: object, as_dict: core_schema.ValidatorFunctionWrapHandler) -> Any:
            return value if isinstance(value, cls) else cls(**as_dict(value))

        serialization = core_schema.wrap_serializer_function_ser_schema(_serialize, schema=shape)
        return core_schema.no_info_wrap_validator_function(validate, shape, serialization=serialization)
