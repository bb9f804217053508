//! Dates that files state as text.

use jiff::civil::DateTime;

/// A date from its digits, with or without separators: `2024:05:01 09:30:00`, `20240501093000`.
pub fn parse_date(text: &[u8]) -> Option<DateTime> {
    let digits: String =
        text.iter().filter(|byte| byte.is_ascii_digit()).take(14).map(|&b| char::from(b)).collect();
    DateTime::strptime("%Y%m%d%H%M%S", digits).ok()
}
