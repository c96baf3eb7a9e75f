"""Finds the least number that works, in few trials, from an estimate of it."""

from collections.abc import Callable


class Search:
    """Steps away from the estimate in strides that double, and bisects once it has passed the edge.

    `fails` is taken to fail, and `top` to work. A number that has worked may still fail a harder
    trial, and the search then goes on above it.
    """

    def __init__(self, fails: int, estimate: int, top: int) -> None:
        self._fails, self._guess, self._top = min(fails, top - 1), estimate, top
        self._worked, self._stride = {top}, 1

    @property
    def _works(self) -> int:
        return min(number for number in self._worked if number > self._fails)

    @property
    def settled(self) -> bool:
        return self._works - self._fails == 1

    @property
    def next(self) -> int:
        """The number to try, which once it is settled is the answer."""
        return max(self._fails + 1, min(self._guess, self._works - 1))

    def record(self, number: int, works: bool) -> None:
        if works:
            self._worked.add(number)
        elif number < self._top:
            self._fails = number
            self._stride = 1 if number in self._worked else self._stride
        middle = (self._fails + self._works) // 2
        self._guess = (
            max(number - self._stride, middle) if works else min(number + self._stride, middle)
        )
        self._stride *= 2

    def run(self, works: Callable[[int, bool], bool]) -> int:
        """`works` is told whether to be thorough, which only a likely answer is worth."""
        while True:
            number, thorough = self.next, self.settled
            self.record(number, works(number, thorough))
            if thorough and self.next == number:
                return number
