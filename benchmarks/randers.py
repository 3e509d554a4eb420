"""Tables I and II of Ürkmez et al. (2025): five controllers on the linear model of Randers.

    python benchmarks/randers.py --table 1 --days 100

As in the paper, the days run in blocks of ten, each from the same levels, and every method meets the same disturbances.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from controllers.robust.policy import UncertainLinearModel
from controllers.robust.program import PolicyProgram

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "randers.json"
STEPS = 24
BLOCK_DAYS = 10
KW_PER_FLOW_AND_HEAD = 0.00981  # for L/s and m
VIOLATION = 1e-4  # m
METHODS = {  # the ages of feedback, and the tightening in boxes
    "robust": (STEPS, 0.0),
    "nominal": (0, 0.0),
    "tightened-1": (0, 1.0),
    "tightened-1.5": (0, 1.5),
    "tightened-2": (0, 2.0),
}
SETS = ("normal", "challenging", "extreme")
BOXES = {1: "E_model", 2: "E_model_and_10_percent_demand"}
PAPER = {  # daily cost and violations in 100 days, in the order of METHODS
    (1, "normal"): [(421.0, 0), (387.2, 391), (407.9, 0), (418.3, 0), (428.9, 0)],
    (1, "challenging"): [(583.2, 0), (632.5, 1160), (664.2, 0), (681.5, 0), (699.5, 0)],
    (1, "extreme"): [(691.9, 0), (768.1, 2266), (765.3, 2088), (762.7, 2092), (759.5, 2084)],
    (2, "normal"): [(457.3, 0), (395.2, 378), (421.5, 0), (435.4, 0), (449.3, 0)],
    (2, "challenging"): [(705.2, 17), (769.3, 2214), (769.0, 1769), (766.9, 1723), (763.4, 1614)],
    (2, "extreme"): [(755.3, 2068), (764.9, 2298), (759.4, 2240), (756.5, 2226), (753.3, 2230)],
}


def horizon_model_at(model: dict, box: np.ndarray, hour: int, levels: np.ndarray) -> UncertainLinearModel:
    def each_step(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (STEPS, *values.shape))

    return UncertainLinearModel(
        start_levels=levels,
        state_matrix=each_step(model["A"]),
        input_matrix=each_step(model["B1"]),
        drift=np.outer(np.roll(model["demand_24h"], -hour), model["B2"]),
        box=each_step(box),
        box_by_flow=np.zeros((STEPS, 2, 2)),
        low=each_step(model["state_min"]),
        high=each_step(model["state_max"]),
        min_flows=each_step(model["input_min"]),
        max_flows=each_step(model["input_max"]),
        prices=np.outer(np.roll(model["price_24h"], -hour), np.full(2, KW_PER_FLOW_AND_HEAD)),
        lift=-model["inlet_head"],
        lift_by_level=model["C"],
        lift_by_flow=model["D"],
        areas=np.ones(2),
        end_levels=np.full(2, -np.inf),
    )


def run_block(model: dict, box: np.ndarray, method: str, disturbances: np.ndarray) -> tuple[float, int, list[float]]:
    """The cost, the steps that end beyond a limit, and each step's CPU time."""
    program = PolicyProgram(STEPS, 2, 2, *METHODS[method])
    levels, guess = model["initial_state"], None
    cost, violations, seconds = 0.0, 0, []
    for hour, disturbance in enumerate(disturbances):
        began = time.process_time()
        horizon_model = horizon_model_at(model, box, hour, levels)
        planned = program.solve(horizon_model, guess).flows
        seconds.append(time.process_time() - began)
        flows, guess = planned[0], np.roll(planned, -1, axis=0)
        cost += horizon_model.prices[0] * flows @ (model["C"] @ levels + model["D"] @ flows - model["inlet_head"])
        levels = model["A"] @ levels + model["B1"] @ flows + horizon_model.drift[0] + box * disturbance
        violations += int(np.maximum(levels - model["state_max"], model["state_min"] - levels).max() >= VIOLATION)
    return float(cost), violations, seconds


def run(model: dict, box: np.ndarray, method: str, disturbances: np.ndarray) -> dict:
    blocks = np.split(disturbances, range(24 * BLOCK_DAYS, len(disturbances), 24 * BLOCK_DAYS))
    # The extreme set has no chance in it, so its blocks are all the same run.
    distinct = {block.tobytes(): block for block in blocks}
    results = {key: run_block(model, box, method, block) for key, block in distinct.items()}
    costs, violations, seconds = zip(*(results[block.tobytes()] for block in blocks), strict=True)
    return {
        "method": method,
        "daily_cost": round(24 * sum(costs) / len(disturbances), 1),
        "violations": sum(violations),
        "step_seconds": round(float(np.median(np.concatenate(seconds))), 4),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", type=int, choices=BOXES, default=1)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--method", choices=METHODS, action="append", help="only these; all five by default")
    parser.add_argument("--set", choices=SETS, action="append", help="only these; all three by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    args = parser.parse_args()
    if args.days < 1:
        parser.error("--days must be at least 1")
    if not DATA.is_file():
        parser.error(f"the model is missing: {DATA}")
    data = json.loads(DATA.read_text())
    model = {key: np.array(value, float) for key, value in data.items() if isinstance(value, list)}
    rows = []
    if not args.json:
        print("| set | method | daily cost | paper | violations | paper, in 100 days | median step, CPU s |")
        print("|---|---|--:|--:|--:|--:|--:|")
    for name in args.set or SETS:
        ranges = data["g_ranges"][name]
        disturbances = np.random.default_rng(args.seed).uniform(*np.transpose(ranges), (24 * args.days, 2))
        for method, (cost, violations) in zip(METHODS, PAPER[args.table, name], strict=True):
            if method in (args.method or METHODS):
                rows.append(row := {"set": name, **run(model, model[BOXES[args.table]], method, disturbances)})
                cells = name, method, row["daily_cost"], cost, row["violations"], violations, row["step_seconds"]
                if not args.json:
                    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if args.json:
        print(json.dumps(rows, indent=1))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
