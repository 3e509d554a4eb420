"""`baseline.json`: the earlier operation that `backtest` writes down, and the service measures its saving against."""

from pydantic import TypeAdapter, ValidationError

from domain.errors import InputError
from domain.site import Site
from domain.text import decode_text, listed
from domain.user_file import read_user_file
from hydraulics.network import Network
from service.control.records.fitted_baseline import LEAST_DAYS, EarlierOperation, FittedBaseline, fit_baseline

EARLIER_OPERATION = TypeAdapter(EarlierOperation)
_MAX_MEGABYTES = 10


def history_baseline(site: Site, network: Network | None) -> FittedBaseline | None:
    """The site's `[savings] baseline`, if it has one. Raises `InputError`."""
    if (path := site.savings.baseline) is None:
        return None
    if network is None or site.control.method == "plug-and-play":
        raise InputError("savings.baseline is adjusted for demand, which only a site with a network model estimates")
    try:
        content = decode_text(read_user_file(path, "the baseline", _MAX_MEGABYTES))
        earlier = EARLIER_OPERATION.validate_json(content)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise InputError(
            f"{path.name} is not a baseline.json as `watermaster backtest` writes it: {where} {fault['msg']}"
        ) from None
    if stray := sorted(earlier.hour_kwh.keys() - {pump.id for pump in network.pumps}):
        raise InputError(f"{path.name} is the baseline of another network: {network.name} has no pump {listed(stray)}")
    if not (fitted := fit_baseline(earlier, "history")):
        raise InputError(f"{path.name} has no {LEAST_DAYS} whole days of pumping: use a baseline.json from `backtest`")
    return fitted
