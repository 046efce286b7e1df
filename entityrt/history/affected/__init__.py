"""Traces a write forward, to the wakes that read it and all that those influenced. `tracing.py` explains how."""
