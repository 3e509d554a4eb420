"""What the bearer of a token may do."""

from typing import Literal, get_args

Role = Literal["viewer", "aggregator", "operator", "admin"]  # each may do all that the one before it may


def allows(role: Role, needed: Role) -> bool:
    return get_args(Role).index(role) >= get_args(Role).index(needed)
