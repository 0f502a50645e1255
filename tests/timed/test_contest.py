import random
from itertools import combinations

import numpy as np
import pytest

from slim_stream.geo.periods import OPEN
from slim_stream.geo.records import SIDE_BIT
from slim_stream.timed.contest import CHANCE_STEPS, Cut, match
from slim_stream.timed.offers import Couples
from slim_stream.timed.runs import NAT
from slim_stream.timed.spells import Bouts

RIGHT = 1 << SIDE_BIT


def spell(left, right, nats, *times, still=False):
    """``times`` holds each bout's since and until."""
    since, until = np.array(times).T
    through = np.append(since[1:], until[-1])
    return Bouts(
        pair=Couples.joining(np.array([left]), np.array([RIGHT + right])).pair[0],
        since=since,
        left=left,
        right=RIGHT + right,
        until=until,
        through=through,
        reach=np.append(since[1:], OPEN if still else until[-1]),
        begun=since[0],
        odds=nats * NAT,
        evidence=nats * NAT,
    )


def matched(*spells):
    return match(Bouts.stack(spells).sorted())


def told(links):
    return np.column_stack([links.left, links.right - RIGHT, links.since, links.until]).tolist()


def test_the_stronger_takes_the_time_that_two_claim():
    links = matched(
        spell(1, 1, 90, (0, 100)), spell(1, 2, 60, (90, 200)), spell(2, 1, 30, (5, 103))
    )
    assert told(links) == [[1, 1, 0, 100], [1, 2, 101, 200]]


def test_a_link_holds_through_a_silence_unless_another_partner_comes_in_it():
    by_day = spell(1, 1, 90, (0, 10), (50, 60), (100, 110), still=True)
    assert told(matched(by_day)) == [[1, 1, 0, OPEN]]
    by_night = spell(1, 2, 30, (70, 90))
    assert told(matched(by_day, by_night)) == [[1, 1, 0, 60], [1, 2, 70, 90], [1, 1, 100, OPEN]]


def test_a_later_partner_of_either_id_closes_an_open_link():
    for later in (spell(1, 2, 20, (500, 600)), spell(2, 1, 20, (500, 600))):
        assert told(matched(spell(1, 1, 90, (0, 100), still=True), later))[0] == [1, 1, 0, 100]


def test_twins_are_in_doubt_and_not_linked():
    links = matched(spell(1, 1, 60, (0, 100)), spell(1, 2, 60, (0, 100)))
    assert links.chance.tolist() == [CHANCE_STEPS // 2]
    assert not len(Cut.of("auto", None).passed(links))
    assert len(Cut.of("none", None).passed(links)) == 1


def test_a_rival_that_has_a_better_partner_raises_little_doubt():
    close = spell(1, 1, 60, (0, 100)), spell(1, 2, 59, (0, 100))
    assert matched(*close).chance[0] < 700
    assert matched(*close, spell(2, 2, 90, (0, 100))).chance.tolist() == [CHANCE_STEPS] * 2


@pytest.mark.parametrize("seed", range(100))
def test_no_id_has_two_partners_at_once(seed):
    chance, spells = random.Random(seed), []
    for left, right in chance.sample([(a, b) for a in range(4) for b in range(4)], 10):
        ends = np.sort(chance.sample(range(60), 2 * chance.randint(1, 3))).reshape(-1, 2)
        spells.append(
            spell(left, right, chance.randint(1, 199), *ends, still=chance.random() < 0.5)
        )
    links = told(matched(*spells))
    assert links
    for one, other in combinations(links, 2):
        if one[0] == other[0] or one[1] == other[1]:
            assert one[3] < other[2] or other[3] < one[2]
