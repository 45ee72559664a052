"""Filtering as values arrive, and storing where a filter stands."""
