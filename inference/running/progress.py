"""The progress of work that goes through one stage after another, as a fit does."""

from ...models.work import Work


class Progress(Work):
    """`Work` that is handed down, so that each of its stages can say what it is doing.

    The `subject`, such as the series that is being fitted, stands before the text of each stage.
    """

    def __init__(self, show: bool = False) -> None:
        super().__init__(show=show)
        self.subject = ""

    def stage(self, text: str, total: int = 0, seconds: float | None = None) -> None:
        """Begin a stage of so many steps, or of unknown length. It may take so many `seconds`."""
        self._begin(self.subject + text, total, seconds)
        self.update(0)
