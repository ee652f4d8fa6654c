"""What the command line may change."""

from dataclasses import dataclass

from benchmarks.checkouts import OWN, Checkout


@dataclass(frozen=True)
class Options:
    repeats: int = 3
    peer_seconds: float = 30.0  # to build a program and solve it
    peer_gigabytes: float = 4.0  # of address space
    problems: tuple[str, ...] = ()  # by default, all
    masses: tuple[int, ...] = (20, 50)
    beside: Checkout | None = None

    @property
    def checkouts(self) -> list[Checkout]:
        return [OWN, self.beside] if self.beside else [OWN]

    def wants(self, name: str) -> bool:
        return not self.problems or name in self.problems
