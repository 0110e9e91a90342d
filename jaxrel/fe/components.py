"""The names and orders of stress components."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrel.core.errors import InputError

ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")
ABAQUS_ORDER = ("xx", "yy", "zz", "xy", "xz", "yz")
VOIGT_ORDER = ("xx", "yy", "zz", "yz", "xz", "xy")
LOWER_ORDER = ("xx", "xy", "yy", "xz", "yz", "zz")
TENSOR6_ORDER = ("xx", "xy", "xz", "yy", "yz", "zz")
AS_MATRIX = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])  # the columns of ORDER
FULL_ORDER = tuple(a + b for a in "xyz" for b in "xyz")

# COMSOL ends a name with 'component' and with the step, as in 'Stress, xy-component @ t=1'.
_FORM = r"(?i)(.*?)[\s_.,:(\[-]*({})[)\]]?(?:[ _-]component)?([ _]*@.*)?"
_NAME = re.compile(_FORM.format(r"[xyz]{2}|(?<!\d)[123]{2}"))
_SHORT_NAME = re.compile(_FORM.format("[xyz]"))  # Ansys and COMSOL call sxx just sx


def split_name(name: str, short: bool = False) -> tuple[str, str] | None:
    """'stress_zx' as ('stress', 'zx') and 'S12' as ('S', 'xy'). None for any other name.

    With `short`, one axis stands for a normal component.
    """
    if not (
        match := _NAME.fullmatch(name.strip()) or (short and _SHORT_NAME.fullmatch(name.strip()))
    ):
        return None
    axes = match[2].lower().translate(str.maketrans("123", "xyz"))
    return match[1] + (match[3] or ""), (axes * 2)[:2]


def siblings(name: str, among: Iterable[str]) -> list[str]:
    """The names of the components of the same tensor as `name`, if it is one."""
    stems = {other: parts[0] for other in among if (parts := split_name(other, short=True))}
    return [other for other, stem in stems.items() if stem == stems.get(name)]


def _upper(component: str) -> str:
    return "".join(sorted(component))


def order_of(names: Iterable[str]) -> tuple[str, ...] | None:
    """The components that the names end in, if they make up a whole tensor."""
    order = tuple(parts[1] if (parts := split_name(name, short=True)) else "" for name in names)
    if sorted(order) == sorted(FULL_ORDER):
        return order
    order = tuple(map(_upper, order))
    return order if sorted(order) == sorted(ORDER) else None


def parse_order(components: str | Sequence[str]) -> tuple[str, ...]:
    words = re.findall(r"[^\s,;]+", components) if isinstance(components, str) else components
    order = order_of(map(str, words)) if isinstance(words, Iterable) else None
    if order is None:
        raise InputError(
            f"components = {components!r} must name each of the six (or nine) components once, "
            'in the order stored, such as "xx yy zz xy xz yz".'
        )
    return order


def tensors_among(names: Iterable[str]) -> dict[str, list[str]]:
    """Scalars such as stress_xx, stress_yy, ... that make up whole tensors, by their stem."""
    names, found = list(names), dict[str, list[str]]()
    for short in (True, False):
        stems: dict[str, list[str]] = {}
        for name in names:
            if (parts := split_name(name, short)) and (parts[0] or not short):
                stems.setdefault(parts[0] or "stress", []).append(name)
        found |= {stem: group for stem, group in stems.items() if order_of(group)}
    return found


def standard(values: np.ndarray, order: Sequence[str]) -> np.ndarray:
    """Rows in the order xx yy zz xy yz xz. Nine columns are made symmetric, and one is xx."""
    slots = [ORDER.index(_upper(component)) for component in order]
    if slots == list(range(6)):  # the usual case, in one pass through memory
        return np.array(values, np.float64, order="C")
    result = np.zeros((len(values), 6))
    for column, slot in enumerate(slots):
        result[:, slot] += values[:, column] / slots.count(slot)
    return result


def is_symmetric(values: np.ndarray, order: Sequence[str]) -> bool:
    if len(order) != 9:
        return True
    mirrored = values[:, [order.index(component[::-1]) for component in order]]
    return bool(np.abs(values - mirrored).max() <= 1e-2 * np.abs(values).max())


def principal_values(values: np.ndarray) -> np.ndarray:
    """The eigenvalues, rising, of tensors in the standard order."""
    return np.linalg.eigvalsh(values[..., AS_MATRIX])


def largest_principal(values: np.ndarray) -> float:
    """The largest eigenvalue over rows in the standard order."""
    # No eigenvalue exceeds the largest normal stress plus the sum of the shear magnitudes.
    bounds = values[:, :3].max(axis=1) + np.abs(values[:, 3:]).sum(axis=1)
    values = values[
        bounds >= principal_values(values[bounds.argmax()]).max().clip(max=bounds.max())
    ]
    chunks = np.array_split(values, len(values) // 100_000 + 1)
    return max(float(principal_values(chunk).max()) for chunk in chunks)


def principal_range(values: np.ndarray) -> tuple[float, float]:
    """The least and the largest eigenvalue over rows in the standard order."""
    return 0 - largest_principal(-values), largest_principal(values)


def von_mises(values: np.ndarray) -> np.ndarray:
    normal = ((values[..., :3] - values[..., [1, 2, 0]]) ** 2).sum(axis=-1)
    return np.sqrt(normal / 2 + 3 * (values[..., 3:] ** 2).sum(axis=-1))


def largest_von_mises(values: np.ndarray) -> float:
    return float(von_mises(values).max())
