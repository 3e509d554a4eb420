"""The demand that really occurred, from each district's water balance."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.ndimage import uniform_filter1d

from domain.arrays import Floats
from domain.clock import HOUR, ModelClock
from domain.series import Steps
from estimation.calibration.districts import district_balances
from estimation.calibration.modelled_record import NO_FLOW, model_record
from estimation.calibration.record import Record
from hydraulics.network import Network
from hydraulics.zones import zone_demands

_COARSE_ROWS = HOUR / 2  # with rows further apart, a switch's unknown time shifts water between hours
_COARSE_HOURS = 3  # over which demand is then smoothed
_MOST_FACTOR = 5.0
_SAMPLES_AN_HOUR = 4


def recovered_demand(network: Network, record: Record, suspects: Collection[str]) -> dict[str, Steps]:
    """Measure each zone's demand in each hour, as a factor on the network's own.

    Parameters
    ----------
    network : Network
        The calibrated network.
    record : Record
        The readings.
    suspects : collection of str
        The tags of meters to do without.

    Returns
    -------
    dict of str to Steps
        For every zone. The factor is 1 wherever the readings do not tell it.
    """
    edges = HOUR * np.arange(record.times[0] // HOUR, record.times[-1] // HOUR + 2)
    factors = dict.fromkeys(network.zones.names, Steps(edges[:-1], np.ones(len(edges) - 1)))
    for balance in district_balances(record, model_record(network, record), suspects):
        surplus = Steps(record.times, np.nan_to_num(balance.demand - balance.modelled)).means(edges)
        modelled = Steps(record.times, balance.modelled).means(edges)
        if np.median(record.seconds) > _COARSE_ROWS:
            surplus = uniform_filter1d(surplus, _COARSE_HOURS)
        drawn = _within_bounds(modelled + surplus, _MOST_FACTOR * modelled)
        ratios = np.divide(drawn, modelled, out=np.ones(len(drawn)), where=modelled > NO_FLOW)
        factors |= {network.zones.names[zone]: Steps(edges[:-1], ratios) for zone in balance.zones}
    return factors


def past_demand(
    demand: Mapping[str, Steps], plant: Network, model: Network, clock: ModelClock, before: float
) -> dict[str, Steps]:
    """The hours of `demand` that were over before an instant, as factors on `model`'s demand in place of `plant`'s."""
    hours = next((each.times for each in demand.values()), np.zeros(0))
    hours = hours[hours + _COARSE_HOURS * HOUR <= before]  # smoothing must not bring later hours in
    if not len(hours):
        return {}
    seconds = [
        clock.model_second(hour + k * HOUR / _SAMPLES_AN_HOUR) for hour in hours for k in range(_SAMPLES_AN_HOUR)
    ]
    real, drawn = (
        zone_demands(network, seconds).reshape(len(hours), _SAMPLES_AN_HOUR, -1).mean(axis=1)
        for network in (plant, model)
    )
    return {
        zone: Steps(hours[known], demand[zone].at(hours[known]) * real[known, k] / drawn[known, k])
        for k, zone in enumerate(model.zones.names)
        if (known := drawn[:, k] > NO_FLOW).any()
    }


def _within_bounds(flows: Floats, most: Floats) -> Floats:
    """Noise can make an hour's balance negative. What is cut off goes to the next hours, so that no water is lost."""
    kept, owed, most_owed = np.empty(len(flows)), 0.0, float(most.mean())
    for k, (flow, bound) in enumerate(zip(flows.tolist(), most.tolist(), strict=True)):
        kept[k] = min(max(flow + owed, 0.0), bound)
        owed = min(max(flow + owed - kept[k], -most_owed), most_owed)
    return kept
