"""A replay whose setpoints are chosen on the way, from the levels and pressures that it reaches."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from domain.actuator import Setpoint, Setting
from domain.arrays import Floats
from domain.series import Steps
from domain.state import State
from hydraulics import toolkit as en
from hydraulics.replay import Recorder, Replay
from hydraulics.simulator import VERIFY_STEP, Simulator


class FeedbackPolicy(Protocol):
    settings: dict[str, Setting]  # of every link that it commands

    def decide(self, time: float, tank_levels: Floats) -> None:
        """Bring `settings` up to this instant."""

    def reconsider(self, pressures: Floats) -> bool:
        """See what the settings would do, before any time passes. True if it has changed them."""


class FeedbackSimulator(Simulator):
    def replay_with_feedback(
        self,
        state: State,
        policy: FeedbackPolicy,
        seconds: int,
        demand: Mapping[str, Steps],
        times: Iterable[float] = (),
        links: Sequence[str] = (),
    ) -> tuple[list[Setpoint], Replay]:
        """Run an extended-period simulation in closed loop with a policy, which is asked at least every minute.

        Parameters
        ----------
        state : State
            The time, tank levels and settings to start from.
        policy : FeedbackPolicy
            It chooses the settings. The links that it commands lose the file's controls.
        seconds : int
            The length of the run, in s.
        demand : mapping of str to Steps
            Factors on the file's demand, by zone.
        times : iterable of float
            Further Unix times, in s, at which to ask the policy.
        links : sequence of str
            The links whose flow is recorded.

        Returns
        -------
        setpoints : list of Setpoint
            What the policy commanded.
        replay : Replay
            The run of just those commands.
        """
        model, network = self._replay_model, self.network
        factors = self._factor_changes(demand, state.time, seconds)
        stops = {*factors, *range(0, seconds, VERIFY_STEP), *(round(time - state.time) for time in times)}
        model.controls.take(policy.settings)
        model.scale_demand(None)
        model.begin(state)
        recorder = Recorder(model, state.time, links)
        setpoints: list[Setpoint] = []
        commanded: dict[str, Setting] = {}

        def solve() -> Floats:
            if commanded != policy.settings:
                for link, setting in policy.settings.items():
                    if commanded.get(link) != setting:
                        commanded[link] = setting
                        model.command(link, setting)
            model.solve()
            return model.project.node_values(en.HEAD) * network.units.length - network.elevations

        for stop in [*sorted(second for second in stops if 0 < second < seconds), seconds]:
            time, before = state.time + model.second, commanded.copy()
            if model.second in factors:
                model.scale_demand(factors[model.second])
            policy.decide(time, model.tank_levels())
            while policy.reconsider(solve()):
                pass
            if commanded != before:
                setpoints += [Setpoint(time, link, new) for link, new in commanded.items() if before.get(link) != new]
            while True:
                recorder.record()
                model.advance(stop - model.second)
                if model.second >= stop:
                    break
                model.solve()
        return setpoints, recorder.finish()
