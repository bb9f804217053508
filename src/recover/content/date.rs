//! Dates that files state.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// A date from its digits, with or without separators: `2024:05:01 09:30:00`, `20240501093000`.
pub fn parse_date(text: &[u8]) -> Option<DateTime> {
    let digits: String =
        text.iter().filter(|byte| byte.is_ascii_digit()).take(14).map(|&b| char::from(b)).collect();
    DateTime::strptime("%Y%m%d%H%M%S", digits).ok()
}

/// A date from a count of seconds, in UTC. 0 means that none was set.
pub fn date_since_1970(seconds: u64) -> Option<DateTime> {
    let seconds = i64::try_from(seconds).ok().filter(|&seconds| seconds > 0)?;
    Some(TimeZone::UTC.to_datetime(Timestamp::from_second(seconds).ok()?))
}
