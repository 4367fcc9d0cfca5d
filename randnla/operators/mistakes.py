"""Errors that name the right verb, for those who take an operator for an array."""

from typing import TYPE_CHECKING, Any

_INSTEAD = {
    "conj": "Use A.H for the conjugate transpose, or A.H.T for the conjugate",
    "conjugate": "Use A.H for the conjugate transpose, or A.H.T for the conjugate",
    "todense": "Use A.toarray()",
}


class NotAnArray:
    """It changes only what would otherwise fail obscurely."""

    __pandas_priority__ = 5000  # A DataFrame then leaves its sum with us to us.
    __iter__ = None  # Python would otherwise iterate by indexing.

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "an Operator cannot be indexed. Use A.columns(J) for A[:, J], A.rows(I) for A[I], or "
            "A.submatrix(I, J)"
        )

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function.__module__ == "numpy.linalg":
            raise TypeError(
                f"np.linalg.{function.__name__} needs an array, not an Operator. Give it "
                "A.toarray(), if that fits in memory"
            )
        return function.__wrapped__(*args, **kwargs)  # as if this method were not here

    if not TYPE_CHECKING:  # A type checker would take it that every attribute exists.

        def __getattr__(self, name: str) -> Any:
            if name in _INSTEAD:
                raise AttributeError(f"an Operator has no {name}. {_INSTEAD[name]}")
            return object.__getattribute__(self, name)
