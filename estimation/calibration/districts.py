"""The water balance of each district, which measures its demand and its tanks' areas."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from estimation.calibration.modelled_record import NO_FLOW, UNDER_FULL, ModelledRecord
from estimation.calibration.record import Record
from hydraulics.network import LinkKind, Network
from hydraulics.topology import label_components
from hydraulics.zones import zone_demands

# The area regression's model of demand, in shares of its mean: a daily shape, and a first-order Gauss-Markov rest.
_HARMONICS, _HARMONIC_SD, _LEVEL_SD = 4, 0.15, 0.5
_REST_SD, _REST_TIME = 0.15, 3 * HOUR
_UNMETERED_SD = 0.1  # of the modelled flow of pumps with no meter
_FLOW_NOISE = 0.01  # of the water that passes in an interval
_BLOCK = 96  # intervals whose errors are whitened together, so that the work grows in step with the record
_OUTLIER = 3.0  # standard deviations, at which Cauchy's weight is a half


@dataclass(frozen=True, eq=False)
class DistrictBalance:
    """A zone with the tankless zones that it feeds through unmetered valves. Flows are means in m3/s, by interval."""

    zones: Ints
    tanks: Ints
    demand: Floats  # (rows,) as measured, with NaN where it cannot be told
    modelled: Floats  # (rows,) as the network has it
    variance: Floats  # (rows,) of `demand`, from the times of switches and the flows
    volume_sd: Floats  # (rows,) in m3, of the water in its tanks
    inflows: Floats  # (rows, its tanks) as modelled, but 0 while one stays full or empty
    unmetered: Floats  # (rows,) the modelled net inflow through pumps with no meter
    disturbed: Bools  # (rows,)


def tank_rates(network: Network, record: Record) -> Floats:
    """Each tank's mean inflow in m3/s by its gauge and this network's areas, with shape (rows, tanks), or NaN."""
    volumes = np.zeros(record.levels.shape)
    for k, tank in enumerate(network.tanks):
        volumes[:, k] = tank.volume(record.levels[:, k])
    rates = np.diff(volumes, axis=0, append=volumes[-1:]) / record.seconds[:, None]
    return np.where(record.spanned[:, None] & record.gauged & np.roll(record.gauged, -1, axis=0), rates, np.nan)


def tank_areas(network: Network, record: Record) -> Floats:
    """In m2 at each row's level, with shape (rows, tanks)."""
    areas = [tank.area(record.levels[:, k]) for k, tank in enumerate(network.tanks)]
    return np.reshape(areas, (len(areas), len(record.times))).T


def with_bent_levels(record: Record, run: ModelledRecord) -> Record:
    """Let each level bend between its gauge's readings as the modelled one does, where a pump starts or stops.

    A straight line spreads each change in a tank's rate over the rows around it, which makes its area seem too large.
    """
    starts, seconds = np.array([(piece.start, piece.seconds) for row in record.pieces for piece in row]).T
    edges, levels = np.r_[starts, starts[-1] + seconds[-1]], record.levels.copy()
    rates = np.nan_to_num(run.piece_inflows) / tank_areas(run.network, record)[run.piece_rows]
    doubtful = np.isnan(run.piece_inflows) | (record.at_limit | ~record.spanned[:, None])[run.piece_rows]
    for k, (tank, read) in enumerate(zip(run.network.tanks, record.level_times, strict=True)):
        modelled, doubt = (np.r_[0, np.cumsum(each[:, k] * seconds)] for each in (rates, doubtful))
        bends = np.interp(record.times, edges, modelled) - np.interp(
            record.times, read, np.interp(read, edges, modelled)
        )
        clear = np.diff(np.interp(read, edges, doubt), prepend=np.nan, append=np.nan) == 0
        bent = clear[np.searchsorted(read, record.times)] & record.gauged[:, k] & ~record.at_limit[:, k]
        levels[bent, k] = np.clip(levels[:, k] + bends, tank.min_level, tank.max_level - UNDER_FULL)[bent]
    return replace(record, levels=levels)


def district_balances(record: Record, run: ModelledRecord, suspect: Collection[str] = ()) -> list[DistrictBalance]:
    """Measure each district's demand, as the modelled one plus the water that the model does not account for.

    That is what meters show to enter beyond the modelled flows, less what gauges show to be stored beyond the
    modelled inflows. So a link with no meter counts at its modelled flow.

    Parameters
    ----------
    record : Record
        The readings.
    run : ModelledRecord
        A network's flows over the record.
    suspect : collection of str
        The tags of meters to do without.

    Returns
    -------
    list of DistrictBalance
        Of the districts that have a tank or a metered link.
    """
    network, seconds = run.network, record.seconds
    surplus = _metered_surplus(record, run, suspect)
    of_zone = _districts(network, surplus.keys())
    of_node = np.append(of_zone, -1)[network.zones.of_node]
    of_node[network.source_nodes] = -1
    inflows, rates = run.interval_means(run.piece_inflows), tank_rates(network, record)
    pumped, areas = run.interval_means(run.piece_pump_flows), tank_areas(network, record)
    demands = interval_demands(network, record)
    doubts = np.array([piece.doubt for row in record.pieces for piece in row])
    level_held, balances = record.at_limit & np.roll(record.at_limit, -1, axis=0), []
    for district in np.unique(of_zone):
        zones, tanks = np.flatnonzero(of_zone == district), np.flatnonzero(of_node[network.tank_nodes] == district)
        signs = np.diff((of_node[network.link_ends] == district).astype(int), axis=1)[:, 0]
        metered = [link for link in surplus if signs[link]]
        if not (len(tanks) or metered):
            continue
        modelled = demands[:, zones].sum(axis=1)
        demand = (
            modelled + sum(signs[link] * surplus[link] for link in metered) - (rates - inflows)[:, tanks].sum(axis=1)
        )
        steps = np.nan_to_num(np.diff(run.piece_inflows[:, tanks].sum(axis=1), prepend=np.nan))
        variance = np.bincount(run.piece_rows, (steps * doubts) ** 2 / 12) / seconds**2
        variance += (_FLOW_NOISE * np.abs(inflows[:, tanks]).sum(axis=1)) ** 2
        variance += run.interval_means(np.abs(run.piece_inflow_doubts[:, tanks].sum(axis=1, keepdims=True)))[:, 0] ** 2
        limited = record.at_limit[:, tanks].all(axis=1) & (len(tanks) > 0)  # then it may spill, or a pump may stall
        unmetered = np.where(np.isin(network.pump_links, metered), 0, signs[network.pump_links])
        balances.append(
            DistrictBalance(
                zones=zones,
                tanks=tanks,
                demand=np.where(record.spanned & ~limited & ~np.roll(limited, -1), demand, np.nan),
                modelled=modelled,
                variance=variance,
                volume_sd=np.sqrt(((areas * record.level_sd)[:, tanks] ** 2).sum(axis=1)),
                inflows=np.where(level_held, 0.0, inflows)[:, tanks],
                unmetered=pumped @ unmetered,
                disturbed=record.disturbed[:, zones].sum(axis=1) > 0,
            )
        )
    return balances


def interval_demands(network: Network, record: Record) -> Floats:
    """The network's demand in m3/s as the record's snapshots have it, with shape (rows, zones)."""
    rows = np.repeat(np.arange(len(record.times)), [len(row) for row in record.pieces])
    starts, seconds = np.array([(piece.start, piece.seconds) for row in record.pieces for piece in row]).T
    demands = zone_demands(network, (record.model_seconds[rows] + starts - record.times[rows]).astype(int).tolist())
    means = np.zeros((len(record.times), demands.shape[1]))
    np.add.at(means, rows, demands * (seconds / record.seconds[rows])[:, None])
    return means


def area_evidence(record: Record, balance: DistrictBalance, rows: Bools) -> tuple[Floats, Floats]:
    """Regress the district's measured demand on its tanks' inflows, by robust generalised least squares.

    If a tank's area is too small by a share e, demand seems to rise by e times its inflow whenever a pump starts.
    Real demand does not: it is modelled as a daily shape and a smooth rest, which are integrated out.

    Parameters
    ----------
    record : Record
        The readings.
    balance : DistrictBalance
        The district's, with the present areas.
    rows : ndarray of bool, shape (rows,)
        The intervals to use.

    Returns
    -------
    information : ndarray, shape (its tanks, its tanks)
        The inverse covariance of e, which may be singular.
    score : ndarray, shape (its tanks,)
        The information times the estimate of e.
    """
    used = np.flatnonzero(rows & np.isfinite(balance.demand) & ~balance.disturbed)
    count, mean = len(balance.tanks), float(balance.modelled.mean()) + NO_FLOW
    if not len(used):
        return np.zeros((count, count)), np.zeros(count)
    angles = 2 * np.pi * record.model_seconds[:, None] / DAY * np.arange(1, _HARMONICS + 1)
    shape = _HARMONIC_SD * mean * np.column_stack([np.sin(angles), np.cos(angles)])
    level = _LEVEL_SD * np.column_stack([np.full(len(angles), mean), balance.modelled])
    table = np.column_stack(
        [balance.inflows, shape, level, _UNMETERED_SD * balance.unmetered, balance.demand - balance.modelled]
    )
    white = []
    for block in np.array_split(used, -(-len(used) // _BLOCK)):
        times, seconds = record.times[block], record.seconds[block]
        # A level's error ends one interval and begins the next, with opposite signs.
        ends = np.union1d(block, block + 1)
        noise = ((ends == block[:, None] + 1) * 1.0 - (ends == block[:, None])) * balance.volume_sd[ends]
        noise /= seconds[:, None]
        covariance = (_REST_SD * mean) ** 2 * np.exp(-np.abs(times[:, None] - times) / _REST_TIME) + noise @ noise.T
        covariance += np.diag(balance.variance[block] + (_FLOW_NOISE * mean) ** 2)
        white.append(solve_triangular(np.linalg.cholesky(covariance), table[block], lower=True))
    regressors, target = np.vstack(white)[:, :-1], np.vstack(white)[:, -1]
    prior, weights = np.diag(np.r_[np.zeros(count), np.ones(regressors.shape[1] - count)]), np.ones(len(target))
    for _ in range(4):
        information, score = (regressors.T * weights) @ regressors + prior, regressors.T @ (weights * target)
        fitted = np.linalg.solve(information + np.eye(len(prior)), score)
        weights = 1 / (1 + ((target - regressors @ fitted) / _OUTLIER) ** 2)
    through = np.linalg.solve(information[count:, count:], information[count:, :count]).T
    return information[:count, :count] - through @ information[count:, :count], score[:count] - through @ score[count:]


def _metered_surplus(record: Record, run: ModelledRecord, suspect: Collection[str]) -> dict[int, Floats]:
    """By link number: its measured less its modelled flow, as a mean over each interval."""
    middles = np.array([piece.start + piece.seconds / 2 for row in record.pieces for piece in row])
    found = {}
    for link in {sensor.element for sensor in record.sensors if sensor.quantity == "flow"}:
        if (column := record.column(link, "flow")) is None or record.sensors[column].tag in suspect:
            continue
        errors = record.values[:, column] - run.readings[:, column]
        rows = record.certain & np.isfinite(errors) & (np.abs(run.readings[:, column]) > NO_FLOW)
        by_piece = np.interp(middles, record.times[rows], errors[rows]) if rows.any() else np.zeros(len(middles))
        passing = np.abs(run.piece_readings[:, column]) > NO_FLOW
        found[run.network.link_index[link]] = run.interval_means((by_piece * passing)[:, None])[:, 0]
    return dict(sorted(found.items()))


def _districts(network: Network, metered: Collection[int]) -> Ints:
    """A label for each zone. A zone with no tank shares the label of those that unmetered links join it to."""
    of_node, count = network.zones.of_node, len(network.zones.names)
    tankless = ~np.isin(np.arange(count), of_node[network.tank_nodes])
    ends = of_node[network.link_ends]
    joins = (ends >= 0).all(axis=1) & ~np.isin(np.arange(len(ends)), list(metered))
    joins &= np.append(tankless, False)[ends].any(axis=1)
    joins &= (network.link_kinds != LinkKind.PUMP) | np.append(tankless, False)[ends[:, 1]]
    return label_components(ends[joins], count) if count else np.zeros(0, int)
