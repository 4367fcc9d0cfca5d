"""Progress bars, as a monitor."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from randnla.core.events import Event, monitor
from randnla.core.extras import needs_extra


@contextmanager
def progress(**options: Any) -> Iterator[None]:
    """Show a bar for each algorithm that is taking steps, inside a ``with`` block.

    It needs the extra ``plot``. The `options` go to tqdm.
    """
    with needs_extra("plot", "rn.progress"):
        from tqdm.auto import tqdm
    bars: dict[int, Any] = {}  # by depth

    def show(event: Event) -> None:
        if event.kind == "step":
            if event.depth not in bars:
                settings = {"desc": event.name, "total": event.total, "unit": " steps"}
                bars[event.depth] = tqdm(**settings | {"leave": not bars} | options)
            if event.error is not None:
                bars[event.depth].set_postfix_str(f"error {event.error:.1e}", refresh=False)
            bars[event.depth].update()
        elif event.kind == "end" and event.depth in bars:
            bars.pop(event.depth).close()

    with monitor(show):
        yield
