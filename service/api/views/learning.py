"""The learned model beside the drawn one."""

import numpy as np

from estimation.calibration.findings import fitted_values
from estimation.diagnosis.leaks import Sensitivity
from hydraulics.equipment import Pump
from service.api.models.learning import DistrictView, FittedValueView, LearningView, PumpCurves
from service.control.learning.learned_model import LearnedModel
from service.control.operators.interface import OperatorInterface

_CURVE_POINTS = 25
_CONSTANT_POWER_HEADS = 150.0, 15.0  # m; such a pump's curve is drawn between these


def learning_view(hmi: OperatorInterface) -> LearningView:
    learned, network = hmi.learning, hmi.network
    values = fitted_values(network, learned.calibration) if network else []
    efficiencies = {
        each.element: each.fitted / each.drawn for each in values if each.part == "pump-efficiency" and each.drawn
    }
    return LearningView(
        enabled=hmi.reset_learning is not None,
        fitted_at=learned.fitted_at,
        changed_at=learned.changed_at,
        values=[FittedValueView.model_validate(value) for value in values],
        pumps=[_curves(pump, learned, efficiencies.get(pump.id)) for pump in (network.pumps if network else ())],
        suspect_sensors=dict(learned.suspects),
        districts=[_district(each) for each in hmi.leak_sensitivities],
    )


def _district(sensitivity: Sensitivity) -> DistrictView:
    return DistrictView(
        name=sensitivity.district.name,
        zones=sorted(sensitivity.district.zones),
        metered=bool(sensitivity.district.meters),
        mean_use=sensitivity.mean_use,
        burst_seen_half_the_time=sensitivity.half_the_time,
        burst_seen_nine_in_ten=sensitivity.nine_in_ten,
    )


def _curves(drawn: Pump, learned: LearnedModel, efficiency_factor: float | None) -> PumpCurves:
    pump, head = learned.calibration.pump(drawn), learned.calibration.heads.get(drawn.id)
    if len(drawn.curve_flows):
        first, last = 0.0, float(drawn.curve_flows[-1]) * (1.75 if len(drawn.curve_flows) == 1 else 1)
    else:
        first, last = (drawn.head(1.0) / lift for lift in _CONSTANT_POWER_HEADS)
    flows = np.linspace(first, max(last, head.duty_flow if head else 0.0), _CURVE_POINTS).tolist()
    cost = learned.yearly_costs.get(drawn.id)
    return PumpCurves(
        link=drawn.id,
        flows=flows,
        drawn_heads=[max(drawn.head(flow), 0.0) for flow in flows],
        heads=[max(pump.head(flow), 0.0) for flow in flows] if head else None,
        drawn_efficiencies=[drawn.efficiency(flow) for flow in flows],
        efficiencies=None if efficiency_factor is None else [pump.efficiency(flow) for flow in flows],
        duty_flow=head.duty_flow if head else None,
        wear_cost_per_year=None if cost is None or efficiency_factor is None else cost * (1 - efficiency_factor),
    )
