"""Limits on what is read from files. Each lies above real use, and is checked before the memory is spent."""

MOST_FILE_BYTES = 4 * 2**30
MOST_UNPACKED_BYTES = 2 * 2**30
MOST_CONFIG_BYTES = 64 * 2**20
MOST_PICTURE_PIXELS = 80_000_000
MOST_ITEM_VALUES = 2**20
MOST_MAGNITUDE = 1e100  # Sums of squares stay finite.


def within_limit(what: str, count: int, most: int, unit: str, advice: str = "use a part of it") -> None:
    if count > most:
        raise ValueError(f"{what} has {count:,} {unit}, and the limit is {most:,}: {advice}")
