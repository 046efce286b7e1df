"""Flows: typed pipelines of blocks, with state in four scopes, whose sessions are entities."""

from entityrt.flows.addresses import Identity
from entityrt.flows.blocks import Block, handler, router
from entityrt.flows.context import BlockContext
from entityrt.flows.errors import (
    AmbiguousTargetError,
    BlockFailed,
    ClientDataFailed,
    ClientError,
    ConcurrentModificationError,
    CrossFlowSchemaConflictError,
    ErasureIncomplete,
    InvalidInput,
    InvalidRequest,
    InvalidState,
    LoopLimitExceeded,
    OrgBindingMismatchError,
    RequestNotFound,
    RequestRefused,
    ResourceNotDeclared,
    SchemaConflictError,
    SessionNotFound,
    UnknownAction,
    UserBindingMismatchError,
)
from entityrt.flows.flow import Flow, flows_of
from entityrt.flows.generators import generator
from entityrt.flows.handles import ScopeHandle, SessionHandle
from entityrt.flows.listing import Page, SessionInfo
from entityrt.flows.records import Item, JournalEntry, Metadata
from entityrt.flows.requests import Request, RequestEvent, UserQuestion
from entityrt.flows.resources import Resource, ResourceHandle, define_resource
from entityrt.flows.scopes import Scope
from entityrt.flows.sequencers import Sequencer, sequencer
from entityrt.flows.sessions import Session, Snapshot
from entityrt.flows.state import StateHandle
from entityrt.flows.views import ClientView

__all__ = [
    "AmbiguousTargetError",
    "Block",
    "BlockContext",
    "BlockFailed",
    "ClientDataFailed",
    "ClientError",
    "ClientView",
    "ConcurrentModificationError",
    "CrossFlowSchemaConflictError",
    "ErasureIncomplete",
    "Flow",
    "Identity",
    "InvalidInput",
    "InvalidRequest",
    "InvalidState",
    "Item",
    "JournalEntry",
    "LoopLimitExceeded",
    "Metadata",
    "OrgBindingMismatchError",
    "Page",
    "Request",
    "RequestEvent",
    "RequestNotFound",
    "RequestRefused",
    "Resource",
    "ResourceHandle",
    "ResourceNotDeclared",
    "SchemaConflictError",
    "Scope",
    "ScopeHandle",
    "Sequencer",
    "Session",
    "SessionHandle",
    "SessionInfo",
    "SessionNotFound",
    "Snapshot",
    "StateHandle",
    "UnknownAction",
    "UserBindingMismatchError",
    "UserQuestion",
    "define_resource",
    "flows_of",
    "generator",
    "handler",
    "router",
    "sequencer",
]
