//! A date as people type it, which stands for a whole year, month, day, minute or second.

use jiff::civil::{Date, DateTime, Time};

/// Its first and last moment, on the clock that the files' dates are shown by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period {
    pub first: DateTime,
    pub last: DateTime,
}

impl Period {
    pub fn parse(typed: &str) -> Result<Self, String> {
        let advice = "write a date like 2024-05-31, 2024-05, 2024 or '2024-05-31 18:30'";
        Self::of_fields(typed.trim()).ok_or_else(|| advice.into())
    }

    fn of_fields(typed: &str) -> Option<Self> {
        let mut fields = typed.split(['-', ':', ' ', 'T']);
        // With fewer digits, 01-05-24 would be taken for a day in the year 1.
        let year: i16 = fields.next().filter(|year| year.len() == 4)?.parse().ok()?;
        let rest: Vec<i8> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
        if rest.len() > 5 {
            return None;
        }
        let field = |index: usize, otherwise: i8| rest.get(index).copied().unwrap_or(otherwise);
        let first_day = Date::new(year, field(0, 1), field(1, 1)).ok()?;
        let last_month = Date::new(year, field(0, 12), 1).ok()?;
        let last_day = Date::new(year, field(0, 12), field(1, last_month.days_in_month())).ok()?;
        let first = Time::new(field(2, 0), field(3, 0), field(4, 0), 0).ok()?;
        let last = Time::new(field(2, 23), field(3, 59), field(4, 59), 999_999_999).ok()?;
        Some(Self { first: first_day.to_datetime(first), last: last_day.to_datetime(last) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_stands_for_all_that_it_does_not_state() {
        let bounds = |typed| Period::parse(typed).map(|it| format!("{} {:.0}", it.first, it.last));
        assert_eq!(bounds("2024").unwrap(), "2024-01-01T00:00:00 2024-12-31T23:59:59");
        assert_eq!(bounds("2024-2").unwrap(), "2024-02-01T00:00:00 2024-02-29T23:59:59");
        assert_eq!(bounds("2024-05-31 18:30").unwrap(), "2024-05-31T18:30:00 2024-05-31T18:30:59");
        for typed in ["", "May", "01-05-24", "2023-02-29", "2024-13", "2024-1-1T1:1:1:1", "2024-"] {
            assert!(bounds(typed).is_err(), "{typed}");
        }
    }
}
