//! A finding, detached from the volume that it is about.

use std::ops::Range;

use crate::format::Analysis;
use crate::model::{self, Code, Severity};

/// A fault, or a flood of like ones. `Display` gives one line about it, safe to print.
#[derive(Debug, Clone)]
pub struct Finding {
    code: Code,
    sentence: String,
    path: Option<Vec<u8>>,
    bytes: Option<Range<u64>>,
    fix: Option<String>,
    pub(super) is_lossy: bool,
    is_guessed: bool,
}

impl Finding {
    pub(super) fn of_image(finding: &model::Finding) -> Self {
        Self {
            code: finding.code,
            sentence: finding.message.clone(),
            path: None,
            bytes: finding.span.map(|span| span.start..span.end()),
            fix: finding.fix.as_ref().map(|fix| fix.summary.clone()),
            is_lossy: finding.is_lossy(),
            is_guessed: finding.fix.as_ref().is_some_and(|fix| fix.guessed),
        }
    }

    pub(super) fn of_volume(finding: &model::Finding, analysis: &Analysis, start: u64) -> Self {
        let mut found = Self::of_image(finding);
        found.bytes =
            finding.span.map(|span| span.shifted(start)).map(|span| span.start..span.end());
        if let Some(node) = finding.node {
            found.path = Some(analysis.volume.path(node));
            found.sentence = format!("{}: {}", analysis.volume.shown(node), finding.message);
        }
        found
    }

    /// Its stable code, such as `"chain-cross-linked"`, which `dufs-fsck --explain` takes.
    pub fn code(&self) -> &str {
        self.code.name()
    }

    /// How much it matters.
    pub fn severity(&self) -> Severity {
        self.code.severity()
    }

    /// The path of the entry that it touches, if it touches one.
    pub fn path(&self) -> Option<&[u8]> {
        self.path.as_deref()
    }

    /// The bytes at fault, counted from the start of the image.
    pub fn bytes(&self) -> Option<Range<u64>> {
        self.bytes.clone()
    }

    /// What a repair would do about it, in words.
    pub fn fix(&self) -> Option<&str> {
        self.fix.as_deref()
    }

    /// Whether its fix loses data.
    pub fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    /// Whether its fix leaves a file whose condition is guessed.
    pub fn is_guessed(&self) -> bool {
        self.is_guessed
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}[{}] {}", self.severity().name(), self.code(), self.sentence)
    }
}
