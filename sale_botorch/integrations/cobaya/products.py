"""What theories give likelihoods: recorded from a real call, and served again from numbers."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sale_botorch.evaluation.outages import Outage

# A product's structure as plain literals: a kind, then what that kind needs.
Shape = tuple[Any, ...]
# Spectra by multipole. CAMB gives more of them than were required, and how many more varies.
_SPECTRA = ("get_Cl(", "get_unlensed_Cl(", "get_lensed_scal_Cl(")


class Unfit(Outage):
    """The theory's products cannot be emulated. `args` hold why, and any call that showed it."""


class Provider:
    """Takes the place of a likelihood's provider, and passes its requests for products on.

    Args:
        real: Cobaya's provider, which still serves the input parameters.
        answer: Takes a request's name and a function that asks the theory, and gives the product.
    """

    def __init__(self, real: Any, answer: Callable[[str, Callable[[], Any]], Any]) -> None:
        self._real, self._answer = real, answer

    def get_param(self, param: Any) -> Any:
        if not isinstance(param, str):
            return [self.get_param(name) for name in param]
        if param in self._real.params:
            return self._real.params[param]
        return self.__getattr__("get_param")(param)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        if not name.startswith("get_"):
            return found

        def ask(*args: Any, **options: Any) -> Any:
            words = [*map(_word, args), *(f"{key}={_word(v)}" for key, v in options.items())]
            return self._answer(f"{name}({', '.join(words)})", lambda: found(*args, **options))

        return ask


def _word(argument: Any) -> str:
    """An argument as text that is equal only for equal arguments."""
    if isinstance(argument, np.ndarray | np.generic) and argument.size > 1:
        return f"array {hashlib.sha256(argument.tobytes()).hexdigest()[:16]}"
    if isinstance(argument, list | tuple):
        return f"[{', '.join(map(_word, argument))}]"
    return repr(argument.tolist() if isinstance(argument, np.ndarray | np.generic) else argument)


def as_required(product: Any, request: str, requirements: Iterable[tuple[str, Any]]) -> Any:
    """Spectra up to the highest multipole that any requirement names, or else the same product."""
    if not (request.startswith(_SPECTRA) and isinstance(product, Mapping)):
        return product
    asked = [top for name, top in requirements if request.startswith(f"get_{name}(") and top]
    if not asked:
        return product
    end = int(max(max(top.values()) for top in asked)) + 1
    return {key: part[:end] if np.ndim(part) == 1 else part for key, part in product.items()}


def describe(product: Any, request: str) -> Shape:
    """The structure of a product, whose floats will be emulated and whose other parts are fixed."""
    if isinstance(product, Mapping):
        if all(_is_literal(key) for key in product):
            return "dict", [(key, describe(part, request)) for key, part in product.items()]
    elif type(product) in (list, tuple):
        return type(product).__name__, [describe(part, request) for part in product]
    elif isinstance(product, float | np.floating):
        return ("float",)
    elif _is_literal(product):
        return "constant", product
    elif type(product) is np.ndarray or isinstance(product, np.generic):
        if product.dtype.kind == "f":
            return "array", product.shape
        if product.dtype.kind in "iubU":
            return "fixed", product.tolist(), product.dtype.str
    kind = f"{product.dtype} array" if type(product) is np.ndarray else type(product).__name__
    raise Unfit(f"{request} gives a {kind}, and only real numbers and arrays can be emulated")


def _is_literal(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return value is None or type(value) in (str, int, bool)


def arrays(shape: Shape, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Shape]]:
    """The path to each array of floats within a structure, and the array's own shape."""
    if shape[0] == "array":
        yield path, shape[1]
    elif shape[0] in ("dict", "list", "tuple"):
        for key, part in shape[1] if shape[0] == "dict" else enumerate(shape[1]):
            yield from arrays(part, (*path, key))


class Template:
    """The products of one call as a flat vector, and back.

    Args:
        shape: The structure of the dict from requests to products.
        unread: The paths of the arrays that no likelihood reads. They are served as NaN.
    """

    def __init__(self, shape: Shape, unread: list[tuple[Any, ...]]) -> None:
        self.shape, self.unread, self.size = shape, unread, 0
        self._leaves: list[tuple[tuple[Any, ...], Shape]] = []
        self._makers = {key: self._compile(part, (key,)) for key, part in shape[1]}

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self.shape, self.unread)

    def flatten(self, products: dict[str, Any]) -> np.ndarray:
        """The `size` floats of the products, by request."""
        if changed := sorted(products.keys() ^ self._makers.keys()):
            raise Unfit(f"the likelihoods ask for {changed[0]} at some points only")
        parts = []
        for path, size in self._leaves:
            part: Any = products
            try:
                for key in path:
                    part = part[key]
                if len(size) == 1 and path[0].startswith(_SPECTRA):
                    part = part[: size[0]]
                parts.append(np.asarray(part, dtype=float).ravel())
            except (LookupError, TypeError, ValueError):
                raise Unfit(f"{path[0]} changes its form from call to call") from None
            if np.shape(part) != size:
                raise Unfit(f"{path[0]} changes its size from call to call")
        return np.concatenate(parts)

    def make(self, request: str, flat: np.ndarray) -> Any:
        """A fresh product, which the likelihood may change, from the floats of a call."""
        if request not in self._makers:
            raise Unfit(f"the likelihoods ask for {request} at some points only")
        return self._makers[request](flat)

    def _compile(self, shape: Shape, path: tuple[Any, ...]) -> Callable[[np.ndarray], Any]:
        kind, start = shape[0], self.size
        if kind == "dict":
            named = [(key, self._compile(part, (*path, key))) for key, part in shape[1]]
            return lambda flat: {key: make(flat) for key, make in named}
        if kind in ("list", "tuple"):
            makers = [self._compile(part, (*path, i)) for i, part in enumerate(shape[1])]
            return lambda flat: (list if kind == "list" else tuple)(make(flat) for make in makers)
        if kind == "constant":
            return lambda flat: shape[1]
        if kind == "fixed" or path in self.unread:
            fixed = np.array(*shape[1:]) if kind == "fixed" else np.full(shape[1], np.nan)
            return lambda flat: fixed.copy()
        size = () if kind == "float" else tuple(shape[1])
        self._leaves.append((path, size))
        self.size = end = start + int(np.prod(size))
        if kind == "float":
            return lambda flat: flat[start]
        return lambda flat: flat[start:end].reshape(size).copy()
