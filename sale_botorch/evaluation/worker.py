"""What runs where the user's function runs.

These functions use only the standard library and each other, so that `by_value` can send them to a
process that never imports this package, or torch.
"""

import hashlib
import inspect
import math
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

# The search for generators and for a script's functions looks at this many objects, and at this
# many members of each. It is repeated for a few calls, since the first may make new ones.
MAX_OBJECTS, MAX_MEMBERS, SEARCHES = 5000, 100, 3
# How much of a failed program's output is searched for the cause.
OUTPUT_TAIL = 2000


def by_value(function: Any) -> Callable[..., Any]:
    """A copy that cloudpickle cannot find in a module, and so sends with its code."""
    namespace = dict(function.__globals__)
    for name, member in function.__globals__.items():
        if isinstance(member, FunctionType) and member.__module__ == function.__module__:
            namespace[name] = FunctionType(member.__code__, namespace, name)
    return namespace[function.__name__]


def prepare(source: Any, parent: int, mark: int, start_method: str, signals: list[int]) -> None:
    """Set up a local worker, and load the user's function once for all its calls.

    Args:
        source: The function, or its pickle.
        parent: The process id of the job.
        mark: The number by which `guardian` knows this worker's descendants.
        start_method: How the job itself would start a pool.
        signals: Those that end a worker, even if it inherited a handler.
    """
    import multiprocessing

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    for number in signals:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    # Ctrl-C in a terminal reaches every process, but only the parent should act on it.
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform != "win32":
        # A worker must not compute on for hours after its job was killed.
        threading.Thread(target=follow_parent, daemon=True).start()
    if sys.platform == "linux":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_RTTIME, (mark, resource.RLIM_INFINITY))
    if loky := sys.modules.get("loky.process_executor"):
        # loky takes a table that the function loads for a leak, and replaces the worker.
        vars(loky)["_MAX_MEMORY_LEAK_SIZE"] = math.inf
    multiprocessing.set_start_method(start_method, force=True)
    if not isinstance(source, bytes) and (torch := sys.modules.get("torch")):
        torch.set_num_threads(1)  # Its threads do not survive a fork, and it would wait for them.
    vars(sys)["_sale_functions"] = {}
    with suppress(Exception):
        function = load("", source)["function"]
        if isinstance(source, bytes):
            adopt_script(function)
    vars(sys)["_sale_source"] = source


def load(token: str, source: Any) -> dict[str, Any]:
    """This thread's copy of a function, which lasts until another one is sent."""
    copies, thread = vars(sys).setdefault("_sale_functions", {}), threading.get_ident()
    if copies.get(thread, {}).get("token") != token:
        function = pickle.loads(source) if isinstance(source, bytes) else source
        copies[thread] = {"token": token, "function": function, "searches": 0}
    return copies[thread]


def adopt_script(function: Any) -> None:
    """Let pickle find the script's functions and classes by name, as a pool of their own needs."""
    script = ModuleType("__main__")
    for value in reachable(function):
        if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
            setattr(script, value.__qualname__, value)
    vars(script)["__replaced__"], sys.modules["__main__"] = sys.modules["__main__"], script


def apply(function: Callable[..., Any], argument: Any) -> Any:
    """Call the function on a point, or on a pair of a point and a seed."""
    if not isinstance(argument, tuple):
        return function(argument)
    (point, seed), named = argument, False
    with suppress(TypeError, ValueError):
        place = inspect.signature(function).parameters.get("seed")
        named = place is not None and place.kind is not place.POSITIONAL_ONLY
    return function(point, seed=seed) if named else function(point, seed)


def call(function: Callable[[Any], Any], argument: Any) -> dict[str, Any]:
    """Make one call, and report it as plain data."""
    start = time.perf_counter()
    try:
        return {"returned": apply(function, argument), "seconds": time.perf_counter() - start}
    except (Exception, SystemExit) as error:
        return report_error(error) | {"seconds": time.perf_counter() - start}


def call_copy(token: str, source: Any, argument: Any) -> dict[str, Any]:
    """Call this worker's copy, and also report the states from which it drew random numbers."""
    try:
        copy = load(token, vars(sys)["_sale_source"] if source is None else source)
    except Exception as error:
        return report_error(error) | {"seconds": 0.0}
    if copy["searches"] < SEARCHES:
        copy["searches"] += 1
        copy["generators"] = generators(copy["function"])
    before = [state_of(generator) for generator in copy["generators"]]
    report = call(copy["function"], argument)
    report["streams"] = {
        state: (os.getpid(), id(generator), type(generator).__name__)
        for generator, state in zip(copy["generators"], before, strict=True)
        if state_of(generator) != state
    }
    return report


def report_error(error: BaseException) -> dict[str, Any]:
    # An exception that cannot be pickled, or rebuilt, would break the whole executor.
    try:
        pickled = pickle.dumps(error)
    except Exception:
        pickled = b""
    return {
        "failure": f"{type(error).__name__}: {error}",
        "traceback": "".join(traceback.format_exception(error)),
        "causes": causes(error),
        "signalled": isinstance(error, SystemExit) and from_signal_handler(error),
        "pickled": pickled,
    }


def causes(error: BaseException | None) -> str:
    """The text of an error and of those behind it, with the end of any program's output."""
    lines, seen = [], set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        lines.append(f"{type(error).__name__}: {error}")
        for output in getattr(error, "stdout", None), getattr(error, "stderr", None):
            if isinstance(output, str | bytes):
                tail = output[-OUTPUT_TAIL:]
                lines.append(tail if isinstance(tail, str) else tail.decode(errors="replace"))
        error = error.__cause__ or error.__context__
    return "\n".join(lines)


def from_signal_handler(error: BaseException) -> bool:
    """Whether a signal handler raised this. It alone is passed the frame that it interrupted."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, frame in pairwise(frames):
        for value in list(frame.f_locals.values()):
            if any(item is caller for item in (value if type(value) is tuple else [value])):
                return True
    return False


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions, in the functions within it too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def reachable(function: Any) -> list[Any]:
    """A function and what it refers to, nearest first."""
    found, seen = [function], {id(function)}
    for value in found:
        with suppress(Exception):
            for member in members(value):
                if id(member) not in seen and not isinstance(member, str | int | float):
                    seen.add(id(member))
                    found.append(member)
        if len(found) > MAX_OBJECTS:
            break
    return found


def members(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        yield from (value.__defaults__, value.__kwdefaults__)
        names = list(dict.fromkeys(names_in(value.__code__)))
        named = [value.__globals__.get(name) for name in names]
        for member in named + [cell.cell_contents for cell in value.__closure__ or ()]:
            yield from map(vars(member).get, names) if isinstance(member, ModuleType) else [member]
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, dict | list | tuple):
        yield from list(islice(value.values() if isinstance(value, dict) else value, MAX_MEMBERS))
    elif not isinstance(value, ModuleType):
        yield from list(islice(getattr(value, "__dict__", {}).values(), MAX_MEMBERS))
        yield from (type(value), getattr(value, "__self__", None))


def is_generator(value: Any) -> bool:
    """Whether this is one of Python's, NumPy's or torch's generators of random numbers."""
    return any(
        kind.__name__ in ("Random", "RandomState", "Generator")
        and str(kind.__module__).partition(".")[0] in ("random", "numpy", "torch")
        for kind in type(value).__mro__
    )


def generators(function: Any) -> list[Any]:
    """The libraries' global generators, and those that a function refers to."""
    homes = {"random": "_inst", "numpy.random.mtrand": "_rand", "torch": "default_generator"}
    shared = [getattr(sys.modules.get(module), name, None) for module, name in homes.items()]
    return [value for value in shared + reachable(function) if is_generator(value)]


def state_of(generator: Any) -> str:
    try:
        if hasattr(generator, "manual_seed"):
            return hashlib.sha256(bytes(generator.get_state().tolist())).hexdigest()
        return hashlib.sha256(pickle.dumps(generator)).hexdigest()
    except Exception:  # such as the system's generator, which has no state
        return ""
