"""The rules of the protocol's writes: appending to a stream, and creating or forking one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from entityrt.limits import MAX_FORK_DEPTH
from entityrt.log.events import Event
from entityrt.log.store import Streams
from entityrt.server.errors import HttpError
from entityrt.server.streams import messages
from entityrt.server.streams.messages import BINARY, JSON, media_type
from entityrt.server.streams.records import (
    MESSAGE,
    START,
    ForkPoint,
    ForkReference,
    Offset,
    Producer,
    Segment,
    StoredStream,
    StreamConfig,
    StreamStatus,
    require,
)
from entityrt.server.streams.transactions import StreamTransaction


class AppendRequest(NamedTuple):
    """What a POST asks for."""

    messages: list[str]
    content_type: str
    closes: bool
    seq: str | None
    producer_id: str
    producer: Producer | None


class AppendResult(NamedTuple):
    tail: Offset
    closed: bool
    producer: Producer | None
    is_repeat: bool


def append(transaction: StreamTransaction, name: str, asked: AppendRequest) -> AppendResult:
    stream = require(name, transaction.open(name))
    claim, status = asked.producer, stream.renewed(transaction.now)
    last = claim and Producer.get(stream.view, asked.producer_id)
    if status.closed:
        _check_closes_again(stream, asked, last)
    elif asked.messages and media_type(asked.content_type) != media_type(stream.config.content_type):
        raise HttpError(409, f"The stream {name!r} holds {stream.config.content_type}, not {asked.content_type}.")
    if status.closed or (claim and _is_repeat(claim, last)):
        transaction.write(stream, status)
        return AppendResult(stream.tail, status.closed, last, is_repeat=True)

    if asked.seq is not None:
        if status.seq is not None and asked.seq <= status.seq:
            raise HttpError(409, f"Stream-Seq {asked.seq!r} does not sort after the last, {status.seq!r}.")
        status = replace(status, seq=asked.seq)
    if asked.closes:
        status = replace(status, closed=True, closed_by=asked.producer_id or None)
    rows = [claim.put(stream.view, asked.producer_id)] if claim else []
    tail = transaction.write(stream, status, rows, asked.messages)
    return AppendResult(tail, status.closed, claim, is_repeat=False)


def _check_closes_again(stream: StoredStream, asked: AppendRequest, last: Producer | None) -> None:
    """A closed stream accepts only a close with no data, or a repeat of the producer's request that closed it."""
    if asked.producer:
        is_same = stream.status.closed_by == asked.producer_id and asked.producer == last
    else:
        is_same = not asked.messages
    if not is_same:
        headers = {"stream-closed": "true", "stream-next-offset": str(stream.tail)}
        raise HttpError(409, f"The stream {stream.name!r} is closed.", headers)


def _is_repeat(claim: Producer, last: Producer | None) -> bool:
    """Whether a producer's request is a repeat. Raises if it is neither a repeat nor the next in sequence."""
    if last and claim.epoch < last.epoch:
        message = f"Producer-Epoch {claim.epoch} is over: the producer has started again as {last.epoch}."
        raise HttpError(403, message, {"producer-epoch": str(last.epoch)})
    if last and claim.epoch > last.epoch and claim.seq:
        raise HttpError(400, f"A new Producer-Epoch starts at Producer-Seq 0, not {claim.seq}.")
    expected = last.seq + 1 if last and claim.epoch == last.epoch else 0
    if claim.seq > expected:
        headers = {"producer-expected-seq": str(expected), "producer-received-seq": str(claim.seq)}
        raise HttpError(409, f"Producer-Seq {claim.seq} leaves a gap. Send {expected} first.", headers)
    return claim.seq < expected


@dataclass(frozen=True, slots=True)
class CreateRequest:
    """What a PUT asks for."""

    content_type: str | None
    ttl: int | None
    expires_at: float | None
    closed: bool
    fork: ForkPoint | None
    messages: Sequence[str] = ()
    messages_type: str = BINARY
    """The content type by which the body was split into `messages`. A fork's is its source's."""


@dataclass(frozen=True, slots=True)
class SubOffset:
    """A fork's resolved sub-offset: a position in the source, and the bytes to keep of the message that follows."""

    identity: int
    """The identity that the source had when it was read."""
    position: int
    remainder: bytes = b""


def create(
    transaction: StreamTransaction, name: str, asked: CreateRequest, sub_offset: SubOffset | None
) -> tuple[StoredStream, bool]:
    """Create a stream unless the same one exists. Return the stream, and whether it is new."""
    if existing := transaction.open(name):
        _check_same(existing, asked)
        return existing, False
    view = transaction.view(name)
    config = StreamConfig(asked.content_type or BINARY, view.offset, 0, asked.ttl, asked.expires_at)
    source, start = None, 0
    if asked.fork:
        source = _source(transaction, asked.fork, asked.content_type, sub_offset)
        start = sub_offset.position if sub_offset else _fork_position(source, asked.fork)
        config = _inherit(config, source, asked.fork, start)
    if asked.messages and media_type(asked.messages_type) != media_type(config.content_type):
        raise HttpError(409, f"The source of {name!r} was made again while it was being forked. Try again.")
    kept = [messages.wrap(sub_offset.remainder, config.content_type)] if sub_offset and sub_offset.remainder else []
    initial = [*kept, *asked.messages]
    if source:  # This write comes after every check, because what precedes an error is committed too.
        transaction.write(source, source.status, [ForkReference().record(name)])
    config = replace(config, shift=start - view.offset)
    return transaction.create(name, config, StreamStatus(tail=start, closed=asked.closed), initial), True


def _check_same(stream: StoredStream, asked: CreateRequest) -> None:
    config, fork = stream.config, asked.fork
    if stream.status.deleted:
        raise HttpError(409, f"The stream {stream.name!r} was deleted, and its name is taken until its forks are too.")
    if fork and config.fork and fork.offset is None:
        fork = replace(fork, offset=config.fork.offset)
    content_type = asked.content_type or (config.content_type if fork else BINARY)
    expiry = (asked.ttl, asked.expires_at)
    agreement = {
        "content type": media_type(content_type) == media_type(config.content_type),
        "expiry": expiry == (config.ttl, config.expires_at) or (fork is not None and expiry == (None, None)),
        "closure": asked.closed == stream.status.closed,
        "fork point": fork == config.fork,
    }
    if differences := [what for what, agrees in agreement.items() if not agrees]:
        raise HttpError(409, f"The stream {stream.name!r} exists with a different {' and '.join(differences)}.")


def _source(
    transaction: StreamTransaction, fork: ForkPoint, content_type: str | None, sub_offset: SubOffset | None
) -> StoredStream:
    source = transaction.open(fork.source)
    if source is None or (fork.sub_offset and sub_offset is None):
        raise HttpError(404, f"No stream {fork.source!r} to fork.")
    if source.status.deleted or (sub_offset and sub_offset.identity != source.identity):
        raise HttpError(409, f"The stream {fork.source!r} was deleted, so it cannot be forked.")
    if content_type and media_type(content_type) != media_type(source.config.content_type):
        raise HttpError(409, f"A fork of {fork.source!r} holds {source.config.content_type}, not {content_type}.")
    if len(source.config.inherited) >= MAX_FORK_DEPTH:
        raise HttpError(400, f"A fork of {fork.source!r} would pass the limit of {MAX_FORK_DEPTH} forks of forks.")
    return source


def _fork_position(source: StoredStream, fork: ForkPoint) -> int:
    offset, tail = fork.offset or source.tail, source.tail
    if offset != START and (offset.generation != tail.generation or offset > tail):
        raise HttpError(400, f"The stream {source.name!r} has no offset {offset}. It ends at {tail}.")
    return offset.position


def _inherit(config: StreamConfig, source: StoredStream, fork: ForkPoint, position: int) -> StreamConfig:
    theirs = source.config
    if config.ttl is None and config.expires_at is None:
        config = replace(config, ttl=theirs.ttl, expires_at=theirs.expires_at)
    return replace(
        config,
        content_type=theirs.content_type,
        generation=theirs.generation,
        fork=replace(fork, offset=fork.offset or source.tail),
        inherited=tuple(Segment(part.stream, part.shift, min(part.until, position)) for part in source.segments),
    )


async def resolve_sub_offset(store: Streams, source: StoredStream, fork: ForkPoint) -> SubOffset:
    """A sub-offset counts into the one append that follows the fork's offset: messages for JSON, or else bytes."""
    position, content_type, count = _fork_position(source, fork), source.config.content_type, fork.sub_offset
    first_position, first = await _message_after(store, source, position)
    if first and media_type(content_type) == JSON:
        # One append's messages have consecutive positions, and share a txid.
        wanted = first_position + count - 1
        last_position, last = await _message_after(store, source, wanted - 1)
        if last and (last_position, last.txid) == (wanted, first.txid):
            return SubOffset(source.identity, wanted)
    elif first and count <= len(data := messages.join([first.data or ""], content_type)):
        return SubOffset(source.identity, position, data[:count])
    raise HttpError(400, f"Stream-Fork-Sub-Offset {count} passes the end of the append at that offset.")


async def _message_after(store: Streams, stream: StoredStream, position: int) -> tuple[int, Event | None]:
    for part, start, end in stream.spans_after(position):
        for event in await store.read(part.stream, start, until=end, limit=1, types=[MESSAGE]):
            return event.offset + part.shift, event
    return position, None
