"""Running the loop against a plant that waits for it."""

from collections.abc import Awaitable, Callable

from service.control.loop.cycle import ControlLoop
from service.control.planning.cycle_timing import TimeBudget


async def run_in_lock_step(
    loop: ControlLoop,
    advance_to: Callable[[float], Awaitable[None]],
    until: float,
    scan_every: float,
    budget: TimeBudget,
    keep_accounts: bool = True,
) -> None:
    """The plant stops at every scan, setpoint and cycle. Raises `InputError` if the method does not suit the site."""
    hmi = loop.hmi
    await loop.scan()
    start = hmi.now
    while (now := hmi.now) < until - 0.5:
        if loop.due:
            await loop.cycle(budget, strict=not hmi.live.cycles)
            await loop.close_cycle(keep_accounts)
            if loop.learner and loop.learner.due:
                await loop.learner.fit()
                await loop.learner.adopt()
        else:
            await loop.act()
        await loop.dispatcher.beat()
        next_scan = start + ((now - start + 0.5) // scan_every + 1) * scan_every
        await advance_to(max(min(next_scan, loop.next_cycle, loop.dispatcher.next_action(), until), now + 1))
        await loop.scan()
