"""When the newest word on each subject was sent, so that older news never replaces it.

It is stored, because a broker may send an old message again after a restart.
"""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial

from gateway.store import sent_times
from gateway.store.file import StoreFile
from gateway.store.sent_times import Subject
from optimizer.durations import DAY_S

# A judgement: ten full messages of four facts an item. It only bounds memory.
_MOST_REMEMBERED = 200_000
# A judgement: a queue that stood over a long weekend holds nothing that is older than this.
_REMEMBERED_S = 4 * DAY_S


class NewsOrder:
    """The time at which each subject was last told of. With no store, it is only in memory."""

    def __init__(self, store: StoreFile | None = None) -> None:
        self._store = store
        self._sent_at: OrderedDict[Subject, float] = OrderedDict()
        self._unsaved: dict[Subject, float | None] = {}
        if store:
            self.restore(store.read_or(sent_times.load, {}))

    def restore(self, stored: Mapping[Subject, float]) -> None:
        """What has been told since the start stays."""
        times = {**stored, **self._sent_at}
        self._sent_at = OrderedDict(sorted(times.items(), key=lambda item: item[1]))

    def last_sent(self, subject: Subject) -> float | None:
        return self._sent_at.get(subject)

    def remember(self, subject: Subject, sent: float) -> None:
        times = self._sent_at
        times[subject] = self._unsaved[subject] = sent
        times.move_to_end(subject)
        while len(times) > _MOST_REMEMBERED or next(iter(times.values())) < sent - _REMEMBERED_S:
            self._unsaved[times.popitem(last=False)[0]] = None

    def save(self) -> None:
        """Call it after each message. While the disk fails they wait here, one for each subject,
        and do not crowd out the records that the store holds."""
        if self._store and self._store.fault:
            return
        unsaved, self._unsaved = self._unsaved, {}
        if self._store and unsaved:
            self._store.submit(partial(sent_times.save, unsaved))
