"""What a handler touches: the `Context` and its handles."""
