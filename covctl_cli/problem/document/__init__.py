"""Bytes or Python data -> a tree of nodes that know their places, with the overrides applied."""
