//! When the daemon takes a snapshot by itself, and which of those it keeps. Nothing here does I/O.
//!
//! They are kept by count and never by age, so a machine that was off or a clock that is wrong deletes none the sooner.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::Offset;

/// Shortest first. All are in UTC, and a week begins on Monday.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

const DAY_SECONDS: i64 = 86_400;

fn timestamp(seconds: i64) -> Timestamp {
    Timestamp::from_second(seconds).unwrap_or_default()
}

/// A snapshot's default name, in the form that Samba and Windows expect.
pub(super) fn name_for(seconds: i64) -> String {
    timestamp(seconds).strftime("@GMT-%Y.%m.%d-%H.%M.%S").to_string()
}

impl Period {
    /// As the pool file spells them.
    pub(crate) const NAMES: [(&str, Period); 5] = [
        ("hourly", Period::Hour),
        ("daily", Period::Day),
        ("weekly", Period::Week),
        ("monthly", Period::Month),
        ("yearly", Period::Year),
    ];

    /// A number that two times share if they are in the same period.
    fn of(self, seconds: i64) -> i64 {
        let date = || Offset::UTC.to_datetime(timestamp(seconds));
        match self {
            Period::Hour => seconds.div_euclid(3600),
            Period::Day => seconds.div_euclid(DAY_SECONDS),
            // 1970 began on a Thursday.
            Period::Week => (seconds.div_euclid(DAY_SECONDS) + 3).div_euclid(7),
            Period::Month => i64::from(date().year()) * 12 + i64::from(date().month()),
            Period::Year => date().year().into(),
        }
    }
}

/// For how many of each period the last snapshot is kept.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule(BTreeMap<Period, usize>);

impl Schedule {
    pub(crate) fn keep(&mut self, period: Period, count: usize) {
        self.0.extend((count > 0).then_some((period, count)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `last` is when the schedule last took one.
    pub(super) fn is_due(&self, last: Option<i64>, now: i64) -> bool {
        self.0.keys().next().is_some_and(|period| last.is_none_or(|last| period.of(last) != period.of(now)))
    }

    /// The places of the snapshots to delete, given the times of those that the schedule took, in the order of taking.
    pub(super) fn surplus(&self, times: &[i64]) -> Vec<usize> {
        let mut is_kept = vec![self.is_empty(); times.len()];
        for (period, count) in &self.0 {
            let is_last =
                |at: &usize| times.get(at + 1).is_none_or(|next| period.of(*next) != period.of(times[*at]));
            (0..times.len()).rev().filter(is_last).take(*count).for_each(|at| is_kept[at] = true);
        }
        (0..times.len()).filter(|at| !is_kept[*at]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-12-22 08:30:00, a Tuesday.
    const TUESDAY: i64 = 1_797_928_200;

    fn schedule(counts: &[(Period, usize)]) -> Schedule {
        let mut schedule = Schedule::default();
        counts.iter().for_each(|(period, count)| schedule.keep(*period, *count));
        schedule
    }

    /// The names that are left after a look at each of these times.
    fn run(schedule: &Schedule, looks: impl IntoIterator<Item = i64>) -> Vec<String> {
        let mut times = Vec::new();
        for now in looks {
            if schedule.is_due(times.last().copied(), now) {
                times.push(now);
            }
            schedule.surplus(&times).into_iter().rev().for_each(|at| _ = times.remove(at));
        }
        times.into_iter().map(|time| name_for(time)[5..18].into()).collect()
    }

    #[test]
    fn default_name_is_the_time_in_utc() {
        assert_eq!(name_for(TUESDAY), "@GMT-2026.12.22-08.30.00");
    }

    #[test]
    fn last_of_each_period_is_kept() {
        let all =
            [(Period::Hour, 2), (Period::Day, 3), (Period::Week, 2), (Period::Month, 2), (Period::Year, 2)];
        let looks = (TUESDAY..=TUESDAY + 50 * DAY_SECONDS).step_by(600);
        let expected = [
            "2026.12.31-23",
            "2027.01.31-23",
            "2027.02.07-23",
            "2027.02.08-23",
            "2027.02.09-23",
            "2027.02.10-07",
            "2027.02.10-08",
        ];
        assert_eq!(run(&schedule(&all), looks), expected);
    }

    #[test]
    fn shortest_period_with_a_count_says_how_often_one_is_taken() {
        let looks = (TUESDAY..=TUESDAY + 2 * DAY_SECONDS).step_by(600);
        let kept = run(&schedule(&[(Period::Hour, 0), (Period::Day, 9)]), looks);
        assert_eq!(kept, ["2026.12.22-08", "2026.12.23-00", "2026.12.24-00"]);
    }

    #[test]
    fn clock_that_jumps_costs_one_snapshot_for_each_jump() {
        let looks = [0, 1, 2, 3, 90_000, 4, -400_000].map(|hours| TUESDAY + hours * 3600);
        let kept = run(&schedule(&[(Period::Hour, 5)]), looks);
        assert_eq!((kept.len(), &kept[0][..]), (5, "2026.12.22-10"));
    }

    #[test]
    fn without_a_schedule_nothing_is_taken_or_deleted() {
        let none = schedule(&[(Period::Hour, 0)]);
        assert!(!none.is_due(None, TUESDAY) && none.surplus(&[TUESDAY, TUESDAY + 1]).is_empty());
    }
}
