"""The loop wired straight to a small plant, which waits for it."""

from adapters.database.store import Store
from adapters.plant.outstations import Telemetry
from domain.actuator import is_running
from service.control.loop.assembly import assemble
from service.control.loop.lock_step import run_in_lock_step
from service.control.planning.cycle_timing import TimeBudget
from service.control.workers.executor import InlineExecutor, WorkFailed
from service.control.workers.solver_worker import SolverWorker
from service.site.installation import open_installation
from service.studies.simulation.in_process_plant import InProcessPlant
from tests.service.live.works import plant_for


class Rig(InProcessPlant):
    """Set `solver_fault` or `broken` to make the method, or the model worker's methods of these names, fail."""

    def __init__(self, path, telemetry=None, **disturbances):
        self.path, installation = path, open_installation(path)
        self.plant = plant_for(installation, **disturbances)
        super().__init__(self.plant, installation.site, telemetry or Telemetry())
        self.writes, self.beats, self.events, self.broken = [], 0, [], set()
        self.tamper = lambda plan: plan
        self.store = None
        self.restart()

    def restart(self):
        self.close()
        installation = open_installation(self.path)
        self.store = Store.open(installation.site.database, self.path)
        self.store.listeners.append(self.events.append)
        self.loop = assemble(installation, self, self.store, self._executor)
        self.hmi = self.loop.hmi
        self.loop.resume({})

    def close(self):
        if self.store:
            self.store.close()

    def _executor(self, build):
        rig = self

        class Faulty(InlineExecutor):
            async def call(self, deadline, method, /, *args):
                if method.__name__ in rig.broken:
                    raise WorkFailed("its process crashed")
                answer = await super().call(deadline, method, *args)
                return rig.tamper(answer) if method is SolverWorker.plan else answer

        return Faulty(build)

    async def write(self, settings):
        self.writes += [(self.plant.time, link, setting) for link, setting in settings.items()]
        return await super().write(settings)

    async def beat(self, tags=None):
        self.beats += 1
        return await super().beat(tags)

    async def hours(self, count):
        await run_in_lock_step(self.loop, self.advance_to, self.plant.time + count * 3600, 300, TimeBudget())

    def runs(self, pump):
        return is_running(self.plant.settings()[pump])

    def said(self, kind, words=""):
        return [event for event in self.events if event.kind == kind and words in event.message]

    @property
    def rungs(self):
        return [event.details["to"] for event in self.said("ladder") if event.details]
