"""What a field's name says of it: a reading and its unit, or an id, a counter, a stamp or housekeeping."""

import re
from functools import lru_cache

from fewsense.readings.habits.identity import Hint
from fewsense.readings.payloads.quantities import usual_spelling


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# These are compared with a name in lower case, less all but its letters and digits.
IDENTITY_NAMES = _words(
    "model type id deviceid devid device devicename deveui sensorid sensor sensorname nodeid node stationid "
    "station mac serial addr address host src tag tagname metric name channel room zone location"
)
_DEVICE_NAME = re.compile(r"(dev|device|sensor|station|meter|mac|serial)(id|name|eui|no|number|address)?")
STAMP_NAMES = _words(
    "t ts time timestamp datetime measuredat observedat sourcetimestamp epoch unixtime tst lastseen "
    "receivedat createdat lastupdated date"
)
# Objects that describe the sender. All texts of the first kind tell devices apart, and the ids of the second.
TAG_HOLDERS = _words("tags labels")
ID_HOLDERS = _words("device deviceinfo enddeviceids sensor meta metadata")
VALUE_NAMES = _words("v value val reading")
UNIT_NAMES = _words("u unit units uom unitofmeasurement")
QUALITY_NAMES = _words("q quality")
# Beside the fields of a radio link, what the device measured is in one of these, or else beside them too.
CONTENT_HOLDERS = _words("object objectjson payload decoded decodedpayload payloadfields measurements")
LINK_NAMES = _words("rssi snr lsnr fcnt rxinfo rxmetadata txinfo")
RADIO_SETTINGS = _words("dr datarate sf spreadingfactor bw bandwidth freq freq1 freq2 noise airtime toa hops")

# These are compared with each word of a name, or with its last.
_ID_WORDS = _words(
    "id uid uuid sn serial mac addr address eui imei version ver fw firmware index idx port channel"
)
_COUNTER_WORDS = _words(
    "seq sequence seqno counter cnt fcnt uptime millis ticks tick nonce total today yesterday boots reboots"
)
_COUNTED = _words("msg message messages packet frame boot restart error mqtt link tx rx sample send publish")
_NOT_DEVICES = _words("request correlation deduplication trace event transaction session gateway sequence")
_STATE_WORDS = _words(
    "state status mode action event stage step trend direction dir condition alarm on off open closed "
    "enabled active running relay switch output occupancy occupied presence motion contact"
)
_STAMP_WORDS = _words("ts timestamp epoch")
_HOUSEKEEPING_WORDS = _words("linkquality lqi rssi snr lsnr rsrp rsrq sinr heap loadavg crc checksum mic qos")
_HOUSEKEEPING_NAMES = _words("battery batteryok batterymv batterylow batt sleep protocol subtype fport")

_DETAILS = _words("rxmetadata rxinfo txinfo settings consumedairtime byminute wifi")

_QUANTITIES = _words(
    "temp temperature humidity hum rh pressure power voltage current co2 voc pm25 pm10 illuminance lux level "
    "flow speed moisture dewpoint"
)
_UNIT_ENDINGS = {
    "c": "°C", "f": "°F", "degc": "°C", "degf": "°F", "celsius": "°C", "hpa": "hPa", "kpa": "kPa", "pa": "Pa",
    "bar": "bar", "psi": "psi", "w": "W", "kw": "kW", "kwh": "kWh", "wh": "Wh", "v": "V", "mv": "mV",
    "cm": "cm", "ppm": "ppm", "ppb": "ppb", "lux": "lx", "pct": "%", "percent": "%", "rpm": "rpm", "hz": "Hz",
    "m s": "m/s", "km h": "km/h", "mm": "mm", "deg": "°", "humidity": "%",
}  # fmt: skip
# Also the letters of phases and zones, so they are units only after a quantity that has them.
_ONLY_AFTER = {"c": "temp", "f": "temp", "w": "power", "v": "volt"}
ZIGBEE_UNITS = {
    "temperature": "°C", "local_temperature": "°C", "pressure": "hPa", "power": "W", "current": "A",
    "voltage": "V", "energy": "kWh", "co2": "ppm", "illuminance": "lx", "pm25": "µg/m³",
}  # fmt: skip


@lru_cache(maxsize=4096)
def squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _split(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _any_of(words: list[str], known: tuple[str, ...]) -> bool:
    return any(word in known for word in words)


def is_device_id(name: str) -> bool:
    """Such as `meter_id`, but not `message_id`."""
    words = _split(name)
    return len(words) > 1 and words[-1] == "id" and not _any_of(words, (*_COUNTED, *_NOT_DEVICES))


def why_no_reading(*names: str) -> str:
    """Why the number under these nested names is not a reading, or "" if it may be one."""
    words, whole = _split(names[-1]) or [""], squeezed(names[-1])
    if whole in STAMP_NAMES[1:] or words[-1] in _STAMP_WORDS:
        return "a stamp"
    if words[-1] in _ID_WORDS and not (whole.endswith("index") and len(words) > 1):  # a UV index is a reading
        return "an id"
    counted = words[-1] in ("count", "no", "num", "number") and (len(words) == 1 or words[-2] in _COUNTED)
    if counted or (_any_of(words, _COUNTER_WORDS) and not _any_of(words, _QUANTITIES)):
        return "a counter"
    for name in names:
        if _any_of(_split(name), _HOUSEKEEPING_WORDS) or squeezed(name) in _DETAILS:
            return "housekeeping"
    signal = "wifi" in words and _any_of(words, ("signal", "strength", "quality", "db", "dbm", "percent"))
    return "housekeeping" if signal or whole in _HOUSEKEEPING_NAMES else ""


@lru_cache(maxsize=4096)
def hint_in_name(name: str) -> Hint:
    """What its name suggests of a label that is not named like an id."""
    words = _split(name)
    stateful = _any_of(words[-1:], _STATE_WORDS) or squeezed(name) in VALUE_NAMES
    return Hint.STATE if stateful or _any_of(words[-1:], _QUANTITIES) or unit_in_name(name) else Hint.NONE


def names_a_device(name: str) -> bool:
    """Unlike `id` or `channel`, which may as well be a message's own."""
    return bool(_DEVICE_NAME.fullmatch(squeezed(name)))


@lru_cache(maxsize=4096)
def names_a_quantity(name: str) -> bool:
    return _any_of(_split(name), _QUANTITIES)


def unit_in_name(name: str) -> str:
    """As in `temperature_C`, `wind_avg_km_h` or `Flow [l/s]`."""
    if bracketed := re.search(r"\[([^\[\]\d][^\[\]]{0,11})\]$", name):
        return usual_spelling(bracketed[1])
    words = re.findall(r"[^\W_]+", name.lower()) or [""]
    if not any(word.startswith(_ONLY_AFTER.get(words[-1], "")) for word in words):
        return ""
    return _UNIT_ENDINGS.get(" ".join(words[-2:])) or _UNIT_ENDINGS.get(words[-1], "")
