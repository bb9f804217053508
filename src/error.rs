//! The library's error type.
//!
//! An error knows no flag, command or key. Where the next step is one of those, it carries a
//! [`Hint`], and each front end has its own words for that.

use std::path::Path;
use std::{fmt, io};

use crate::sys::disk::{HOW_TO_GET_RIGHTS, is_disk};

/// The result of a library call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text names the cause and the next step.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}", self.worded(|hint| hint.to_string()))]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// Each with the words that join it to what comes before.
    hints: Vec<(String, Hint)>,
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

/// A next step that the caller can take. `Display` words it without naming any program.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// Give this setting, which was left out.
    Give(Setting),
    /// Leave this setting out.
    Omit(Setting),
    /// Give this setting another value.
    Change(Setting),
    /// Give this setting a larger value.
    Increase(Setting),
    /// Give this setting a smaller value.
    Decrease(Setting),
    /// Open the volume that starts at this byte.
    OpenAt(u64),
    /// Choose the partition and name its format.
    ForceFormat,
    /// Write the result to a new file instead of in place.
    WriteCopy,
    /// Repair the volume first.
    Repair,
    /// Finish the job that was cut off, which any repair does.
    FinishJob,
    /// Take the last repair back.
    Undo,
    /// Defragment the volume instead.
    Defragment,
    /// Give a baked volume its free space back first.
    Unbake,
    /// Name a host directory for what the volume has no room for.
    Salvage,
    /// Copy the files out.
    Extract,
    /// Write nothing to the medium, and search all of it for files.
    Rescue,
    /// List the directory, to see what is there.
    ListDirectory,
    /// List the records or inodes in use.
    ListRecords,
    /// Allow host files to be replaced.
    Overwrite,
    /// Make the missing parent directories too.
    MakeParents,
    /// Take in all that is below the directory.
    Recurse,
    /// Apply the DFFS rules, under which a chain may have headroom.
    UseDffs,
    /// Copy the files out, though they add up to several times the size of the medium.
    IgnoreSizeLimit,
}

/// What a caller can choose, and a [`Hint`] can be about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setting {
    /// The number of the partition.
    Partition,
    /// The byte at which the volume starts.
    Offset,
    /// The name of the format.
    Format,
    /// The path of the journal.
    Journal,
    /// The length of a new image.
    Size,
    /// The bytes per cluster or block of a new volume.
    ClusterSize,
    /// The name of a new volume.
    Label,
    /// The variant of a new volume's format.
    Dialect,
    /// The serial number of a new volume.
    Serial,
    /// How many sectors of the disk lie before a new volume.
    HiddenSectors,
    /// Whether a file or a directory is meant, where both have one name.
    Kind,
}

impl fmt::Display for Setting {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Partition => "partition",
            Self::Offset => "offset",
            Self::Format => "format",
            Self::Journal => "place for the journal",
            Self::Size => "size",
            Self::ClusterSize => "cluster size",
            Self::Label => "label",
            Self::Dialect => "dialect",
            Self::Serial => "serial number",
            Self::HiddenSectors => "count of hidden sectors",
            Self::Kind => "kind of entry",
        })
    }
}

impl fmt::Display for Hint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Give(setting) => write!(out, "give the {setting}"),
            Self::Omit(setting) => write!(out, "leave out the {setting}"),
            Self::Change(setting) => write!(out, "choose another {setting}"),
            Self::Increase(setting) => write!(out, "choose a larger {setting}"),
            Self::Decrease(setting) => write!(out, "choose a smaller {setting}"),
            Self::OpenAt(offset) => write!(out, "open it at offset {offset}"),
            Self::ForceFormat => out.write_str("choose that partition and name its format"),
            Self::WriteCopy => out.write_str("write the result to a copy"),
            Self::Repair => out.write_str("repair it first"),
            Self::FinishJob => out.write_str("a repair finishes the job"),
            Self::Undo => out.write_str("an undo takes it back"),
            Self::Defragment => out.write_str("defragment the volume"),
            Self::Unbake => out.write_str("unbake it first"),
            Self::Salvage => out.write_str("the data can be saved to a host directory instead"),
            Self::Rescue => out.write_str("do not write to it; a rescue can search it for files"),
            Self::Extract => out.write_str("the files can still be copied out"),
            Self::ListDirectory => out.write_str("list the directory to see what is there"),
            Self::ListRecords => out.write_str("list the records to see which exist"),
            Self::Overwrite => out.write_str("allow it to be replaced"),
            Self::Recurse => out.write_str("include all that is in it"),
            Self::IgnoreSizeLimit => out.write_str("lift the limit on their size"),
            Self::UseDffs => out.write_str("open it as DFFS"),
            Self::MakeParents => out.write_str("make the parents first"),
        }
    }
}

impl Error {
    /// What went wrong, without the hints.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The next steps that the caller can take, likeliest first.
    pub fn hints(&self) -> impl Iterator<Item = Hint> + '_ {
        self.hints.iter().map(|&(_, hint)| hint)
    }

    /// The whole text, with the caller's own `words` for each hint.
    pub fn worded(&self, words: impl Fn(Hint) -> String) -> String {
        let mut text = self.message.clone();
        for (joint, hint) in &self.hints {
            text += joint;
            text += &words(*hint);
        }
        text
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hints: Vec::new() }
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
            io::ErrorKind::PermissionDenied if is_disk(path) => &format!("; {HOW_TO_GET_RIGHTS}"),
            io::ErrorKind::PermissionDenied => "; check its permissions",
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; free some disk space",
            io::ErrorKind::IsADirectory => "; name a file instead",
            _ => "",
        };
        let path = crate::text::host_path(path);
        Self::new(ErrorKind::Io, format!("cannot {verb} {path}: {cause}{next_step}"))
    }

    /// Adds a next step: "...; `hint`".
    pub(crate) fn hint(mut self, hint: Hint) -> Self {
        self.hints.push(("; ".into(), hint));
        self
    }

    /// Adds an alternative to the step before: "..., or `hint`".
    pub(crate) fn or_hint(mut self, hint: Hint) -> Self {
        self.hints.push((", or ".into(), hint));
        self
    }

    /// Adds a step that may apply: "...; if `condition`, `hint`".
    pub(crate) fn hint_if(mut self, condition: &str, hint: Hint) -> Self {
        self.hints.push((format!("; if {condition}, "), hint));
        self
    }

    /// Adds those hints of `other` that this error does not have yet.
    pub(crate) fn with_hints_of(mut self, other: &Self) -> Self {
        for step in &other.hints {
            if !self.hints.contains(step) {
                self.hints.push(step.clone());
            }
        }
        self
    }

    /// Adds a sentence to the message, usually a next step that is the same in every front end.
    pub(crate) fn then(mut self, sentence: &str) -> Self {
        self.message = format!("{}. {sentence}", self.message.trim_end_matches('.'));
        self
    }
}
