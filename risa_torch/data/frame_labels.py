"""The labels of data frames and series, which converting them to tensors would silently drop."""

from collections import Counter
from collections.abc import Mapping, Sequence

from risa_torch.data.survival import Array
from risa_torch.errors import InputError


def check_row_order(given: Mapping[str, Array | None]) -> None:
    """Refuse pandas objects that hold the same row labels in different orders.

    They are not matched, because a default index may or may not name the same subjects as another.
    Objects with different labels are taken by position.
    """
    indexes = [
        (name, value.index) for name, value in given.items() if value is not None and hasattr(value, "iloc")
    ]
    for j, (name, index) in enumerate(indexes):
        for first, other in indexes[:j]:
            if len(index) == len(other) and not index.equals(other) and Counter(index) == Counter(other):
                raise InputError(
                    f"{name} has the rows of {first} in another order. Pass {name}.loc[{first}.index] to "
                    f"match them by label, or {name}.to_numpy() to match them by position."
                )


def column_labels(value: Array | None) -> list[str]:
    """A data frame's, if they tell its columns apart; otherwise none."""
    labels = [str(label) for label in getattr(value, "columns", [])]
    return labels if len(set(labels)) == len(labels) else []


def column_order(name: str, value: Array, fitted: Sequence[str]) -> list[int] | None:
    """Where the ``fitted`` columns stand in a data frame; None to take its columns as they come."""
    labels = column_labels(value)
    if len(labels) != len(fitted) or all(
        a == b or a not in fitted for a, b in zip(labels, fitted, strict=True)
    ):
        return None
    if set(labels) != set(fitted):
        raise InputError(
            f"{name} has the columns {labels}, but the model was fitted with {list(fitted)}. "
            f"Pass those, or {name}.to_numpy() to match them by position."
        )
    return [labels.index(label) for label in fitted]
