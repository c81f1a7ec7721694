"""Joins the alerts of one series that lie close together, so that one fault pages once."""

import dataclasses
from collections.abc import Sequence

from wetas_jax.live.alerts import Alert, Change
from wetas_jax.live.finder import Segment


@dataclasses.dataclass
class Page:
    """An alert that has opened, with the later ones that it has taken in."""

    first: Alert
    members: list[int]  # The numbers of those that are still open.
    stop: int  # The point at which the last of them was last seen to end.
    closed: Segment | None = None  # It spans those that have closed, and is explained by the strongest.

    def ending(self) -> Change:
        return ("close", self.first._replace(segment=self.closed)) if self.closed else ("cancel", self.first)


def joined(
    pages: list[Page], changes: Sequence[Change], still_open: Sequence[Alert], hold: int, end: float
) -> list[Change]:
    """Returns the changes that remain if alerts that are at most `hold` points apart are one. It updates the `pages`.

    Any segment that begins before the point `end` has opened by now.
    """
    result = list[Change]()
    owners = {number: page for page in pages for number in page.members}
    for number, segment in (*still_open, *(alert for _, alert in changes)):
        if page := owners.get(number):
            page.stop = max(page.stop, segment.stop)
    for kind, (number, segment) in changes:
        if kind == "open" and hold:
            near = (
                one
                for one in pages
                if segment.start - hold <= one.stop and one.first.segment.start <= segment.stop + hold
            )
            if not (page := next(near, None)):
                result += _ended(pages, hold, segment.start)
                pages.append(page := Page(Alert(number, segment), [], segment.stop))
                result.append((kind, page.first))
            page.members.append(number)
            page.stop, owners[number] = max(page.stop, segment.stop), page
        elif page := owners.get(number):
            page.members.remove(number)
            if kind == "close":
                page.closed = _spanning(page.closed, segment) if page.closed else segment
        else:
            result.append((kind, Alert(number, segment)))
    return result + _ended(pages, hold, end)


def _ended(pages: list[Page], hold: int, end: float) -> list[Change]:
    """Removes the pages that no segment from the point `end` on can join, and returns their last changes."""
    over = [page for page in pages if not page.members and page.stop + hold < end]
    pages[:] = [page for page in pages if not any(page is one for one in over)]
    return [page.ending() for page in over]


def _spanning(first: Segment, second: Segment) -> Segment:
    whole = first.joined(second)._replace(ongoing=second.ongoing)
    return whole._replace(**max(first, second, key=lambda one: one.peak).explanation)
