"""For processes that talk to librdkafka's mock, whose transaction markers have no valid CRC."""

from aiokafka.consumer.fetcher import Fetcher

_create = Fetcher.__init__


def _create_unchecked(self, *args, **options):
    _create(self, *args, **options | {"check_crcs": False})


Fetcher.__init__ = _create_unchecked
