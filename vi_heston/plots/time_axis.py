"""This module labels an axis of time: in years, or with dates if the problem has a valuation date."""

from datetime import date, datetime, timedelta

from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, num2date

from vi_heston.problem.calendar import years_between

# Over fewer days than this, dates are too coarse for ticks.
_FEWEST_DAYS = 4


def label_time(axis: Axis, start: str | None, day_count: str | None, most_ticks: int = 6) -> None:
    """Label an axis whose data are in years from the date `start`. Its limits have to be final."""
    low, high = sorted(axis.get_view_interval())
    if start is None or (high - low) * 365 < _FEWEST_DAYS:
        axis.set_label_text("time $t$ (years)" if start is None else f"time $t$ (years from {start})")
        return
    first = date.fromisoformat(start)
    midnight = datetime(first.year, first.month, first.day)
    ends = (midnight + timedelta(days=365.25 * years + slack) for years, slack in ((low, -1), (high, 1)))
    ticks = AutoDateLocator(minticks=3, maxticks=7).tick_values(*ends)
    days = [
        day for tick in ticks if low <= years_between(first, day := num2date(tick).date(), day_count) <= high
    ]
    days = days[:: -(-len(days) // most_ticks) or 1]
    spelling = (
        "%Y"
        if all(day.month == day.day == 1 for day in days)
        else "%Y-%m"
        if all(day.day == 1 for day in days)
        else "%Y-%m-%d"
    )
    axis.set_ticks(
        [years_between(first, day, day_count) for day in days], [f"{day:{spelling}}" for day in days]
    )
    axis.set_tick_params(labelrotation=25 * (len(spelling) > 5))
    axis.set_label_text("date")
