import time

import pytest

from tests.clock import waiting_clock
from tests.databases import eventually, marked_alone, share_with_leases

LEASE = 1.0


@pytest.fixture
def lease_clock(monkeypatch):
    with waiting_clock() as clock:
        share_with_leases(clock, monkeypatch)
        yield


def pair(open_store, leader_url, standby_url):
    """A leader that knows of its standby."""
    leader = open_store(leader_url, lease=3 * LEASE)
    eventually(lambda: leader.lease.held)
    standby = open_store(standby_url, lease=3 * LEASE)
    eventually(lambda: leader.lease.held and not marked_alone(standby_url))
    return leader, standby


def never_both(one, other, until):
    def watch():
        # Read twice, as the lease may change hands between two looks.
        assert not (one.lease.held and other.lease.held and one.lease.held)
        return until()

    eventually(watch)


def test_a_standby_takes_over_with_the_leaders_memory_when_it_stops(postgres, open_store):
    leader, standby = open_store(postgres, lease=30), open_store(postgres, lease=30)
    assert leader.lease.held
    assert not standby.lease.held
    leader.remember("mode", "automatic")
    leader.close()
    eventually(lambda: standby.lease.held, seconds=25)  # before the lease would expire
    assert standby.recall("mode") == "automatic"


@pytest.mark.usefixtures("lease_clock")
@pytest.mark.parametrize("fault", ["cut", "stalled"])
def test_a_leader_that_cannot_prove_its_lease_stops_before_the_standby_starts(link, postgres, open_store, fault):
    leader, standby = pair(open_store, link.url, postgres)
    setattr(link, fault, True)
    leader.remember("mode", "the old leader's")
    never_both(leader, standby, until=lambda: standby.lease.held)
    standby.remember("mode", "the new leader's")
    standby.spool_writer.flush(30)

    setattr(link, fault, False)
    never_both(leader, standby, until=lambda: not len(leader.spool) and not leader.spool_writer.fault)
    standby.close()
    eventually(lambda: leader.lease.held)
    assert leader.recall("mode") == "the new leader's"


def test_a_lone_leader_goes_on_through_an_outage_and_a_newcomer_waits(link, postgres, open_store):
    """By PostgreSQL's own clock."""
    leader = open_store(link.url, lease=LEASE)
    eventually(lambda: leader.lease.held)
    link.cut = True
    eventually(lambda: leader.spool_writer.fault)
    newcomer = open_store(postgres, lease=LEASE)
    never_both(leader, newcomer, until=lambda: newcomer.lease.blocked)
    time.sleep(2 * newcomer.lease.interval)
    assert leader.lease.held
    assert not newcomer.lease.held

    leader.close()  # it cannot say so, as the link is cut
    assert newcomer.lease.unblock()
    eventually(lambda: newcomer.lease.held)


def test_a_leader_that_answers_cannot_be_pushed_aside(database, open_store):
    assert not open_store(database, lease=60).lease.unblock()
