"""A fixed placement for mobile users that is fitted to their contacts.

All users have the same demand, capacity and access rate, and no request is known in advance.
"""

import numpy as np


class Contacts:
    """The contacts between two times, and the mean delay that they give."""

    def __init__(self, setup, start, end):
        self.users = [name for members in setup.rules.psephos.classes for name in members]
        self._access_rate = setup.entries[0].access_rate
        self._length = end - start
        time, a, b = np.array([row for row in setup.rules.psephos.trace if start <= row[0] < end]).T
        # Each user also meets itself at the end, which closes its last gap between contacts.
        everyone = np.arange(len(self.users))
        user = np.concatenate([a, b, everyone]).astype(int)
        peer = np.concatenate([b, a, everyone]).astype(int)
        time = np.concatenate([time, time, np.full(len(everyone), end)]) - start
        order = np.lexsort((time, user))
        self._user, self._peer = user[order], peer[order]
        # The users' periods lie end to end on one axis, so that one `diff` gives all gaps.
        self._time = time[order] + self._user * self._length

    def delay(self, holds):
        """Return the mean delay of a request for an object. `holds` has a flag for each user."""
        useful = holds[self._peer] | (self._peer == self._user)
        gaps = np.diff(self._time[useful], prepend=0)[~holds[self._user[useful]]]
        # A request waits for the end of its gap, or for an access if that comes sooner.
        # This is the integral of its expected wait over the gap.
        rate = self._access_rate
        waits = gaps / rate + np.expm1(-rate * gaps) / rate**2
        return waits.sum() / (len(self.users) * self._length)


def fit(setup, start, end):
    """Fill the caches copy by copy, each time with the one that most cuts the mean delay."""
    contacts = Contacts(setup, start, end)
    objects, rates = setup.rate_table()
    one_user = np.eye(len(contacts.users), dtype=bool)
    held = np.zeros((len(objects), len(contacts.users)), dtype=bool)

    def savings(i):
        with_copy = np.array([contacts.delay(held[i] | user) for user in one_user])
        return rates[0, i] * (contacts.delay(held[i]) - with_copy)

    saved = np.array([savings(i) for i in range(len(objects))])
    while (free := ~held & (held.sum(axis=0) < setup.entries[0].capacity)).any():
        i, user = np.unravel_index(np.where(free, saved, -np.inf).argmax(), saved.shape)
        held[i, user] = True
        saved[i] = savings(i)
    return {
        name: [objects[i] for i in np.flatnonzero(column)]
        for name, column in zip(contacts.users, held.T, strict=True)
    }
