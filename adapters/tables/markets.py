"""What each market's exports leave unsaid. A market is known by its headers."""

import re
from dataclasses import dataclass, replace

from adapters.tables.timed_table import TimedTable, header_words


@dataclass(frozen=True)
class Market:
    """Each pattern must fit a whole header, as `header_words` gives it."""

    name: str
    known_by: tuple[str, ...]  # patterns, all of which its exports have
    price: str  # the pattern of the price that a consumer pays
    money: str | None = None
    per: str | None = "MWh"
    timezone: str | None = None  # of its days, and of times that name no zone
    date_format: str | None = None
    stamps_ends: bool = False  # whether a row's time is the end of its interval


UNKNOWN_MARKET = Market("", (), "(?!)", per=None)
_MARKETS = (
    # The market keeps UTC+10 all year, as Brisbane does.
    Market("AEMO", ("settlement ?date", "rrp|scheduled demand.*"), "rrp|spot price.*", "AUD",
           timezone="Australia/Brisbane", date_format="DD/MM/YYYY", stamps_ends=True),
    Market("ERCOT", ("delivery ?date", "settlement ?point ?price|bus ?name"), "settlement ?point ?price|lmp", "USD",
           timezone="America/Chicago", date_format="MM/DD/YYYY"),
    Market("PJM", ("datetime beginning (utc|ept)", "pnode (name|id)"), "total lmp( da| rt)?", "USD",
           timezone="America/New_York", date_format="MM/DD/YYYY"),
    Market("CAISO", ("intervalstarttime gmt", "lmp type"), "mw|value|(lmp )?prc", "USD",
           timezone="America/Los_Angeles"),
    Market("Nord Pool", ("delivery (start|period) (ces?t|eet|utc|gmt|wet).*", r".+ (eur|nok|sek|dkk|gbp|pln|ron|bgn)"),
           r".*price.*", date_format="DD/MM/YYYY"),
    Market("Octopus Energy", ("value (exc|inc) vat", "valid from"), "value exc vat", "pence", "kWh", "Europe/London"),
    Market("Energinet", ("(spot|day ?ahead) ?price ?(eur|dkk)",), "(spot|day ?ahead) ?price ?eur",
           timezone="Europe/Copenhagen"),
    Market("ENTSO-E", ("mtu.*",), "day ahead price.*", per=None, date_format="DD/MM/YYYY"),
)  # fmt: skip
# By header, the rows that hold the price itself: not its parts, a superseded version or a second auction.
_MAIN_ROWS = {
    "lmp type": "LMP", "row is current": "(?i)true|1", "intervention": "0", "settlement ?point ?type": ".*(?<!EW)",
}  # fmt: skip


def market_of(table: TimedTable) -> Market:
    headers = [header_words(text) for text in table.header]
    fitting = (
        market
        for market in _MARKETS
        if all(any(re.fullmatch(pattern, text) for text in headers) for pattern in market.known_by)
    )
    return next(fitting, UNKNOWN_MARKET)


def main_rows(table: TimedTable) -> TimedTable:
    """Without the rows that a market lists beside its prices, such as CAISO's for congestion and losses."""
    for column, text in enumerate(table.header):
        for header, kept in _MAIN_ROWS.items():
            if re.fullmatch(header, header_words(text)):
                rows = [k for k, cell in enumerate(table.data.column(column)) if re.fullmatch(kept, cell)]
                if not rows:
                    cell = table.data.rows[0][column]
                    raise table.data.error(0, f'"{text}" is {cell}, and no row holds the price that a consumer pays')
                table = replace(table, data=table.data.only(rows))
    return table
