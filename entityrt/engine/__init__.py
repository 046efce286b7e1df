"""One node: it decides which entities run in this process and when, and commits what their wakes do.

`engine` wires the parts together. A message comes in through `callers`, the `scheduler` gives its entity an `actor`,
and the actor makes `attempts` at the wake. The wake reads and commits through `live_host`, which builds on
`entity_writer`, `commit` and `view_cache`.
"""
