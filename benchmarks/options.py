"""What the command line may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    repeats: int = 3
    peer_seconds: float = 20.0  # to build a program and solve it once
    peer_gigabytes: float = 4.0  # of address space
