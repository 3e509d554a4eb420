"""van Zyl's network as an OPC UA plant, written against EPANET and asyncua alone: it shares no code with the product.

Its demand is 5% above the model's. Its PLC follows the file's pump patterns unless the heartbeat has changed in the
last three real seconds, and never touches the run tags. It prints "up" once it listens, and its record at the end.
"""

import argparse
import asyncio
import json
import logging
import os
import time
import warnings
from datetime import UTC, datetime, timedelta

from asyncua import Server, ua
from epanet import toolkit as en

PUMPS, TANKS = ("pmp1", "pmp2", "pmp6"), ("t5", "t6")
START = datetime(2025, 6, 2, 7, tzinfo=UTC)
STEP, WATCHDOG, HOUR = 60, 3.0, 3600
LATE_BEAT, PATIENCE = 1.0, 200.0  # real seconds


class Works:
    def __init__(self, path):
        self.p = p = en.createproject()
        en.open(p, path, os.devnull, "")
        en.setoption(p, en.DEMANDMULT, 1.05)
        for what, seconds in ((en.DURATION, 10**8), (en.REPORTSTEP, STEP), (en.HYDSTEP, STEP)):
            en.settimeparam(p, what, seconds)
        self.pumps = {name: en.getlinkindex(p, name) for name in PUMPS}
        self.tanks = {name: en.getnodeindex(p, name) for name in TANKS}
        self.patterns = {name: int(en.getlinkvalue(p, link, en.LINKPATTERN)) for name, link in self.pumps.items()}
        for link in self.pumps.values():
            en.setlinkvalue(p, link, en.LINKPATTERN, 0)
        self.second, self.running = 0, dict.fromkeys(PUMPS, True)
        self.record = {"cost": [], "controlled_hours": 0, "starts": {name: [] for name in PUMPS}, "lowest": {}}
        en.openH(p)
        en.initH(p, 0)
        self.record["first_levels"] = self.levels()
        en.runH(p)

    def hourly(self, pattern):
        return en.getpatternvalue(self.p, pattern, (self.second // HOUR + 7) % 24 + 1)

    def levels(self):
        value = en.getnodevalue
        return {name: value(self.p, k, en.HEAD) - value(self.p, k, en.ELEVATION) for name, k in self.tanks.items()}

    def flows(self):
        return {name: en.getlinkvalue(self.p, link, en.FLOW) for name, link in self.pumps.items()}

    def step(self, commands):
        """One minute on, under these commands or, with None, under the PLC's own."""
        p, record, end = self.p, self.record, self.second + STEP
        record["controlled_hours"] += STEP / HOUR * (commands is not None)
        for name, link in self.pumps.items():
            on = bool(commands[name] if commands else self.hourly(self.patterns[name]))
            if on and not self.running[name]:
                record["starts"][name].append(self.second)
            self.running[name] = on
            en.setlinkvalue(p, link, en.SETTING, float(on))
        record["cost"] += [0.0] * (self.second % (24 * HOUR) == 0)
        price = self.hourly(en.getpatternindex(p, "pumptariff"))
        while self.second < end:
            en.runH(p)
            power = sum(en.getlinkvalue(p, link, en.ENERGY) for link in self.pumps.values())
            self.second += (seconds := en.nextH(p))
            record["cost"][-1] += price * power * seconds / HOUR
        en.runH(p)
        record["last_levels"] = self.levels()
        record["lowest"] = {k: min(level, record["lowest"].get(k, level)) for k, level in self.levels().items()}


async def main(args):
    works, server = Works(args.network), Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{args.port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space, kinds = await server.register_namespace("urn:van-zyl"), ua.VariantType

    async def tag(name, value, kind):
        node = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, ua.Variant(value, kind))
        await node.set_writable(kind in (kinds.Boolean, kinds.Int32))
        return node

    gauges = {name: await tag(name, value, kinds.Float) for name, value in (works.levels() | works.flows()).items()}
    runs = {name: await tag(f"{name}.run", False, kinds.Boolean) for name in PUMPS}
    heartbeat, clock = await tag("heartbeat", 0, kinds.Int32), await tag("clock", START, kinds.DateTime)
    async with server:
        print("up", flush=True)
        count, heard, due = 0, -WATCHDOG, time.monotonic()
        waits_until = due + PATIENCE * args.wait
        while works.second < args.hours * HOUR:
            due = max(due + STEP / args.speed, time.monotonic() - 0.5)
            await asyncio.sleep(due - time.monotonic())
            if (now := await heartbeat.read_value()) != count:
                count, heard = now, time.monotonic()
            if (silence := time.monotonic() - heard) > LATE_BEAT and time.monotonic() < waits_until:
                due = time.monotonic()
                continue
            obeys = silence < WATCHDOG
            works.step({name: await node.read_value() for name, node in runs.items()} if obeys else None)
            for name, value in (works.levels() | works.flows()).items():
                await gauges[name].write_value(ua.Variant(value, kinds.Float))
            await clock.write_value(START + timedelta(seconds=works.second))
        alone = Works(args.network)
        while alone.second < works.second:
            alone.step(None)
        print(json.dumps(works.record | {"plc_cost": alone.record["cost"]}), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("network")
    parser.add_argument("port", type=int)
    parser.add_argument("--hours", type=float, default=48)
    parser.add_argument("--speed", type=float, default=900)
    parser.add_argument("--wait", action="store_true", help="hold the clock whenever the heartbeat is late")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    asyncio.run(main(parser.parse_args()))
