"""Replay: running recorded wakes with today's code, and reporting how they differ."""
