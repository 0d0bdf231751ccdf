"""A model of a player's buffer, computed from the arrival times of segments."""


class PlaybackBuffer:
    """A player's buffer level, start-up delay and stalls over one session.

    Playback starts with the first segment, and resumes after a stall with the next one.
    """

    def __init__(self, now_s: float) -> None:
        self.level_s = 0.0
        self.startup_s: float | None = None
        self.stalls = 0
        self.stalled_s = 0.0
        self._opened_s = self._now_s = now_s
        self._level_integral = 0.0
        self._playing = False

    def advance(self, now_s: float) -> None:
        elapsed, self._now_s = now_s - self._now_s, now_s
        played = min(elapsed, self.level_s)
        self._level_integral += played * (self.level_s - played / 2)
        self.level_s -= played
        if played < elapsed and self.startup_s is not None:
            self.stalls += self._playing
            self.stalled_s += elapsed - played
            self._playing = False

    def add(self, now_s: float, duration_s: float) -> None:
        self.advance(now_s)
        self.level_s += duration_s
        self._playing = True
        if self.startup_s is None:
            self.startup_s = now_s - self._opened_s

    @property
    def age_s(self) -> float:
        return self._now_s - self._opened_s

    @property
    def mean_level_s(self) -> float:
        """The time average of the level so far."""
        return self._level_integral / self.age_s if self.age_s else 0.0
