"""The state-space model: its arguments, builders and file, and its form for the core."""
