import re
from typing import Annotated, Literal

import jsonschema
import pytest
from pydantic import BaseModel, Field, TypeAdapter, create_model

from entityrt import Collection, Schema, db
from entityrt.agents import ScriptedModel, ToolCall
from entityrt.agents.tool_schemas import tool_from_schema

Part = create_model("Part", größe=int)
Row = create_model("Row", 名前=str, place=tuple[float, str], none=tuple[()], parts=list[Part], **{"x" * 70: int})
ROW = {"名前": "a", "place": [1.5, "n"], "none": [], "parts": [{"größe": 2}], "x" * 70: 3}


class Shared(Schema):
    größen = Collection(Row, primary_key="名前")


class Cat(BaseModel):
    kind: Literal["cat"]
    lives: int


class Dog(BaseModel):
    kind: Literal["dog"]


def nodes(schema):
    if isinstance(schema, dict):
        yield schema
    for inner in schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ():
        yield from nodes(inner)


async def test_row_tools_have_schemas_that_providers_accept_and_write_the_original_fields(world):
    offered = []

    def write(messages, info):
        offered.extend(info.function_tools)
        schema = offered[0].parameters_json_schema
        arguments = dict(zip(schema["required"], ROW.values(), strict=True))
        arguments["parts"] = [{schema["$defs"]["Part"]["required"][0]: 2}]
        jsonschema.validate(arguments, schema)
        return ToolCall(offered[0].name, arguments)

    @world.registry.define("maker")
    async def maker(ctx):
        await ctx.mkdb("shared", Shared)

    async with world.running(ScriptedModel(write, "done")) as runtime:
        await runtime.call("/maker/a")
        url = await runtime.spawn("worker", "w", {"system_prompt": "Work.", "shared_db": db("shared", Shared)})
        await runtime.call(url, "go")
        assert (await runtime.read(db("shared", Shared))).größen.to_list() == [Row(**ROW)]
    for tool in offered:
        for node in nodes(tool.parameters_json_schema):
            assert all(re.fullmatch(r"[a-zA-Z0-9_-]{1,64}", key) for key in [tool.name, *node.get("properties", ())])
            assert node.get("type") != "array" or "items" in node


@pytest.mark.parametrize("union", [Cat | Dog, Annotated[Cat | Dog, Field(discriminator="kind")]])
def test_a_union_at_the_top_becomes_one_object(union):
    async def adopt(**fields): ...

    schema = tool_from_schema(adopt, "adopt", None, TypeAdapter(union).json_schema()).tool_def.parameters_json_schema
    assert schema.keys() == {"type", "properties", "required", "$defs"}
    assert (list(schema["properties"]), schema["required"]) == (["kind", "lives"], ["kind"])
    jsonschema.validate({"kind": "dog"}, schema)
