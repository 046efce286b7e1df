"""The OpenAPI document, made from the routes' own declarations."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from http import HTTPStatus
from importlib.metadata import version
from typing import Annotated, Any, get_args, get_origin

from pydantic import TypeAdapter
from pydantic.json_schema import JsonSchemaMode
from starlette.responses import Response

from entityrt.server.errors import ErrorResponse
from entityrt.server.routing import PARAMETER, Route

JsonObject = dict[str, Any]
SchemasByType = Mapping[tuple[Any, JsonSchemaMode], JsonObject]

_JSON = "application/json"
_URL = "An entity's URL without its first slash, such as type/id. A slash inside an id is %2F."


def document(routes: Iterable[Route], root: str) -> JsonObject:
    listed = [route for route in routes if route.documented]
    types = dict.fromkeys([(ErrorResponse, "serialization"), *(used for route in listed for used in _types(route))])
    schemas, shared = TypeAdapter.json_schemas(
        [(type, mode, TypeAdapter(type)) for type, mode in types], ref_template="#/components/schemas/{model}"
    )
    paths: dict[str, JsonObject] = {}
    for route in listed:
        paths.setdefault(PARAMETER.sub(r"{\1}", route.path), {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "entityrt", "version": version("entityrt")},
        "servers": [{"url": root or "/"}],
        "paths": paths,
        "security": [{}, {"token": []}],
        "components": {
            "schemas": shared["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _types(route: Route) -> Iterator[tuple[Any, JsonSchemaMode]]:
    if body := route.hints.get("body"):
        yield body, "validation"
    yield _result(route), "serialization"


def _result(route: Route) -> Any:
    """A handler that builds its own response can name the body's type as `Annotated[Json, Model]`."""
    result = route.hints.get("return", Any)
    if get_origin(result) is Annotated:
        return get_args(result)[1]
    is_opaque = any(isinstance(kind, type) and issubclass(kind, Response) for kind in (result, *get_args(result)))
    return Any if is_opaque else result


def _operation(route: Route, schemas: SchemasByType) -> JsonObject:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n")
    operation = {
        "operationId": route.handler.__name__,
        "tags": [route.tag],
        "summary": summary,
        "description": description.strip(),
        "parameters": list(_parameters(route)),
        "responses": _responses(route, schemas),
    }
    if body := route.hints.get("body"):
        is_required = any(field.is_required() for field in body.model_fields.values())
        operation["requestBody"] = {
            "required": is_required,
            "content": {_JSON: {"schema": schemas[body, "validation"]}},
        }
    elif route.takes:
        operation["requestBody"] = {"content": {media_type: {"schema": {}} for media_type in route.takes}}
    return operation


def _parameters(route: Route) -> Iterator[JsonObject]:
    for name, kind in route.parameters.items():
        parameter = {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        yield parameter | {"description": _URL} if kind == "url" else parameter
    if query := route.hints.get("query"):
        fields = query.model_json_schema()
        for name, field in fields["properties"].items():
            yield {
                "name": name,
                "in": "query",
                "required": name in fields.get("required", ()),
                "schema": _without_null(field),
            }
    for name, description in (route.headers or {}).items():
        yield {"name": name, "in": "header", "description": description, "schema": {"type": "string"}}


def _without_null(field: JsonObject) -> JsonObject:
    """A query has no null: an optional parameter is left out."""
    rest = {key: value for key, value in field.items() if key != "anyOf" and value is not None}
    options = [option for option in field.get("anyOf", ()) if option != {"type": "null"}]
    return rest | ({"anyOf": options} if len(options) > 1 else next(iter(options), {}))


def _responses(route: Route, schemas: SchemasByType) -> JsonObject:
    refused = (
        {} if route.method == "HEAD" else {"content": {_JSON: {"schema": schemas[ErrorResponse, "serialization"]}}}
    )
    responses: JsonObject = {}
    for status in (route.status, *route.other_statuses):
        response: JsonObject = {"description": HTTPStatus(status).phrase}
        if route.media_type and status not in (204, 304):
            schema = schemas[_result(route), "serialization"]
            response["content"] = {route.media_type: {"schema": schema} if schema else {}}
        responses[str(status)] = response
    responses |= {str(status): {"description": text, **refused} for status, text in (route.refusals or {}).items()}
    return responses | {
        "4XX": {"description": "Refused. The message names the cause.", **refused},
        "503": {"description": "The server is stopping, or cannot reach its store.", **refused},
    }
