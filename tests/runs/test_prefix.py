"""What an export calls things, and what a compiler makes of those names."""

import re
import runpy
import shutil
import subprocess
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from covctl_cli import RunError, export, save_run
from covctl_cli.runs.export.prefix import c_prefix
from tests.fixtures import chain_problem, made_up_run
from tests.runs.languages import STRICT, needs_c, needs_octave, run_c, run_octave

needs_cpp = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
COMPILERS = [pytest.param(["cc"], marks=needs_c, id="c"), pytest.param(["c++", "-x", "c++"], marks=needs_cpp, id="c++")]
SYSTEM_HEADERS = """
    assert complex ctype errno fenv float inttypes limits locale math setjmp signal stdarg stdatomic stdbool stddef
    stdint stdio stdlib string threads time uchar wchar wctype aio arpa/inet dirent dlfcn fcntl glob grp iconv mqueue
    netdb poll pthread pwd regex sched search semaphore spawn sys/mman sys/msg sys/resource sys/select sys/sem sys/shm
    sys/socket sys/stat sys/statvfs sys/time sys/types sys/wait termios unistd wordexp
"""
SYSTEM = "".join(f"#if __has_include(<{name}.h>)\n#include <{name}.h>\n#endif\n" for name in SYSTEM_HEADERS.split())


def named(name, seed=0):
    """A run whose header has every part."""
    parts = {
        "tables": {"line": {"x": [0, 1], "values": [0, 1]}},
        "sensors": {"eye": {"measures": "line(x0)", "std": 1}},
        "limits": {"engine": {"norm": ["u0"], "max": 99}},
    }
    return made_up_run(chain_problem(1, 1, 2, name=name, **parts), seed)


def includes(*files):
    return "".join(f'#include "{file}"\n' for file in files)


def complaints(compiler, source):
    """The errors, and not the warnings, which a build may ignore."""
    Path("main.c").write_text(source)
    done = subprocess.run([*compiler, "-w", "-fsyntax-only", "main.c"], capture_output=True, text=True)
    return done.stderr if done.returncode else ""


def first_control(prefix):
    return f'{{ double x = 0.5, u; {prefix}_policy(0, &x, &u); printf("%.17g ", u); }}'


def assert_first_controls(printed, runs):
    assert np.array(printed.split(), float) == pytest.approx([run.policy(0, [0.5])[0] for run in runs])


@pytest.mark.parametrize("compiler", COMPILERS)
def test_two_exports_of_one_problem_run_side_by_side_under_two_prefixes(covctl, compiler):
    runs = [save_run(named("rover", seed), f"run{seed}", plots=False) for seed in (1, 2)]
    covctl("export", "run1", "-o", "policy.h", "--prefix", "calm")
    covctl("export", "run2", "--to", "c", "--prefix", "Stormy_2")
    assert "rover" not in Path("policy.h").read_text().lower()
    body = f"{first_control('calm')} {first_control('Stormy_2')} return CALM_STEPS - STORMY_2_STEPS;"
    source = f"#include <stdio.h>\n{includes('policy.h', 'Stormy_2_policy.h')}int main(void) {{ {body} }}\n"
    assert_first_controls(run_c(source, compiler=compiler), runs)


@pytest.mark.filterwarnings("ignore:.*single precision")
@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_copy_of_a_header_is_harmless_and_any_other_with_its_prefix_is_an_error(here, compiler):
    export(named("rover"), "policy.h")
    export(named("rover"), "copy.h")
    assert not complaints(compiler, includes("policy.h", "copy.h", "policy.h"))
    for other in (
        export(named("rover", seed=1), "gains.h"),
        export(named("rover"), "single.h", precision="single"),
        export(named("Rover"), "capital.h"),  # whose macros are the same
        export(named("boat", seed=2), "boat.h", prefix="rover"),
    ):
        assert "another --prefix" in complaints(compiler, includes("policy.h", other))


@needs_c
def test_a_header_of_an_earlier_release_clashes_in_either_order(here):
    export(named("rover"), "policy.h")
    guard = "COVCTL_rover_POLICY_H"
    Path("old.h").write_text(f"#ifndef {guard}\n#define {guard}\nstatic const double rover_K[1] = {{1}};\n#endif\n")
    assert "another --prefix" in complaints(["cc"], includes("old.h", "policy.h"))
    assert "rover_K" in complaints(["cc"], includes("policy.h", "old.h"))


def link(compiler, first, second):
    """Two source files, each with its own export of the rover."""
    for seed, code in enumerate([first, second]):
        header = export(named("rover", seed), f"{seed}.h")
        Path(f"{seed}.c").write_text(f"#include <stdio.h>\n{includes(header)}{code}\n")
    return subprocess.run([*compiler, *STRICT, "0.c", "1.c", "-o", "main"], capture_output=True, text=True)


@pytest.mark.parametrize("compiler", COMPILERS)
def test_each_source_file_runs_the_policy_that_it_includes(here, compiler):
    control = first_control("rover")
    link(compiler, f"void other(void); int main(void) {{ {control} other(); }}", f"void other(void) {control}")
    assert_first_controls(subprocess.check_output(["./main"], text=True), [named("rover", seed) for seed in (0, 1)])


@needs_cpp
def test_cpp_does_not_link_a_controller_to_another_export(here):
    caller = "void start(rover_controller *); int main() { rover_controller c; start(&c); }"
    done = link(["c++", "-x", "c++"], caller, "void start(rover_controller *c) { rover_init(c, 0); }")
    assert done.returncode and "start(rover_controller_" in done.stderr


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compiler", COMPILERS)
def test_names_of_types_and_keywords_keep_their_functions_beside_the_system_headers(here, compiler):
    names = ["pid", "timer", "clock", "float", "size", "speed", "uint8", "wchar", "class", "while", "rover"]
    ours = includes(*(export(named(name), to="c") for name in names))
    calls = "".join(f"{{ {name}_controller c; {name}_init(&c, 0); {name}_step(&c, z, z); }}\n" for name in names)
    main = f"int main(void) {{ double z[3] = {{pid_times[1], rover_t[1], while_t[1]}};\n{calls} }}\n"
    assert complaints(compiler, SYSTEM + ours + main) == complaints(compiler, ours + SYSTEM + main) == ""


@needs_c
@pytest.mark.filterwarnings("ignore:the export uses")
def test_no_name_in_this_systems_headers_can_be_made_from_a_problems_name(here):
    run = named("rover")
    header = export(run, to="c").read_text()
    endings = "|".join(set(re.findall(r"\b(?:rover|ROVER)(_\w+)", header)))
    # Another library may add names at will, so this asks only for those of C and POSIX.
    system = f"#define _XOPEN_SOURCE 700\n{SYSTEM}"
    text = subprocess.check_output(["cc", "-std=c11", "-E", "-P", "-dD", "-"], input=system, text=True)
    names = sorted({name.lower() for name in re.findall(rf"\b([A-Za-z]\w*?)(?:{endings})\b", text)})
    assert {"pid", "pthread_mutex", "rlim"} <= set(names)
    ours = includes(*(export(replace(run, problem=replace(run.problem, name=name)), to="c") for name in names))
    assert complaints(["cc", "-std=c11"], system + ours) == ""


@needs_c
def test_a_name_whose_functions_the_system_has_is_changed_in_c_alone_and_with_a_warning(here):
    with pytest.warns(UserWarning, match="covctl_sem for the name 'sem', since the system's C headers.*--prefix"):
        header = export(named("sem"), to="c")
    assert not complaints(["cc"], f"{SYSTEM}{includes(header)}int main(void) {first_control('covctl_sem')}\n")
    with pytest.raises(RunError, match="--prefix sem would define names"):
        export(named("rover"), to="c", prefix="sem")
    assert export(named("rover"), to="python", prefix="sem").name == "sem_policy.py"


@needs_c
def test_names_in_other_scripts_get_prefixes_of_their_own_and_the_user_is_told(here):
    headers = []
    for name in ("маятник", "ракета", "ракета 1", "спутник 1", "着陸", "🚀", "🛰", "ракета v2"):
        with pytest.warns(UserWarning, match="--prefix") as caught:
            headers.append(export(named(name), to="c"))
        assert f"{headers[-1].stem.removesuffix('_policy')} for the name '{name}'" in str(caught[0].message)
    assert len(set(headers)) == len(headers) and not complaints(["cc"], includes(*headers))
    assert c_prefix("йод") == c_prefix(unicodedata.normalize("NFD", "йод"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "prefix", "stem"),
    [("lunar länder", None, "lunar_lander"), ("6dof", None, "covctl_6dof"), ("маятник", "swing", "swing")],
)
def test_an_ordinary_name_or_a_prefix_needs_no_warning(here, name, prefix, stem):
    assert f"int {stem}_step(" in export(named(name), to="c", prefix=prefix).read_text()


def test_a_prefix_is_the_name_in_python_and_in_a_mat_file(here):
    module, mat = (export(named("rover"), to=to, prefix="lambda") for to in ("python", "mat"))
    assert (module.name, mat.name) == ("lambda_policy.py", "lambda_policy.mat")
    assert runpy.run_path(str(module))["NAME"] == loadmat(mat)["name"][0] == "lambda"


@needs_octave
def test_a_keyword_can_start_the_name_of_a_matlab_class(here):
    runs = [named("end", 1), named("rover", 2)]
    export(runs[0], to="matlab")
    export(runs[1], to="matlab", prefix="if")
    script = "a = end_controller(); b = if_controller(); fprintf('%.17g ', a.policy(0, 0.5), b.policy(0, 0.5));"
    assert_first_controls(run_octave(script), runs)


@pytest.mark.parametrize("prefix", ["", "2nd", "_rover", "my-rover", "../rover", "ровер", "rover\n", "*/", "a" * 201])
def test_a_bad_prefix_is_explained_and_nothing_is_written(covctl, prefix):
    save_run(named("rover"), "run", plots=False)
    assert "--prefix" in covctl("export", "run", "--to", "c", "--prefix", prefix, status=2).stderr
    assert [file.name for file in Path().iterdir()] == ["run"]


@pytest.mark.parametrize(("to", "prefix", "words"), [("c", 7, "--prefix 7 cannot"), ("matlab", "a" * 53, "up to 62")])
def test_a_prefix_is_never_converted_or_cut(here, to, prefix, words):
    with pytest.raises(RunError, match=words):
        export(named("rover"), to=to, prefix=prefix)
