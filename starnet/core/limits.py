"""Sizes past which input is refused before anything is allocated for it."""

from starnet.errors import InputError

MAX_DRAWS = 10_000_000
MAX_ELEMENTS = 65_536
MAX_ANTENNAS = 1_024
MAX_USERS = 512
MAX_BITS = 16
MAX_MIN_RATE = 60
MAX_DECIBELS = 300
MAX_AMPLITUDE = 1e30
MAX_ARRAY_BYTES = 4 * 2**30
MAX_CHECKPOINT_BYTES = 256 * 2**20
MAX_CHECKPOINT_VALUES = 1_000_000
MAX_CONFIG_BYTES = 2**20
MAX_CONFIG_NODES = 100_000


def check_sizes(draws: int, elements: int, antennas: int, users: int) -> None:
    for name, size, limit in (
        ("draws", draws, MAX_DRAWS),
        ("elements", elements, MAX_ELEMENTS),
        ("antennas", antennas, MAX_ANTENNAS),
        ("users", users, MAX_USERS),
    ):
        if not 1 <= size <= limit:
            raise InputError(f"{name}: expected 1 to {limit:,}, found {size:,}")
    check_bytes("the channels", 16 * draws * (elements * (antennas + users) + users * antennas))


def check_bytes(what: str, size: int, limit: int = MAX_ARRAY_BYTES) -> None:
    if size > limit:
        # A damaged header may state a size that no float can hold.
        found = f"{size / 2**20:,.0f} MiB" if size < 2**80 else "more than 10^18 MiB"
        raise InputError(f"{what} would take {found}, past the limit of {limit / 2**20:,.0f} MiB")
