"""Typed collections over views of streams, and the transactions that change them. This package does no I/O."""
