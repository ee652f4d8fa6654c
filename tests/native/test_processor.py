"""COVCTL_CPU chooses the processor that code is compiled for."""

import pytest

from covctl_cli.native import cache, processor
from tests.fixtures import WALK, in_new_process
from tests.native.compiling import module_from

ON_X86 = pytest.mark.skipif(not processor.host().triple.startswith("x86_64"), reason="it names x86 processors")
SOURCE = "@kernel\ndef f(x: float, y: float) -> float:\n    return total(rint(splat(y))) + (x * x - y)"


@pytest.fixture
def choose(here, monkeypatch):
    def forget():
        processor.target.cache_clear()
        cache._toolchain.cache_clear()

    monkeypatch.setenv("COVCTL_CACHE_DIR", str(here / "cache"))
    yield lambda name: (monkeypatch.setenv("COVCTL_CPU", name), forget())
    forget()


@ON_X86
def test_each_processor_has_its_own_entry_and_an_old_one_fuses_nothing(here, choose):
    x = 2.0**-3 + 2.0**-43  # its square is not a float, which a fused multiplication would show
    for count, name in enumerate(("x86-64", "nehalem"), start=1):
        choose(name)
        assert module_from(SOURCE, here).f(x, x * x) == 0.0
        assert len(list((here / "cache").glob("f-*"))) == count


@ON_X86
def test_instructions_that_the_machine_lacks_are_left_out(here, choose, monkeypatch):
    old = processor.host()._replace(features="+sse2,-avx,-fma")
    monkeypatch.setattr(processor, "host", lambda: old)
    choose("haswell")
    x = 2.0**-3 + 2.0**-43
    assert module_from(SOURCE, here).f(x, x * x) == 0.0


@pytest.mark.parametrize("name", ["pentagon", "help", pytest.param("i686", marks=ON_X86)])
def test_an_unknown_processor_is_refused_and_nothing_is_cached(here, choose, name):
    choose(name)
    with pytest.raises(OSError, match=f"COVCTL_CPU is '{name}', which LLVM does not know"):
        module_from(SOURCE, here).f(1.0, 1.0)
    assert list((here / "cache").glob("f-*")) == []


def test_the_command_calls_that_bad_input(choose):
    choose("pentagon")
    process = in_new_process("solve", WALK, "--no-plots")
    errors = process.communicate()[1]
    assert (process.returncode, "COVCTL_CPU" in errors, "Traceback" in errors) == (2, True, False)
