"""The demo: every role as a process of its own, on free ports."""
