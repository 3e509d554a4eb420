"""EPANET's C toolkit, through ctypes. Names are the toolkit's own, without `EN_`, and indices count from 1.

A function returns what the C function writes to its pointers, and raises `EpanetError` for an error code. Warning codes
are dropped, because they tell of states that the results show anyway, such as negative pressure.
"""

import locale
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import byref, c_char, c_char_p, c_double, c_int, c_long, c_void_p, create_string_buffer, sizeof
from functools import partial
from itertools import starmap
from operator import call
from pathlib import Path
from typing import Any

import numpy as np

from domain.arrays import Floats
from hydraulics.epanet_library import c_path, load_library

# The constants of epanet2_enums.h, one enumeration to a statement.
# fmt: off
(ELEVATION, BASEDEMAND, PATTERN, EMITTER, INITQUAL, SOURCEQUAL, SOURCEPAT, SOURCETYPE, TANKLEVEL, DEMAND, HEAD,
 PRESSURE, QUALITY, SOURCEMASS, INITVOLUME, MIXMODEL, MIXZONEVOL, TANKDIAM, MINVOLUME, VOLCURVE, MINLEVEL, MAXLEVEL,
 MIXFRACTION, TANK_KBULK, TANKVOLUME, MAXVOLUME, CANOVERFLOW, DEMANDDEFICIT, NODE_INCONTROL, EMITTERFLOW, LEAKAGEFLOW,
 DEMANDFLOW, FULLDEMAND) = range(33)
(DIAMETER, LENGTH, ROUGHNESS, MINORLOSS, INITSTATUS, INITSETTING, KBULK, KWALL, FLOW, VELOCITY, HEADLOSS, STATUS,
 SETTING, ENERGY, LINKQUAL, LINKPATTERN, PUMP_STATE, PUMP_EFFIC, PUMP_POWER, PUMP_HCURVE, PUMP_ECURVE, PUMP_ECOST,
 PUMP_EPAT, LINK_INCONTROL, GPV_CURVE, PCV_CURVE, LEAK_AREA, LEAK_EXPAN, LINK_LEAKAGE) = range(29)
(DURATION, HYDSTEP, QUALSTEP, PATTERNSTEP, PATTERNSTART, REPORTSTEP, REPORTSTART, RULESTEP, STATISTIC, PERIODS,
 STARTTIME) = range(11)
(TRIALS, ACCURACY, TOLERANCE, EMITEXPON, DEMANDMULT, HEADERROR, FLOWCHANGE, HEADLOSSFORM, GLOBALEFFIC, GLOBALPRICE,
 GLOBALPATTERN, DEMANDCHARGE, SP_GRAVITY, SP_VISCOS, UNBALANCED, CHECKFREQ, MAXCHECK, DAMPLIMIT, SP_DIFFUS, BULKORDER,
 WALLORDER, TANKORDER, CONCENLIMIT, DEMANDPATTERN, EMITBACKFLOW, PRESS_UNITS) = range(26)
(R_DEMAND, R_HEAD, R_GRADE, R_LEVEL, R_PRESSURE, R_FLOW, R_STATUS, R_SETTING, R_POWER, R_TIME, R_CLOCKTIME,
 R_FILLTIME, R_DRAINTIME) = range(13)
# fmt: on
R_EQ, R_NE, R_LE, R_GE, R_LT, R_GT, R_IS, R_NOT, R_BELOW, R_ABOVE = range(10)
R_NODE, R_LINK, R_SYSTEM = 6, 7, 8
R_IS_OPEN, R_IS_CLOSED, R_IS_ACTIVE = 1, 2, 3
ITERATIONS, RELATIVEERROR = range(2)
NODECOUNT, TANKCOUNT, LINKCOUNT, PATCOUNT, CURVECOUNT, CONTROLCOUNT, RULECOUNT = range(7)
JUNCTION, RESERVOIR, TANK = range(3)
CVPIPE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)
CLOSED, OPEN = range(2)
NONE, CHEM, AGE, TRACE = range(4)
CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD, CMS = range(11)
PSI, KPA, METERS, BAR, FEET = range(5)
DDA, PDA = range(2)
LOWLEVEL, HILEVEL, TIMER, TIMEOFDAY = range(4)
NOSAVE, INITFLOW = 0, 10
UNCONDITIONAL, CONDITIONAL = range(2)
NO_REPORT = 0
MISSING, SET_CLOSED, SET_OPEN = -1e10, -1e10, 1e10
MAXID, MAXMSG = 31, 255  # bytes
KEEP_BYTES = "surrogateescape"  # the error handler with which any bytes survive decoding and encoding

_LAST_WARNING = 100  # higher codes are errors
_C_TYPES: dict[str, Any] = {"i": c_int, "l": c_long, "d": c_double, "s": c_char_p}
_library = load_library()


class EpanetError(Exception):
    """An error code, in EPANET's own words."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code

    def __str__(self) -> str:
        message = create_string_buffer(MAXMSG + 1)
        _library.EN_geterror(self.code, message, MAXMSG)
        return message.value.decode("ascii", "replace").replace(" %s", "")


class Handle:
    """One EPANET project, for one thread at a time. `codec` is that of the ids in its file."""

    __slots__ = ("codec", "double", "long", "pointer", "to_double", "to_long")

    def __init__(self, address: int, codec: str) -> None:
        self.pointer, self.codec = byref(c_char.from_address(address)), codec
        self.double, self.long = c_double(), c_long()
        self.to_double, self.to_long = byref(self.double), byref(self.long)


def _check(code: int) -> None:
    if code > _LAST_WARNING:
        raise EpanetError(code)


@contextmanager
def _keeping_locale() -> Iterator[None]:
    """Some calls switch the whole process to the user's decimal mark, with which C would misread "0.5"."""
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


def _function(name: str, takes: str = "", gives: str = "") -> Callable[..., Any]:
    """Bind a function. Each letter is an argument or a result: `i`nt, `l`ong, `d`ouble or `s`tring."""
    function = _library[f"EN_{name}"]
    function.argtypes = [c_void_p, *(_C_TYPES[letter] for letter in takes), *[c_void_p] * len(gives)]
    kinds = [c_char * (MAXMSG + 1) if letter == "s" else _C_TYPES[letter] for letter in gives]

    def bound(p: Handle, *given: Any) -> Any:
        if "s" in takes:
            given = tuple(value.encode(p.codec, KEEP_BYTES) if isinstance(value, str) else value for value in given)
        if not kinds:
            return _check(function(p.pointer, *given))
        results = [kind() for kind in kinds]
        _check(function(p.pointer, *given, *map(byref, results)))
        if gives == "s":
            return results[0].value.decode(p.codec, KEEP_BYTES)
        return results[0].value if len(results) == 1 else [result.value for result in results]

    return bound


def createproject(codec: str = "utf-8") -> Handle:
    address = c_void_p()
    with _keeping_locale():
        _library.EN_createproject(byref(address))
    if not address.value:
        raise MemoryError
    return Handle(address.value, codec)


def open(p: Handle, network: Path | str, report: Path | str) -> None:
    _check(_library.EN_open(p.pointer, c_path(network), c_path(report), b""))


def saveinpfile(p: Handle, path: Path | str) -> None:
    with _keeping_locale():
        _check(_library.EN_saveinpfile(p.pointer, c_path(path)))


close = _function("close")
deleteproject = _function("deleteproject")
getcount = _function("getcount", "i", "i")
getflowunits = _function("getflowunits", "", "i")
getoption, setoption = _function("getoption", "i", "d"), _function("setoption", "id")
gettimeparam = _function("gettimeparam", "i", "l")
getdemandmodel, setdemandmodel = _function("getdemandmodel", "", "iddd"), _function("setdemandmodel", "iddd")
setreport, setstatusreport = _function("setreport", "s"), _function("setstatusreport", "i")
openH, initH, closeH = _function("openH"), _function("initH", "i"), _function("closeH")
setqualtype = _function("setqualtype", "isss")
openQ, initQ = _function("openQ"), _function("initQ", "i")
runQ, nextQ = _function("runQ", "", "l"), _function("nextQ", "", "l")

addnode, deletenode = _function("addnode", "si", "i"), _function("deletenode", "ii")
getnodeid, getnodeindex = _function("getnodeid", "i", "s"), _function("getnodeindex", "s", "i")
getnodetype = _function("getnodetype", "i", "i")
getcoord, setcoord = _function("getcoord", "i", "dd"), _function("setcoord", "idd")
settankdata = _function("settankdata", "idddddds")
adddemand, getnumdemands = _function("adddemand", "idss"), _function("getnumdemands", "i", "i")
getbasedemand, setbasedemand = _function("getbasedemand", "ii", "d"), _function("setbasedemand", "iid")
getdemandpattern, setdemandpattern = _function("getdemandpattern", "ii", "i"), _function("setdemandpattern", "iii")

addlink = _function("addlink", "siss", "i")
getlinkid, getlinkindex = _function("getlinkid", "i", "s"), _function("getlinkindex", "s", "i")
getlinktype = _function("getlinktype", "i", "i")
getlinknodes, setlinknodes = _function("getlinknodes", "i", "ii"), _function("setlinknodes", "iii")
setheadcurveindex = _function("setheadcurveindex", "ii")

addpattern = _function("addpattern", "s")
getpatternid, getpatternindex = _function("getpatternid", "i", "s"), _function("getpatternindex", "s", "i")
getpatternlen, getpatternvalue = _function("getpatternlen", "i", "i"), _function("getpatternvalue", "ii", "d")
addcurve = _function("addcurve", "s")
getcurveid, getcurveindex = _function("getcurveid", "i", "s"), _function("getcurveindex", "s", "i")
getcurvelen = _function("getcurvelen", "i", "i")
getcurvevalue, setcurvevalue = _function("getcurvevalue", "ii", "dd"), _function("setcurvevalue", "iidd")

addcontrol = _function("addcontrol", "iidid", "i")
getcontrol, setcontrol = _function("getcontrol", "i", "iidid"), _function("setcontrol", "iiidid")
getcontrolenabled, setcontrolenabled = _function("getcontrolenabled", "i", "i"), _function("setcontrolenabled", "ii")
getrule = _function("getrule", "i", "iiid")
getruleenabled, setruleenabled = _function("getruleenabled", "i", "i"), _function("setruleenabled", "ii")
getpremise, setpremisevalue = _function("getpremise", "ii", "iiiiiid"), _function("setpremisevalue", "iid")
getthenaction, setthenaction = _function("getthenaction", "ii", "iid"), _function("setthenaction", "iiiid")
getelseaction, setelseaction = _function("getelseaction", "ii", "iid"), _function("setelseaction", "iiiid")

# The rest are called at every step. Declared argument types would double their cost, so indices must be plain `int`s.


def _getter(name: str) -> Callable[[Handle, int, int], float]:
    function = _library[f"EN_{name}"]

    def get(p: Handle, index: int, what: int) -> float:
        if code := function(p.pointer, index, what, p.to_double):
            _check(code)
        return p.double.value

    return get


def _setter(name: str) -> Callable[[Handle, int, int, float], None]:
    function = _library[f"EN_{name}"]

    def put(p: Handle, index: int, what: int, value: float) -> None:
        p.double.value = value
        if code := function(p.pointer, index, what, p.double):
            _check(code)

    return put


def _stepper(name: str) -> Callable[[Handle], int]:
    function = _library[f"EN_{name}"]

    def step(p: Handle) -> int:
        if code := function(p.pointer, p.to_long):
            _check(code)
        return p.long.value

    return step


getnodevalue, setnodevalue = _getter("getnodevalue"), _setter("setnodevalue")
getlinkvalue, setlinkvalue = _getter("getlinkvalue"), _setter("setlinkvalue")
setpatternvalue = _setter("setpatternvalue")
runH, nextH = _stepper("runH"), _stepper("nextH")


def getstatistic(p: Handle, what: int) -> float:
    if code := _library.EN_getstatistic(p.pointer, what, p.to_double):
        _check(code)
    return p.double.value


def settimeparam(p: Handle, what: int, seconds: int) -> None:
    p.long.value = seconds
    if code := _library.EN_settimeparam(p.pointer, what, p.long):
        _check(code)


def bulk_getter(p: Handle, of: str, count: int) -> Callable[[int], Floats]:
    """A function that reads a property of every "node" or "link" into an array, which its next call overwrites."""
    function, pointer, buffer = _library[f"EN_get{of}values"], p.pointer, (c_double * count)()
    target, values = byref(buffer), np.frombuffer(memoryview(buffer))

    def get(what: int) -> Floats:
        if code := function(pointer, what, target):
            _check(code)
        return values

    return get


def listed_getter(p: Handle, of: str, what: int, indices: Sequence[int]) -> Callable[[], Floats]:
    """A function that reads one property of a few of the "node"s or "link"s into a new array."""
    function, buffer = _library[f"EN_get{of}value"], (c_double * len(indices))()
    calls = [(p.pointer, index, what, byref(buffer, k * sizeof(c_double))) for k, index in enumerate(indices)]
    values = np.frombuffer(memoryview(buffer))

    def get() -> Floats:
        for code in filter(None, starmap(function, calls)):
            _check(code)
        return values.copy()

    return get


def row_getter(p: Handle, reads: Sequence[tuple[str, int, int | Sequence[int]]]) -> Callable[[], bytes]:
    """A function that makes several reads, and returns all their doubles end to end.

    Each read is "node" or "link", a property, and either the indices to read or, to read them all, their count.
    """
    sizes = [which if isinstance(which, int) else len(which) for _, _, which in reads]
    buffer, first = (c_double * sum(sizes))(), 0
    calls: list[Callable[[], int]] = []
    for (of, what, which), size in zip(reads, sizes, strict=True):
        if isinstance(which, int):
            target = byref(buffer, first * sizeof(c_double))
            calls.append(partial(_library[f"EN_get{of}values"], p.pointer, what, target))
        else:
            function = _library[f"EN_get{of}value"]
            targets = (byref(buffer, k * sizeof(c_double)) for k in range(first, first + size))
            calls += [partial(function, p.pointer, index, what, to) for index, to in zip(which, targets, strict=True)]
        first += size
    to_bytes = memoryview(buffer).tobytes

    def get() -> bytes:
        for code in filter(None, map(call, calls)):
            _check(code)
        return to_bytes()

    return get
