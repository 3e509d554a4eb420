import pytest

from adapters.site_file import load_site
from domain.errors import InputError
from service.site.installation import open_installation
from tests.command_line import WORKS, write


def test_every_mistake_is_listed_with_its_line_and_fix(tmp_path):
    text = """timezone = "Zagreb"
[control]
methd = "slp"
mode = "auto"
[limits]
water_price = 3
[[sensors]]
tag = "i=1"
node = 2
quantity = "level"
unit = "bar"
[[sensors]]
node = "2"
quantity = "level"
"""
    with pytest.raises(InputError) as refusal:
        load_site(path := write(tmp_path / "site.toml", text))
    assert sorted(
        str(refusal.value).replace(f"{path}, line ", "").splitlines(), key=lambda line: int(line.split(":")[0])
    ) == [
        '1: timezone: "Zagreb" is not a time zone: did you mean "Europe/Zagreb"?',
        '3: control.methd: unknown key: did you mean "method"?',
        "4: control.mode: should be 'shadow', 'advisory' or 'automatic', not 'auto': did you mean \"automatic\"?",
        "6: limits.water_price: unknown key: it belongs under [tariff]",
        '7: sensors[1]: "bar" is not a unit of level: use one of m, cm, mm, ft, in, %',
        "12: sensors[2].tag: this key is required",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('network = "C:\\Users\\me\\town.inp"', "single quotes"),
        ("[control]\nperiod = 15 min", "between quotes"),
        ("[tariff]\nwater_price = 2,5", "decimal point"),
        ('[sensors]\ntag = "i=1"', r"\[\[sensors\]\]"),
        ('[control]\nnetwork = "a.inp"', "top of the file"),
        ("[scada]\npoll = 1", "scada.endpoint: this key is required"),
        ('[tariff]\nfile = "p.csv"\nprice = 1', "either `file`"),
        ('network = "nowhere.inp"', "nowhere.inp does not exist"),
        ("", "slp needs a network file"),
        ('network = "works.inp"\n[limits]\nmin_level_m = { T2 = 1 }', 'line 3: .*no tank "T2"'),
        (
            'network = "works.inp"\n[[actuators]]\ntag = "i=1"\nlink = "V1"\nkind = "speed"',
            "line 5: .*on-off or pressure",
        ),
    ],
)
def test_messages(tmp_path, text, message):
    write(tmp_path / "works.inp", WORKS)
    with pytest.raises(InputError, match=message):
        open_installation(write(tmp_path / "site.toml", text))


def test_an_installation_takes_from_the_network_what_the_site_leaves_out(tmp_path):
    write(tmp_path / "modèles" / "works.inp", WORKS)
    write(tmp_path / "own.csv", "time,price\n00:00,7")
    text = """network = 'modèles\\works.inp'
timezone = "Europe/Zagreb"
tariff = { peak_price = "network", pumps.P2.file = "own.csv" }
limits = { max_flow_lps.main = 50, holds = [{ link = "P1", end = 2030-01-01T01:00:00 }] }
sensors = [{ tag = "i=1", node = "T1", quantity = "level", unit = "%" }]
actuators = [{ tag = "i=2", link = "P1", kind = "speed" }, { tag = "i=3", link = "V1", kind = "pressure", min = 20 }]
"""
    (tmp_path / "site.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    site = open_installation(tmp_path / "site.toml")
    assert site.site.sensors[0].to_si(50) == pytest.approx(2.5)
    assert [(each.low, each.high) for each in site.actuators] == [(0.5, 1), (20, pytest.approx(37.5))]
    assert (site.limits.tank_reserve, site.limits.max_flow, site.limits.holds[0].end) == (
        0.1,
        {"main": 0.05},
        1893456000,
    )
    six = site.clock.run_start(1.75e9)
    prices = site.tariff.prices(six, six + 7200)
    assert prices.of("P1").at([six, six + 3600]) == pytest.approx([0.1, 0.3])
    assert (prices.of("P2").at(six), prices.peak) == (7, 2)


def test_a_file_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    site = load_site(write(tmp_path / "site.toml", 'network = "~net.inp"\ntariff.file = "~/prices.csv"'))
    assert (site.network, site.tariff.file) == (tmp_path / "~net.inp", tmp_path / "home" / "prices.csv")


def test_the_order_of_a_holds_times_is_judged_in_the_sites_zone(tmp_path):
    def site(start, end):
        hold = f'{{ link = "P1", start = 2030-01-01T{start}, end = 2030-01-01T{end} }}'
        text = f'network = "works.inp"\ntimezone = "Asia/Tokyo"\nlimits.holds = [{hold}]'
        return open_installation(write(tmp_path / "site.toml", text))

    write(tmp_path / "works.inp", WORKS)
    (hold,) = site("12:00:00", "04:00:00Z").limits.holds
    assert hold.end - hold.start == 3600
    with pytest.raises(InputError, match=r"line 3: limits.holds\[1\].end: .*must come after"):
        site("04:00:00Z", "12:00:00")
