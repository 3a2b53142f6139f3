"""The package from outside: its public names, what importing it loads, and its layers."""

import ast
import graphlib
import inspect
import pathlib
import re
import subprocess
import sys

import singular_kalman as sk
from singular_kalman._backend.records import is_generated

SOURCE = pathlib.Path(sk.__file__).parent
FLOORS = [
    {"_extras", "_warn"},
    {"_backend", "_tables", "_progress"},
    {"_linalg"},
    {"_model"},
    {"_kalman", "_data"},
    {"_inference"},
    {"_fitting"},
    {"_evaluation"},
    {"_plotting"},
    {"parts", "plot", "_statsmodels", "_saving"},
    {"_choosing"},
    {"__init__"},
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def has_own_constructor(cls):
    return "__init__" in vars(cls) and not is_generated(cls.__init__)


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield name + (signature(thing.__init__) if has_own_constructor(thing) else "")
        for member in sorted({*dir(thing), *thing._fields}):
            value = getattr(thing, member, None)
            if not member.startswith("_"):
                yield f"{name}.{member}" + (signature(value) if callable(value) else "")
    else:
        yield name + signature(thing)


def still_holds(old, new):
    """A signature may gain keyword arguments at its end, and defaults."""
    pattern = re.escape(old.removesuffix(")")).replace(",", "(=None)?,")
    return old == new or re.fullmatch(pattern + r"(, \*)?((, )?\w+=[^,]+)+\)", new)


def test_the_public_names_and_signatures():
    """Programs depend on each line of this list: add to it, and never change or remove one."""
    promised = pathlib.Path(__file__).with_name("public_api.txt").read_text().splitlines()
    current = list(describe("sk", sk))
    assert [line for line in current if line not in promised] == []
    assert [old for old in promised if not any(still_holds(old, new) for new in current)] == []


def callables(thing):
    if inspect.ismodule(thing):
        return [x for name in thing.__all__ for x in callables(getattr(thing, name))]
    if not inspect.isclass(thing):
        return [thing]
    special = {"__add__", "__call__"} & {*vars(thing)}
    if has_own_constructor(thing):
        special.add("__init__")
    names = [x for x in dir(thing) if x[0] != "_" or x in special]
    members = (getattr(thing, name) for name in names)
    return [getattr(x, "fget", x) for x in members if callable(x) or isinstance(x, property)]


def test_every_public_call_passes_through_the_adapter():
    unmarked = [x for x in callables(sk) if not x.__code__.co_filename.endswith("public.py")]
    assert unmarked == [sk.from_statsmodels]  # which takes no arrays


def test_importing_loads_no_optional_library():
    optional = {
        "jax",
        "torch",
        "cupy",
        "cuda",
        "pandas",
        "polars",
        "matplotlib",
        "dask",
        "tqdm",
        "statsmodels",
    }
    code = "import sys, singular_kalman; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "singular_kalman" in loaded.split()
    assert not optional & set(loaded.split())


def imports(path):
    """Yield the modules that a source file imports, those of the package with a leading dot."""
    package = path.relative_to(SOURCE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.ImportFrom):
            parent = package[: len(package) + 1 - node.level]
            yield "." + ".".join([*parent, node.module or node.names[0].name])


def test_imports_go_one_way_and_frameworks_stay_in_the_adapter():
    rank = {name: i for i, layer in enumerate(FLOORS) for name in layer}
    frameworks = ("jax", "torch", "cupy", "cuda", "scipy.linalg", "array_api_compat")
    for path in SOURCE.rglob("*.py"):
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for module in imports(path):
            if module.startswith("."):
                other = module.split(".")[1]
                assert other == own or rank[other] < rank[own], (path, module)
            else:
                assert own == "_backend" or not module.startswith(frameworks), (path, module)


def modules_imported_by(path):
    """Yield the source files that one imports, even within a function or for its annotations."""
    for node in ast.walk(ast.parse(path.read_text())):
        if not (isinstance(node, ast.ImportFrom) and node.level):
            continue
        base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
        for alias in node.names:
            candidates = [base / f"{alias.name}.py", base / alias.name / "__init__.py"]
            candidates += [base.with_suffix(".py"), base / "__init__.py"]
            found = next(x for x in candidates if x.exists())
            if found != path:
                yield found


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(modules_imported_by(path)) for path in SOURCE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_package_but_parts_compares_the_name_of_a_part_or_looks_up_its_arguments():
    names = "|".join(sk.parts.__all__)
    telltale = re.compile(rf"""arguments(\[|\.get\()["'](?!summands)|[=!]= ["']({names})["']""")
    outside = [path for path in SOURCE.rglob("*.py") if path.parent.name != "parts"]
    assert [path for path in outside if telltale.search(path.read_text())] == []


def test_the_passes_do_not_ask_what_the_backend_can_do():
    passes = [x for x in SOURCE.glob("_kalman/**/*.py") if x.parent.name != "reduction"]
    questions = (".compiles", ".on_host", ".readable", "kernel_takes", "uses_kernel")
    asking = {path.name for path in passes if any(x in path.read_text() for x in questions)}
    assert asking == {"planning.py", "strategy.py", "costs.py"}
