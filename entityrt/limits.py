"""entityrt's fixed limits. A call that writes a value over a limit raises `LimitExceeded`."""

MAX_EVENT_BYTES = 8 * 1024 * 1024
"""Bytes in one row, message, response or step result, as JSON in UTF-8."""

MAX_NESTING = 64
"""Levels of arrays and objects inside one another."""

MAX_DIGITS = 4299
"""Digits in an integer. Python and pydantic refuse to parse more."""

MAX_ID_LENGTH = 1024
"""Characters in an id, a key or a name."""

MAX_CHILD_DEPTH = 32
"""Levels of children under a top-level entity."""

MAX_INBOX = 100_000
"""Messages waiting for one entity, unless `Runtime(max_inbox=)` says otherwise. External senders get `InboxFull`."""

MAX_INBOX_BYTES = 256 * 1024 * 1024
"""The total size of the messages waiting for one entity."""

MAX_STRIKES = 3
"""Times in a row that the process may die while a message's wake runs alone. Then the message's run fails."""

LONGEST_STALL = 1.0
"""Seconds that a handler may block the event loop before a warning names it."""

LONGEST_CLEAN_UP = 2.0
"""Seconds that the runtime waits for a cancelled handler or step to clean up, before it goes on without it."""

RECOVERY_PATIENCE = 2.0
"""Seconds that recovery waits for a recorded call while all of a handler's tasks wait, before the wake diverges."""

RECOVERY_PATIENCE_WITH_WORK = 30.0
"""The same while one of the tasks sleeps, or does I/O outside a step."""

LONGEST_BLOCK = 120.0
"""Seconds that one task may block the event loop while its process keeps its leases."""

LONGEST_STORE_PAUSE = 2.0
"""The most seconds between two tries to store a wake's results, or to read for it, while the store fails."""

MAX_ERROR_LENGTH = 20_000
"""Characters that are stored of an error's message, and of its traceback."""

MAX_BODY_BYTES = 2 * MAX_EVENT_BYTES
"""Bytes in an HTTP request's body. It leaves room for escapes and white space around the largest value."""

MAX_BODY_ITEMS = 100_000
"""Items in a list or object that is a field of a request itself, such as its tags. A payload may have more."""

MAX_SEND_MEMORY = 32 * 1024 * 1024
"""Bytes of responses and events that one server keeps in memory for slow readers. More go to temporary files."""

MAX_SEND_SPOOL = 2 * 1024 * 1024 * 1024
"""Bytes in those temporary files. Past it, the readers that have stalled longest are disconnected."""

MAX_PAUSED_EVENT_STREAMS = 2
"""Stalled event streams that keep their page of the log in memory. The others read it again when they go on."""

MAX_CHUNK_CACHE_BYTES = 16 * 1024 * 1024
"""Bytes of recent messages that one server caches for the live readers of all streams."""

MAX_CHUNK_READS = 8
"""Reads of the store that one server makes at once for the readers of streams."""

MAX_STREAM_BATCH = 100_000
"""Messages in one append to a stream."""

MAX_FORK_DEPTH = 100
"""Levels in a chain of streams that are each a fork of the one before."""

MAX_HTTP_PAGE = 1000
"""Entities, failures or a row's writes in one answer over HTTP."""

MAX_SESSION_ID_BYTES = 693
"""Bytes in a session's id over HTTP. A request's id contains it in base64, and must fit in `MAX_ID_LENGTH`."""

RUNAWAY_CHAIN = 200
"""Wakes in a row, each caused by the last, after which an entity that still has work is shown as a runaway."""

LONGEST_CHAIN = 500
"""Wakes that `why` follows back from one write."""

MAX_FLOW_PAGE = 1000
"""Sessions, items or journal entries in one page."""

JOURNAL_WINDOW = 1000
"""Entries of a session's journal that stay in live state. The log has them all."""

MAX_WORKER_REQUESTS = 50
"""Model requests in one run of a worker, unless its `max_requests` says otherwise."""

MAX_WORKER_TOKENS = 2_000_000
"""Tokens in one run of a worker, unless its `max_tokens` says otherwise."""

MAX_TURN_LENGTH = 1024 * 1024
"""Characters that a `Memory` keeps of one turn, and that a flow keeps of a tool's arguments or result."""

HISTORY_TOKENS = 100_000
"""Tokens of history that a flow's generator sends to its model, unless its `history` says otherwise."""

LONGEST_RETRY_AFTER = 3600.0
"""Seconds that a provider's Retry-After can make a model request wait."""

INSPECTOR_SOURCES = 100_000
"""Entities and dbs in the inspector's tree."""

INSPECTOR_MATCHES = 2000
"""Entities that the inspector's status filter returns."""

INSPECTOR_LANES = 24
"""Lanes in the inspector's timeline for an entity and its descendants."""

INSPECTOR_NEIGHBOURS = 8
"""Further lanes, for the other entities and the dbs that the tree dealt with."""

INSPECTOR_ROWS = 1000
"""Rows that the inspector shows of one collection."""

INSPECTOR_FIELD_LENGTH = 1000
"""Characters that the inspector shows of a row's field."""

INSPECTOR_TURNS = 40
"""Wakes whose output the inspector shows."""

INSPECTOR_FAILURES = 50
"""Failed runs that the inspector lists."""
