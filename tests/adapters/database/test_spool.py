from adapters.database.spool import Spool


def fill(spool):
    spool.append("memory", "old", key="mode")
    spool.append("audit", "first")
    for number in range(200):
        spool.append("samples", f"{number:>400}")
    spool.append("memory", "new", key="mode")


def test_a_full_spool_drops_its_oldest_samples_first(tmp_path):
    spool = Spool(tmp_path / "spool", limit_bytes=10_500)
    fill(spool)
    assert [record.body.strip() for record in spool.oldest()] == ["first", *map(str, range(180, 200)), "new"]
    assert (spool.dropped, len(spool)) == (180, 22)
    spool.close()
    assert (tmp_path / "spool").stat().st_size < 50_000


def test_the_wait_in_memory_is_bounded_too(tmp_path):
    spool = Spool(tmp_path / "spool", limit_bytes=10_500)
    spool.close()  # so that every write fails
    fill(spool)
    assert spool.fault
    assert len(spool) <= 23
    assert spool.dropped >= 180


def test_a_damaged_spool_is_set_aside(tmp_path):
    (tmp_path / "spool").write_text("garbage" * 1000)
    spool = Spool(tmp_path / "spool", limit_bytes=10_000)
    spool.append("event", "{}")
    assert [record.body for record in spool.oldest()] == ["{}"]
    assert [path.read_text() for path in tmp_path.glob("*.damaged-*")] == ["garbage" * 1000]
    spool.close()


def test_so_is_one_whose_damage_lies_past_its_first_page(tmp_path):
    spool = Spool(tmp_path / "spool", limit_bytes=1_000_000)
    fill(spool)
    spool.close()
    data = (tmp_path / "spool").read_bytes()
    (tmp_path / "spool").write_bytes(data[:-20_000] + b"x" * 20_000)
    spool = Spool(tmp_path / "spool", limit_bytes=1_000_000)
    assert (len(spool), len(list(tmp_path.glob("*.damaged-*")))) == (0, 1)
    spool.close()
