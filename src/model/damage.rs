//! A file's condition, and what is known of one that is not sound.

use std::borrow::Cow;

/// What became of a file, best first. Where several apply, the last one counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Condition {
    /// No damage touches it.
    Sound,
    /// Damage touched it, and the surviving bytes determine its content and its name.
    Restored,
    /// Its content is determined, perhaps with padding. Its name or place is lost.
    Nameless,
    /// Some of its bytes, or its end, are the likeliest of several readings.
    Guessed,
    /// Some of its bytes are known to be missing or wrong.
    Incomplete,
}

impl Condition {
    pub(crate) const ALL: [Self; 5] =
        [Self::Sound, Self::Restored, Self::Nameless, Self::Guessed, Self::Incomplete];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sound => "sound",
            Self::Restored => "restored",
            Self::Nameless => "nameless",
            Self::Guessed => "guessed",
            Self::Incomplete => "incomplete",
        }
    }

    /// The name for people. Until a repair or a copy is made, no file has been restored.
    pub(crate) fn label(self, is_recovered: bool) -> &'static str {
        if self == Self::Restored && !is_recovered { "recoverable" } else { self.name() }
    }

    /// Whether the content may be other than what was written.
    pub(crate) fn is_doubtful(self) -> bool {
        self >= Self::Guessed
    }
}

/// Reads on from a file's path, and is safe to print: "its last 4 clusters are a guess".
pub type Reason = Cow<'static, str>;

/// What is known of a file that is not sound.
#[derive(Debug, Clone)]
pub struct Damage {
    pub condition: Condition,
    pub reason: Reason,
    /// Where the guess starts: the bytes before this position are certain.
    pub guessed_from: Option<u64>,
    /// How many bytes its entry states that the model no longer has, or has as zeros.
    pub missing: u64,
}
