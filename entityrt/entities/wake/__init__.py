"""Running one wake, live or from its journal: scopes, steps, waits and their order."""
