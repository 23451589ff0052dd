"""Messages and delivery state machines: bytes in, events out; no socket, thread or clock."""
