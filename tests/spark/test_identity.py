"""A function's identity changes with all that it uses, and with nothing else."""

import importlib
import os
import subprocess
import sys
from itertools import count

import pytest
from dedupfs_spark import Unidentifiable
from dedupfs_spark.identity import identify

# A job and its module `helper`. Each has a `?` somewhere, which stands for 1 and then for 2.
CHANGES = {
    "code": ("def f(x): return x + ?", ""),
    "inner code": ("def f(x): return [(lambda: y + ?)() for y in x]", ""),
    "default": ("def f(x, y=?): return y", ""),
    "keyword default": ("def f(x, *, y=?): return y", ""),
    "closure": ("f = (lambda y: lambda x: y)(?)", ""),
    "global": ("A = {'a': [{?}]}\ndef f(x): return A", ""),
    "global of inner code": ("A = ?\ndef f(x): return [A for _ in x]", ""),
    "global of a class body": ("A = ?\ndef f(x):\n class C: a = A\n return C.a", ""),
    "type of a constant": ("A = [0, 1, True][?]\ndef f(x): return A", ""),
    "shadowed builtin": ("len = [0, min, max][?]\ndef f(x): return len(x)", ""),
    "attribute": ("def f(x): return f.a\nf.a = ?", ""),
    "recursion": ("def f(x): return g(x)\ndef g(x): return f(x - ?)", ""),
    "pattern": ("import re\nA = re.compile('a{?}').findall\ndef f(x): return A(x)", ""),
    "partial": ("from functools import partial\nf = partial(max, ?)", ""),
    "library function": ("import math\nf = [0, math.sin, math.cos][?]", ""),
    "cached": ("import functools\n@functools.cache\ndef f(x): return ?", ""),
    "library decorator": ("import contextlib\n@contextlib.contextmanager\ndef f(x): yield ?", ""),
    "method": ("class C:\n def m(s, x): return s.n()\n def n(s): return ?\nf = C().m", ""),
    "base class": ("class B:\n @property\n def p(s): return ?\nclass f(B): pass", ""),
    "static method": ("class f:\n @staticmethod\n def m(): return ?", ""),
    "slot": ("class C: __slots__ = ['a']\nf = C()\nf.a = ?", ""),
    "hidden state": ("class C:\n def __getstate__(s): return {}\nf = C()\nf.a = ?", ""),
    "enum": ("import enum\nclass E(enum.Enum): A = ?\ndef f(x): return E.A.value", ""),
    "dataclass": ("from dataclasses import *\n@dataclass\nclass f: a: int = ?", ""),
    "helper": ("from helper import g\ndef f(x): return g()", "def g(): return ?"),
    "helper's global": ("import helper\ndef f(x): return helper.g()", "A = ?\ndef g(): return A"),
    "module as a value": ("import helper\ndef f(x): return getattr(helper, x)", "A = ?"),
    "module in a closure": ("import helper\nf = (lambda m: lambda x: m.A)(helper)", "A = ?"),
    "import within": ("def f(x):\n import helper\n return helper.A", "A = ?"),
    "from within": ("def f(x):\n from helper import g\n return g()", "def g(): return ?"),
}
REFUSED = {
    "def f(x): return eval(x)": "eval, which finds code",
    "def f(x): return globals()[x]": "globals, which finds code",
    "import sys\ndef f(x): return sys.modules[x]": "sys.modules, which finds code",
    "def f(x):\n import importlib": "importlib, which finds code",
    "def g(): return open('words')\ndef f(x): return g()": "g -> open, which reads",
    "import os\ndef f(x): return os.environ['A']": "os.environ, which reads",
    "import threading\nA = threading.Lock()\ndef f(x): return A": "A, which is a lock",
    "A = (n for n in [1])\ndef f(x): return next(A)": "A, which is a generator",
    "f = []\nfor _ in range(9999): f = [f]": "nested too deep",
}


@pytest.fixture
def identity_of(tmp_path, monkeypatch):
    numbers = count()

    def identity_of(job, helper=""):
        directory = tmp_path / str(next(numbers))
        directory.mkdir()
        (directory / "job.py").write_text(job)
        (directory / "helper.py").write_text(helper)
        monkeypatch.syspath_prepend(directory)
        try:
            return identify(importlib.import_module("job").f)
        finally:
            for name in ("job", "helper"):
                sys.modules.pop(name, None)

    return identity_of


@pytest.mark.parametrize("change", CHANGES)
def test_it_changes_with(identity_of, change):
    first, again, second = (
        identity_of(*(source.replace("?", value) for source in CHANGES[change])) for value in "112"
    )
    assert first == again != second


@pytest.mark.parametrize("job", REFUSED)
def test_what_it_cannot_cover_is_refused(identity_of, job):
    with pytest.raises(Unidentifiable, match=REFUSED[job]):
        identity_of(job)


def test_comments_and_unused_code_do_not_count(identity_of):
    job, helper = "import helper\ndef f(x): return helper.A", "A = 1"
    assert identity_of(job, helper) == identity_of(f"# note\n\n{job}\nB = 2", f"{helper}\nB = open")


def test_it_is_the_same_in_every_process_until_an_installed_package_changes(tmp_path):
    installed = tmp_path / "site-packages"
    for name, needs in [("outer", "Requires-Dist: inner>=1\n"), ("inner", "")]:
        (info := installed / f"{name}-1.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n{needs}")
        (info / "RECORD").write_text(f"{name}.py,,\n")
    (installed / "outer.py").write_text("import inner\ndef g(): return inner.A")
    script = (
        "import outer, dedupfs_spark.identity as it\n"
        "A = set('abcdefgh')\n"
        "print(it.identify(lambda x: x in {'i', 'j', 'k'} or (A, outer.g())))"
    )

    def identity(value, seed):
        (installed / "inner.py").write_text(f"A = {value}")
        variables = os.environ | {"PYTHONPATH": str(installed), "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-Bc", script], env=variables)

    assert identity(1, "1") == identity(1, "2") != identity(2, "1")
