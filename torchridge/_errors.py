"""The exceptions and warnings of bad input."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that gives the cause and the remedy."""


class NoColumnError(InputError):
    """An option names a column that the table lacks."""


class OtherWorkError(InputError):
    """A folder holds the regions of another run."""


class DroppedRowsWarning(UserWarning):
    """Rows of a catalogue could not be used. The message counts them."""


class InputWarning(UserWarning):
    """Input that can be used, but is probably not what was meant. The message gives the cause and the remedy."""


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has a class for it. MPS and the CPU raise a plain RuntimeError."""
    signs = ("OutOfMemoryError", "out of memory", "can't allocate memory", "not enough memory", "Invalid buffer size")
    return isinstance(error, MemoryError) or any(sign in f"{type(error).__name__} {error}" for sign in signs)


class SurveyError(RuntimeError):
    """Some shells of a survey failed. The others are saved.

    Args:
        failures: The error of each shell that failed, by its number. It is also an attribute.
        saved: How many shells did not fail.
    """

    def __init__(self, failures: dict[int, Exception], saved: int) -> None:
        super().__init__(failures, saved)
        self.failures, self._saved = failures, saved

    def __str__(self) -> str:
        numbers = sorted(self.failures)
        error = self.failures[numbers[0]]
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return (
            f"shells {', '.join(map(str, numbers))} failed, the first with: {' '.join(reason.split())}. "
            f"The other {self._saved} are saved; run again to retry"
        )
