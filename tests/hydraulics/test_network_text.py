"""A network's text is read as EPANET reads it, and written back as the user's own bytes."""

# ruff: noqa: RUF001

import json
import os

import pytest
from pytest import approx

from domain.errors import InputError
from hydraulics import toolkit as en
from hydraulics.inp_file import open_network, parse_network
from service.site.installation import open_site
from tests.command_line import WORKS, watermaster, write


def saved(folder, codec, pump, tank="T1", line_end="\n"):
    path = folder / "town.inp"
    path.write_bytes(WORKS.replace("P1", pump).replace("T1", tank).replace("\n", line_end).encode(codec))
    return path


def plan(network, out, *flags):
    result = watermaster("plan", network, "--out", out, "--workers", 1, *flags)
    assert result.status == 0, result.said
    return result.said, json.loads((out / "summary.json").read_text(encoding="utf-8"))


def plan_fault(shared, name, out, *flags):
    tariff = shared / "data" / "prices" / "day-night.csv"
    return plan(shared / "data" / "faults" / name, out, "--tariff", tariff, "--rounds", 1, *flags)


def plain_epanet_cost(path):
    """Of a file whose only pump is its last link, at the day-night tariff that its last pattern holds."""
    p = en.createproject()
    en.open(p, path, os.devnull)
    pump, prices, every = en.getcount(p, en.LINKCOUNT), en.getcount(p, en.PATCOUNT), en.gettimeparam(p, en.PATTERNSTEP)
    en.openH(p)
    en.initH(p, en.NOSAVE)
    cost, step = 0.0, 1
    while step:
        period = en.runH(p) // every % en.getpatternlen(p, prices)
        rate = en.getlinkvalue(p, pump, en.ENERGY) * en.getpatternvalue(p, prices, period + 1)
        cost += rate * (step := en.nextH(p)) / 3600
    en.deleteproject(p)
    return cost


def test_ids_with_no_break_spaces_cost_the_same_in_plan_inp(shared, tmp_path):
    _, summary = plan_fault(shared, "ids_with_no_break_space.inp", tmp_path, "--end", "baseline")
    assert summary["cost"] == approx(36.4, abs=0.3)
    assert plain_epanet_cost(tmp_path / "plan.inp") == approx(summary["cost"], rel=1e-3)


def test_plan_inp_keeps_gbk_ids(shared, tmp_path):
    said, _ = plan_fault(shared, "gbk_ids.inp", tmp_path)
    original = (shared / "data" / "faults" / "gbk_ids.inp").read_bytes()
    exported = (tmp_path / "plan.inp").read_bytes()
    assert exported.startswith(original.partition(b"[CONTROLS]")[0])
    assert "LINK 水泵1 OPEN AT TIME".encode("gbk") in exported
    assert "水泵1" in said and "水泵1" in (tmp_path / "schedule.csv").read_text(encoding="utf-8")


def test_mike_pluss_extra_sections_are_skipped_with_a_note(shared, tmp_path):
    said, summary = plan_fault(shared, "mike_plus_extra_sections.inp", tmp_path)
    assert summary["baseline_cost"] == approx(116.29, abs=0.005)
    assert "[VSD_PUMPS] (empty), [TURBINES] (empty)" in said and "line 28 in [REACTIONS]" in said
    assert plain_epanet_cost(tmp_path / "plan.inp") == approx(summary["cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("codec", "pump", "tank"),
    [
        ("cp1251", "Насос1", "Резервуар_чистой_воды_Северный"),  # 30 bytes, and 57 in UTF-8
        ("cp1251", "НС-2", "РЧВ"),
        ("cp1251", "P1", "Скважина"),
        ("cp1251", "Свердловина", "Вежа_Київ"),
        ("gbk", "一号水泵", "城北新区高位清水池一号调节水箱"),
        ("gbk", "泵1", "T1"),
        ("gbk", "P1", "朝阳"),
        ("cp1250", "Čerpadlo1", "Vodojem"),
        ("cp1250", "P1", "Přerov"),
        ("cp1250", "Pompa_Główna", "Wieża"),
        ("cp1250", "P1", "Gdańsk"),
        ("cp1250", "Crpka_Čret", "Vodosprema_Lašćina"),
        ("cp1250", "Szivattyú", "Győr_Víztorony"),
        ("cp1252", "Pompe_Rivière", "Château"),
        ("cp1252", "Förderpumpe", "Behälter_Süd"),
        ("cp1252", "Bomba_Nº1", "Depósito_Peña"),
        ("cp1252", "Estação", "Reservatório"),
        ("cp1252", "P1", "Højdebeholder"),
        ("cp1252", "Pump\u00a01", "T1"),
        ("utf-8", "P\u20031\u2028\x85", "水池\u30001"),
    ],
)
def test_ids_show_properly_and_the_file_is_kept_byte_for_byte(tmp_path, codec, pump, tank):
    path = saved(tmp_path, codec, pump, tank, "\r\n")
    network = open_network(path)
    assert (network.pumps[0].id, network.tanks[0].id) == (pump, tank)
    assert network.encode(network.text) == path.read_bytes()


def test_a_stray_byte_in_a_comment_is_kept_and_does_not_hide_utf8(tmp_path):
    path = saved(tmp_path, "utf-8", "Насос")
    path.write_bytes(b"; 20 \xb0C\n" + path.read_bytes())
    network = open_network(path)
    assert (network.pumps[0].id, network.notes, network.encode(network.text)) == ("Насос", (), path.read_bytes())


def test_utf16_becomes_a_code_page_where_utf8_would_make_an_id_too_long(tmp_path):
    network = open_network(saved(tmp_path, "utf-16", pump := "Насосная_станция_второго"))
    assert (network.pumps[0].id, network.encoding.codec) == (pump, "cp1251")


def test_a_doubtful_code_page_is_named_and_the_flag_or_the_site_settles_it(tmp_path):
    path, quick = saved(tmp_path, "cp1250", "Vrč"), ("--method", "hysteresis", "--hours", 1, "--end", "priced")
    assert 'read as cp1252, with ids such as "Vrè". In cp1250 that would be "Vrč"' in open_network(path).notes[0]
    said, _ = plan(path, tmp_path / "out", *quick, "--network-encoding", "windows-1250")
    assert "Vrč" in said and "was read as" not in said
    for key in ('network_encoding = "cp1250"', '[limits.max_flow_lps]\n"Vrč" = 90'):
        _, network = open_site(write(tmp_path / "site.toml", f'network = "town.inp"\n{key}'))
        assert (network.pumps[0].id, network.notes) == ("Vrč", ())
    assert watermaster("init", path, "--network-encoding", "cp1250", "--out", tmp_path / "new.toml").status == 0
    assert 'network_encoding = "cp1250"' in (tmp_path / "new.toml").read_text(encoding="utf-8")


def test_a_site_that_spells_cyrillic_ids_as_windows_1252_keeps_working(tmp_path):
    saved(tmp_path, "cp1251", "Насос")
    _, network = open_site(write(tmp_path / "site.toml", 'network = "town.inp"\n[limits.max_flow_lps]\n"Íàñîñ" = 90'))
    assert network.pumps[0].id == "Íàñîñ"


@pytest.mark.parametrize(
    ("codec", "message"),
    [("utf-8", "is not in utf-8: see the id"), ("russian", "cannot be read as"), ("utf-16", "cannot be read as")],
)
def test_a_wrong_encoding_is_refused(tmp_path, codec, message):
    with pytest.raises(InputError, match=message):
        open_network(saved(tmp_path, "cp1251", "Насос"), codec)


def test_a_descriptive_section_is_skipped_with_its_entries():
    network = parse_network(WORKS.replace("[PUMPS]", "[Pipe Materials]\n main PVC\n rise iron\n[PUMPS]"))
    assert network.link_ids == parse_network(WORKS).link_ids
    assert network.notes == ("Skipped in network.inp, as unknown to EPANET: [PIPE MATERIALS] (2 lines).",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[CONTROLS]", "[CONTROL]", r"line 27: EPANET has no section \[CONTROL\]. Did you mean \[CONTROLS\]"),
        ("[RULES]", "[VSD_PUMPS]\n P1 town 30\n[RULES]", "may change how the network runs"),
    ],
)
def test_a_section_that_may_matter_is_not_skipped(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_network(WORKS.replace(old, new))
