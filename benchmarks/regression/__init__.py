"""Solves problem files with no options, and holds each cost to a recorded one."""
