"""A filter's datum."""

from jfilt.core.inputs import Batch, PyTree


def single(datum: PyTree) -> PyTree:
    """The datum, which for a filter cannot be a batch."""
    if isinstance(datum, Batch):
        raise TypeError(
            "a filter takes one datum per step, as time passes between them; got a Batch. "
            "Leave batch_size unset."
        )
    return datum
