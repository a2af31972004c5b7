"""The progress bar."""

from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(is_shown: bool, total: int | None = None) -> "tqdm[NoReturn]":
    # In a notebook without ipywidgets, importing tqdm.auto warns. So it waits until a bar is shown.
    if is_shown:
        from tqdm.auto import tqdm
    else:
        from tqdm.std import tqdm  # type: ignore[assignment]
    return tqdm(desc="SR1CS", total=total, disable=not is_shown)
