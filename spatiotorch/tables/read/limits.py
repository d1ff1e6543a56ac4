"""How large a file and its table may be. Sizes are estimated and checked before anything is built."""

from spatiotorch.errors import TooLargeError
from spatiotorch.memory import free_memory

MAX_FILE_BYTES = 2**30
MAX_EXPANDED_BYTES = 2**30
MAX_CELLS = 100_000_000
# Above a worksheet's 16,384. Each column has a fixed cost, here and in pandas, however few its rows.
MAX_COLUMNS = 25_000
# A workbook is parsed cell by cell in Python, at this size in about a minute.
MAX_WORKBOOK_BYTES = 2**28

# Memory at the peak of reading, measured and rounded up.
BYTES_PER_CELL = 32
BYTES_PER_CHARACTER = 5

SAVE_LESS = "Save only the rows and columns that the model uses."
_ALWAYS_FITS = 2**26


def check_memory(size: float, what: str, advice: str = SAVE_LESS) -> None:
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise TooLargeError(
            f"{what} needs at least {size / 2**20:,.0f} MiB of memory to read, but the limit is the "
            f"{free / 2**20:,.0f} MiB that are free. {advice}"
        )


def check_expanded_size(size: int, name: str) -> None:
    if size > MAX_EXPANDED_BYTES:
        raise TooLargeError(
            f"{name} expands to more than {MAX_EXPANDED_BYTES / 2**20:,.0f} MiB, which is the limit. {SAVE_LESS}"
        )
    check_memory(2 * size, name)


def check_shape(rows: int, columns: int, name: str, advice: str = SAVE_LESS, characters: int = 0) -> None:
    if columns > MAX_COLUMNS:
        raise TooLargeError(
            f"{name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. If it is a raster or a matrix that was "
            "saved the wide way, save it with a row for each cell or sample. Else keep only the columns that are used."
        )
    if rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"{name} would make a table of {rows:,} rows and {columns:,} columns; the limit is {MAX_CELLS:,} cells. "
            f"{advice}"
        )
    size = BYTES_PER_CELL * rows * (columns + 1) + BYTES_PER_CHARACTER * characters
    check_memory(size, f"{name}, with {rows:,} rows and {columns:,} columns,", advice)
