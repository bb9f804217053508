//! The library's error type.

use std::io;
use std::path::Path;

/// The result of a library call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text names the cause and the next step.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The class of an [`Error`], for callers that react to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The host could not open, read or write a file.
    Io,
    /// The bytes are not a volume of any known format.
    Unrecognised,
    /// No such path, partition or address.
    NotFound,
    /// The volume or one of its directories is full.
    NoRoom,
    /// The volume must be repaired before this can be done.
    Damaged,
    /// The request is not allowed; nothing was written.
    Refused,
    /// The user stopped the work at a consistent point.
    Cancelled,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    pub(crate) fn no_room(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NoRoom, message)
    }

    pub(crate) fn not_found(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn unrecognised(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unrecognised, message)
    }

    /// A failed host call, as "cannot `verb` `path`: cause; next step".
    pub(crate) fn io(verb: &str, path: &Path, cause: &io::Error) -> Self {
        let next_step = match cause.kind() {
            io::ErrorKind::NotFound => "; check the path",
            io::ErrorKind::PermissionDenied => "; check its permissions",
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; free some disk space",
            io::ErrorKind::IsADirectory => "; name a file instead",
            _ => "",
        };
        let path = crate::text::host_path(path);
        Self::new(ErrorKind::Io, format!("cannot {verb} {path}: {cause}{next_step}"))
    }

    /// Adds a sentence, usually the next step.
    pub(crate) fn then(mut self, sentence: &str) -> Self {
        self.message = format!("{}. {sentence}", self.message.trim_end_matches('.'));
        self
    }
}
