"""Access tokens. Only their SHA-256 digests are stored; a secret of 256 random bits needs no slower hash."""

import hashlib
import re
import secrets
import threading
import time
from dataclasses import dataclass
from itertools import count

from sqlalchemy import Engine, delete, insert, select
from sqlalchemy.exc import IntegrityError

from adapters.database.tables import audit, tokens
from domain.errors import InputError
from domain.roles import Role


@dataclass(frozen=True)
class Token:
    name: str
    role: Role
    created: float
    expires: float | None


class Tokens:
    """The tokens as last read, so that operators can still sign in while the database is away."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._by_digest: dict[str, Token] = {}
        self._turns, self._latest = count(1), 0
        self._lock = threading.Lock()

    def refresh(self) -> list[Token]:
        """Any thread may call. Of readings that overlap, the one that began last stands."""
        turn = next(self._turns)
        with self._engine.connect() as connection:
            rows = connection.execute(select(tokens).order_by(tokens.c.name)).all()
        found = {row.digest: Token(row.name, row.role, row.created, row.expires) for row in rows}
        with self._lock:
            if turn > self._latest:
                self._latest, self._by_digest = turn, found
        return list(found.values())

    def find(self, secret: str) -> Token | None:
        token = self._by_digest.get(_digest(secret))
        return token if token and (token.expires is None or time.time() < token.expires) else None

    def create(self, name: str, role: Role, who: str, lifetime: float | None = None) -> str:
        """Create a token, and return its secret, which cannot be had again.

        Parameters
        ----------
        who : str
            Who creates it, for the audit trail.
        lifetime : float, optional
            The seconds until it expires. By default it never does.
        """
        if not re.fullmatch(r"\w[\w .@-]{0,63}", name):
            raise InputError(f"{name!r} cannot name a token: use up to 64 letters, digits, spaces and . @ _ -")
        secret, now = f"wm_{secrets.token_urlsafe(32)}", time.time()
        grant = {"role": role, "expires": None if lifetime is None else now + lifetime}
        try:
            with self._engine.begin() as connection:
                connection.execute(insert(tokens).values(name=name, digest=_digest(secret), created=now, **grant))
                entry = insert(audit).values(time=now, who=who, action="create-token", subject=name, after=grant)
                connection.execute(entry)
        except IntegrityError:
            raise InputError(f'there is already a token named "{name}": revoke it, or choose another name') from None
        self.refresh()
        return secret

    def revoke(self, name: str, who: str) -> None:
        with self._engine.begin() as connection:
            gone = delete(tokens).filter_by(name=name).returning(tokens.c.role, tokens.c.expires)
            if (grant := connection.execute(gone).first()) is None:
                raise InputError(f'there is no token named "{name}": `watermaster token list` shows them')
            entry = insert(audit).values(time=time.time(), who=who, action="revoke-token", subject=name)
            connection.execute(entry.values(before=grant._asdict()))
        self.refresh()


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
