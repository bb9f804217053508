//! What setting a field would do, and doing it.

use std::sync::Arc;

use super::Draft;
use crate::device::{Device, Overlay, Shared, Span};
use crate::error::{Error, Result};
use crate::format::{self, Analysis, Options};
use crate::job::diff;
use crate::job::image::{LockedImage, OpenVolume};
use crate::model::{Code, Field, Finding, Severity, Storage, Volume};
use crate::progress::Progress;
use crate::write::journal::JobKind;
use crate::write::plan::Change;

#[derive(Debug, Clone)]
pub struct FindingLine {
    pub code: Code,
    pub severity: Severity,
    pub path: Option<String>,
    pub message: String,
}

impl FindingLine {
    pub(super) fn of(finding: &Finding, volume: Option<&Volume>) -> Self {
        let path = finding.node.zip(volume).map(|(node, volume)| volume.shown(node));
        Self {
            code: finding.code,
            severity: finding.severity(),
            path,
            message: finding.message.clone(),
        }
    }
}

impl std::fmt::Display for FindingLine {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = self.path.as_ref().map_or(String::new(), |path| format!("{path}: "));
        write!(out, "{}[{}] {path}{}", self.severity.name(), self.code.name(), self.message)
    }
}

/// A planned change of one field.
#[derive(Clone)]
pub struct FieldEdit {
    /// As it is now.
    pub field: Field,
    pub structure: String,
    pub new_value: String,
    /// The checksums and copies that change with it.
    pub followed: Vec<String>,
    pub caused: Vec<FindingLine>,
    pub cured: Vec<FindingLine>,
    /// Why the volume could not be opened afterwards.
    pub unreadable: Option<Error>,
    /// The offset in the image that the change counts from.
    pub start: u64,
    pub(super) change: Change,
}

/// Exactly the bytes in which an overlay differs from its base.
pub(super) fn differences(image: &Overlay) -> Vec<Span> {
    let changed: Vec<Span> = image.changes().into_iter().map(|(span, _)| span).collect();
    diff::differing([image.base().as_ref(), image], &changed)
}

impl FieldEdit {
    pub(super) fn check(volume: &OpenVolume, draft: Draft) -> Result<Self> {
        let Draft { image, field, structure, new_value, followed } = draft;
        let before = &*volume.analysis;
        if image.len() > before.device.len() {
            return Err(Error::refused(format!(
                "{} lies past the end of the image, which is cut short; copy the whole medium again",
                field.name
            )));
        }
        let mut stored = Overlay::new(volume.base.clone());
        for span in differences(&image) {
            for (at, byte) in (span.start..).zip(image.bytes(span)) {
                // A byte that a committed log replaces is changed in the log, or it would be lost.
                stored.write(before.replayed_from(at).unwrap_or(at), &[byte]);
            }
        }
        let new_value = new_value.unwrap_or_else(|| {
            // The old model, since the new bytes may give the field another place or meaning.
            let edited = Analysis { device: Arc::new(image), ..before.clone() };
            // Two 12-bit entries share a byte, so each is asked for by the one that it has alone.
            let is_even_entry = field.coding.storage == Storage::Link { shift: 0, bits: 12 };
            let structure = edited.describe(field.span.end() - 1 - u64::from(is_even_entry));
            let same = structure.fields.into_iter().find(|it| it.span == field.span);
            let bytes = || crate::text::hex(&edited.device.bytes(field.span));
            same.map_or_else(bytes, |field| field.value)
        });
        let stored = Arc::new(stored);
        let device: Shared = stored.clone();
        // As a later check will open it: by detection, unless the format has to be named already.
        let is_detected = format::detect(volume.base.as_ref())
            .is_some_and(|(format, _)| format.names.contains(&before.volume.format));
        let format = before.options.format.filter(|_| !is_detected);
        let (caused, cured, unreadable) =
            match format::open(&device, &Options { format, ..before.options }) {
                Ok(after) => {
                    let [went, came] = diff::findings([before, &after]);
                    let lines = |findings: Vec<&Finding>, of: &Analysis| {
                        findings
                            .into_iter()
                            .map(|it| FindingLine::of(it, Some(&of.volume)))
                            .collect()
                    };
                    (lines(came, &after), lines(went, before), None)
                }
                Err(error) => (Vec::new(), Vec::new(), Some(error)),
            };
        volume.base.require_present()?;
        let change = Change::reversible(stored, before.volume.metadata());
        // Refuses a volume that is never written before anybody is asked to confirm.
        Change::on_image(&volume.image.device, &[(volume.start, change.clone())])?;
        Ok(Self {
            field,
            structure,
            new_value,
            followed,
            caused,
            cured,
            unreadable,
            start: volume.start,
            change,
        })
    }

    /// "size 701 → 1402".
    pub fn summary(&self) -> String {
        format!("{} {} → {}", self.field.name, self.field.value, self.new_value)
    }

    /// Whether the field has the value already.
    pub fn is_empty(&self) -> bool {
        !self.change.after.has_changes()
    }

    pub fn change(&self) -> Change {
        self.change.clone()
    }

    /// Writes it so that it can be undone. Returns whether any byte changed.
    pub fn write(
        &self,
        volume: &OpenVolume,
        locked: &mut LockedImage,
        progress: &Progress,
    ) -> Result<bool> {
        volume.confirm(&locked.image)?;
        locked.write(JobKind::Set, &[(self.start, self.change())], progress)
    }
}
