"""The learned model, as an operator sees and resets it."""

import numpy as np
from playwright.async_api import expect

from estimation.calibration.calibration import Calibration, EfficiencyFit, Factor, HeadFit, MainsFit
from estimation.diagnosis.districts import District
from estimation.diagnosis.leaks import Sensitivity
from service.control.learning.learned_model import LearnedModel
from tests.service.api.harness import NOW
from tests.service.console.controls import confirm, group, panel, press, visit
from tests.service.console.test_phone import WIDTH, faults_of
from tests.service.console.test_views import IMAGE, SCRIPT, api, api_section, link_for

__all__ = ["api", "api_section"]


async def test_a_worn_pump_is_shown_with_its_cost_and_the_model_is_reset(api, page):
    hmi, worn = api.hmi, Factor(0.9, 0.01)
    calibration = Calibration(
        heads={IMAGE: HeadFit(worn, 1.0, 0.03, worn)},
        efficiencies={IMAGE: EfficiencyFit((0.025, 0.035), (0.8, 0.8), 0.01)},
        areas={SCRIPT: Factor(1.1, 0.02)},
        mains={SCRIPT: MainsFit(("main",), Factor(1.3, 0.05))},
    )
    hmi.learning = LearnedModel(calibration, 1, NOW, NOW, {"ns=2;s=P": "it reads 6.0 m too high"}, {IMAGE: 5000.0})
    districts = (District(name, frozenset({name}), np.zeros(1), {"flow": 1.0}, {}) for name in (SCRIPT, "new"))
    hmi.leak_sensitivities = Sensitivity(next(districts), 0.02, 0.003, 0.005), Sensitivity(next(districts))

    def reset():
        hmi.learning = LearnedModel()
        hmi.publish("orders")

    hmi.reset_learning = reset
    await page.goto(link_for(api, "operator"))
    await visit(page, "Model")
    pump = group(page, f"Pump {IMAGE}")
    await expect(pump).to_contain_text("Efficiency 60.0 ± 0.6%, drawn 75.0")
    await expect(pump).to_contain_text("Wear costs 1,000 a year")
    await expect(pump.locator("path.measured")).to_have_count(2)
    await expect(panel(page, "Tanks, demand and mains")).to_contain_text("+10.0%")
    await expect(panel(page, "Bursts that can be seen")).to_contain_text("5.0 L/s, 25%")
    assert await faults_of(page, "body", "Model, wide") == []
    await page.set_viewport_size({"width": WIDTH, "height": 800})
    assert await faults_of(page, "body", "Model") == []
    await press(panel(page, "Model"), "Reset the model")
    await confirm(page, "Reset model")
    await expect(pump).to_contain_text("Head as drawn")
    assert [entry["action"] for entry in (await api.read("/audit"))["items"]][:1] == ["reset-learning"]
