"""Numbers to and from the types that tags have."""

import math
import struct
from datetime import UTC, datetime

from asyncua import ua

from adapters.opcua.sessions.session import Session, value_of

Type = ua.VariantType

_RANGES: dict[Type, tuple[float, float]] = {
    Type.Boolean: (0, 1),
    Type.SByte: (-(2**7), 2**7 - 1), Type.Byte: (0, 2**8 - 1),
    Type.Int16: (-(2**15), 2**15 - 1), Type.UInt16: (0, 2**16 - 1),
    Type.Int32: (-(2**31), 2**31 - 1), Type.UInt32: (0, 2**32 - 1),
    Type.Int64: (-(2**63), 2**63 - 1), Type.UInt64: (0, 2**64 - 1),
    Type.Float: (-3.4e38, 3.4e38), Type.Double: (-1.7e308, 1.7e308),
}  # fmt: skip
_LAST_WHOLE = {Type.Float: 2**24, Type.Double: 2**53}  # past these, adding 1 changes nothing
_LAST_PLAIN_TYPE = Type.DateTime.value  # up to here, a data type's number is its variant type's
_NO_TIME_BEFORE, _NO_TIME_AFTER = datetime(1971, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
_BY_HAND, _EDITED = "entered by hand or forced", "edited on the server"
_NOT_MEASURED = {
    ua.StatusCodes.GoodLocalOverride: _BY_HAND,
    ua.StatusCodes.GoodEntryInserted: _BY_HAND,
    ua.StatusCodes.GoodEntryReplaced: _BY_HAND,
    ua.StatusCodes.GoodEdited: _EDITED,
    ua.StatusCodes.GoodDependentValueChanged: _EDITED,
    ua.StatusCodes.GoodEdited_DependentValueChanged: _EDITED,
    ua.StatusCodes.GoodEdited_DominantValueChanged: _EDITED,
    ua.StatusCodes.GoodEdited_DominantValueChanged_DependentValueChanged: _EDITED,
    ua.StatusCodes.GoodFaultStateActive: "a fail-safe substitute",
    ua.StatusCodes.GoodInitiateFaultState: "a fail-safe substitute",
    ua.StatusCodes.GoodNoData: "a placeholder",
    ua.StatusCodes.UncertainSubstituteValue: "a substitute",
    ua.StatusCodes.UncertainSimulatedValue: "simulated",
}


def code_of(status: ua.StatusCode) -> int:
    """Without the lower 16 bits, which are flags such as that of a value at its limit."""
    return status.value & 0xFFFF0000


def number_in(value: ua.DataValue, measured: bool = True) -> tuple[float, str | None]:
    """The number, or NaN and what is wrong. An uncertain status counts as bad.

    So does a value that was entered by hand, where it should have been `measured`. A setpoint or a switch need not be.
    """
    if (status := value.StatusCode) is not None and status.value:
        origin = _NOT_MEASURED.get(code := code_of(status))
        if not status.is_good() or (origin and (measured or code == ua.StatusCodes.GoodNoData)):
            named = f"status {ua.StatusCode(ua.UInt32(code)).name}"
            return math.nan, f"{named}: the value is {origin}, not measured" if origin else named
    raw = value.Value.Value if value.Value else None
    if not isinstance(raw, int | float):
        return math.nan, "no value" if raw is None else f"a {type(raw).__name__}, not a number"
    return (float(raw), None) if math.isfinite(raw) else (math.nan, f"{raw}, not a finite number")


def instant_in(moment: object) -> float | None:
    """Epoch seconds. A server with no time to give sends none, or 1601, 1970 or 9999."""
    if isinstance(moment, datetime) and _NO_TIME_BEFORE < moment < _NO_TIME_AFTER:
        return moment.timestamp()
    return None


def typed(number: float, kind: Type) -> ua.Variant:
    """The number as the tag will hold it. Raises `ValueError` where it cannot: a server would take even NaN."""
    if kind not in _RANGES:
        raise ValueError(f"a {kind.name} tag takes no number")
    low, high = _RANGES[kind]
    if not (math.isfinite(number) and low - 0.5 < number < high + 0.5):
        raise ValueError(f"{number:g} does not fit a {kind.name} tag")
    if kind == Type.Float:
        return ua.Variant(struct.unpack("f", struct.pack("f", number))[0], kind)
    if kind == Type.Double:
        return ua.Variant(float(number), kind)
    if kind == Type.Boolean and number not in (0, 1):
        raise ValueError(f"{number:g} does not fit a Boolean tag")
    return ua.Variant(bool(number) if kind == Type.Boolean else round(number), kind)


def next_count(count: int, kind: Type) -> int:
    """One more, or 0 after the most that the type holds. A Boolean toggles."""
    return count + 1 if 0 <= count < _LAST_WHOLE.get(kind, _RANGES.get(kind, (0, 0))[1]) else 0


async def read_types(session: Session, tags: list[str]) -> list[Type | None]:
    """Each tag's declared type or, where that is derived or abstract, its value's. None where there is no telling."""
    declared = zip(tags, await session.read(tags, ua.AttributeIds.DataType), strict=True)
    types = {tag: _plain_type(value_of(data_type)) for tag, data_type in declared}
    vague = [tag for tag, kind in types.items() if kind is None]  # a value may have to come from a slow device
    for tag, value in zip(vague, await session.read(vague), strict=True):
        types[tag] = value.Value.VariantType if value.Value and value.Value.VariantType != Type.Null else None
    return [types[tag] for tag in tags]


def _plain_type(declared: object) -> Type | None:
    plain = isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0 and declared.Identifier
    return Type(plain) if isinstance(plain, int) and 0 < plain <= _LAST_PLAIN_TYPE else None
