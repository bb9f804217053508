//! Times as formats store them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Time {
    /// A wall-clock reading with no zone, as in FAT and DUFS.
    Civil(DateTime),
    Instant(Timestamp),
    /// An instant that is written as UTC on every machine, for reproducible images.
    Utc(Timestamp),
}

/// The times of a file or directory. Each is `None` where the format has none, or no valid one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Times {
    pub modified: Option<Time>,
    pub accessed: Option<Time>,
    pub created: Option<Time>,
}

/// One of the [`Times`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeKind {
    Modified,
    Accessed,
    Created,
}

impl TimeKind {
    pub const ALL: [Self; 3] = [Self::Modified, Self::Accessed, Self::Created];

    pub fn name(self) -> &'static str {
        match self {
            Self::Modified => "modified",
            Self::Accessed => "accessed",
            Self::Created => "created",
        }
    }
}

impl Times {
    pub fn get(self, kind: TimeKind) -> Option<Time> {
        match kind {
            TimeKind::Modified => self.modified,
            TimeKind::Accessed => self.accessed,
            TimeKind::Created => self.created,
        }
    }
}

impl Time {
    /// `now`, `@` and seconds since 1970, or ISO 8601: a date, perhaps with a time and a zone.
    pub fn parse(typed: &str) -> Option<Self> {
        if typed == "now" {
            return Some(Self::now());
        }
        if let Some(seconds) = typed.strip_prefix('@') {
            return Self::from_unix(seconds.parse().ok()?);
        }
        typed.parse().map(Self::Instant).or_else(|_| typed.parse().map(Self::Civil)).ok()
    }

    /// The time to stamp on changes: `SOURCE_DATE_EPOCH` if that is set.
    pub fn now() -> Self {
        let fixed = std::env::var("SOURCE_DATE_EPOCH").ok().and_then(|s| s.trim().parse().ok());
        match fixed.and_then(|seconds| Timestamp::from_second(seconds).ok()) {
            Some(instant) => Self::Utc(instant),
            None => Self::Instant(Timestamp::now()),
        }
    }

    pub fn from_unix(seconds: i64) -> Option<Self> {
        Timestamp::from_second(seconds).ok().map(Self::Instant)
    }

    /// From a date and the `hour << 11 | minute << 5 | second / 2` word of FAT and DUFS.
    pub fn from_clock_word(year: u16, month: u16, day: u16, clock: u16) -> Option<Self> {
        let (hour, minute, second) = (clock >> 11, clock >> 5 & 63, (clock & 31) * 2);
        let [month, day, hour, minute, second] =
            [month, day, hour, minute, second].map(|n| n as i8);
        DateTime::new(year as i16, month, day, hour, minute, second, 0).ok().map(Self::Civil)
    }

    /// A clock word as it is stored, valid or not.
    pub fn show_clock_word(clock: u64) -> String {
        format!("{:02}:{:02}:{:02}", clock >> 11, clock >> 5 & 63, (clock & 31) * 2)
    }

    /// Years since `epoch`, month, day and clock word, clamped to the 128 years that fit.
    pub fn to_clock_word(self, epoch: i16) -> [u16; 4] {
        let time = self.civil();
        let [month, day, hour, minute, second] =
            [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(|n| n as u16);
        match time.year() - epoch {
            ..0 => [0, 1, 1, 0],
            128.. => [127, 12, 31, 0],
            years => [years as u16, month, day, hour << 11 | minute << 5 | (second / 2)],
        }
    }

    /// The reading of this machine's clock.
    pub fn civil(self) -> DateTime {
        match self {
            Self::Civil(time) => time,
            Self::Instant(instant) => TimeZone::system().to_datetime(instant),
            Self::Utc(instant) => TimeZone::UTC.to_datetime(instant),
        }
    }

    /// Hundredths of a second, the finest step that any format has.
    pub fn hundredths(self) -> u8 {
        (self.civil().millisecond() / 10) as u8
    }

    /// Seconds since 1970, taking a wall-clock reading as local time.
    pub fn unix(self) -> i64 {
        match self {
            Self::Civil(time) => TimeZone::system().to_timestamp(time).map_or(0, |t| t.as_second()),
            Self::Instant(instant) | Self::Utc(instant) => instant.as_second(),
        }
    }
}

/// ISO 8601, with `Z` where the format knows the zone.
impl std::fmt::Display for Time {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Civil(time) => write!(out, "{time:.0}"),
            Self::Instant(instant) | Self::Utc(instant) => write!(out, "{instant:.0}"),
        }
    }
}
