"""A progress bar, for those who ask for one."""

from typing import Any


class Progress:
    """Shows the stage of a long call on standard error, or else does nothing. Use it in `with`."""

    def __init__(self, *, shown: bool, total: int | None = None) -> None:
        self._bar: Any = None
        if shown:
            from rich import console, progress  # noqa: PLC0415 - slow to import

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), redirect_stdout=False
            )
            self._task = self._bar.add_task("", total=total)

    def stage(self, text: str, done: int | None = None) -> None:
        """Say what is being done now."""
        if self._bar:
            self._bar.update(self._task, description=text, completed=done)

    def __enter__(self) -> "Progress":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self._bar:
            if kind is None:
                self._bar.update(self._task, total=1, completed=1)
            self._bar.stop()
