"""The progress bar."""

from typing import Any


def progress_bar(total: int | None = None) -> Any:
    # In a notebook without ipywidgets, this import warns. So it waits until a bar is shown.
    from tqdm.auto import tqdm

    return tqdm(desc="SR1CS", total=total)
