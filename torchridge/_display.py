"""What is shown to a person: summaries in a notebook, and progress and waits in a terminal."""

import contextlib
import html
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Lines = list[tuple[str, str]]  # Of a summary: each a label and its text.
_on_compiling: ContextVar[Callable[[bool], None] | None] = ContextVar("on_compiling", default=None)


def as_text(lines: Lines) -> str:
    return "\n".join(f"{label:<10} {text}" for label, text in lines)


def as_html(heading: str, lines: Lines) -> str:
    # These classes keep a notebook's MathJax from reading dollar signs in names as formulas.
    start, left = '<table class="tex2jax_ignore mathjax_ignore">', 'style="text-align: left"'
    rows = [
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>" for label, text in lines
    ]
    return "\n".join(
        [start, f'<thead><tr><th colspan="2" {left}>{html.escape(heading)}</th></tr></thead>', *rows, "</table>"]
    )


@contextlib.contextmanager
def progress_bar(shown: bool, label: str, unit: str = "point") -> Iterator[Callable[[int, int], None] | None]:
    """A tqdm bar that appears once the work has taken a second, unless it would go to a log."""
    if not (shown and _is_watched()):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, unit=unit, delay=1.0, leave=False) as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update


def log_line(shown: bool, line: str) -> None:
    """A batch job's log gets lines where a terminal gets a bar."""
    if shown and not _is_watched():
        print(f"torchridge: {line}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def announcing(listener: Callable[[bool], None]) -> Iterator[None]:
    """Call this before each loop is compiled, with whether the result will be kept."""
    token = _on_compiling.set(listener)
    try:
        yield
    finally:
        _on_compiling.reset(token)


def announce(is_kept: bool) -> None:
    if listener := _on_compiling.get():
        listener(is_kept)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. A caller may have put any writer there, or None."""
    return type(sys.stderr).__module__.startswith("ipykernel") or getattr(sys.stderr, "isatty", bool)()
