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
    assert [int(body) for body in spool.bodies("samples")] == list(range(180, 200))
    assert (spool.bodies("audit"), spool.bodies("memory"), spool.dropped, len(spool)) == (["first"], ["new"], 180, 22)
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
