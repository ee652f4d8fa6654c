"""Object code for functions that are not in the cache yet."""

import contextlib
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Protocol

from covctl_cli.native import cache
from covctl_cli.native.pool import compilers
from covctl_cli.native.translation.module import translate
from covctl_cli.native.translation.sources import Source


class Builder(Protocol):
    def __call__(self, sources: Mapping[str, tuple[Source, str]]) -> dict[str, bytes]:
        """Takes a source and its public symbol for each key, and leaves their object code in the cache too."""


@contextlib.contextmanager
def builder(most: int, threads: int | None) -> Iterator[Builder]:
    """Its processes start at once, so that they are ready when the caller has worked out what to build."""
    with compilers(most, threads) as submit:

        def build(sources: Mapping[str, tuple[Source, str]]) -> dict[str, bytes]:
            queued: dict[str, Future[bytes]] = {key: submit(translate(*job)) for key, job in sources.items()}
            for key, code in queued.items():
                cache.write(key, code.result())
            return {key: code.result() for key, code in queued.items()}

        yield build
