//! Opening a volume, and reading it.

use std::path::{Path, PathBuf};

use super::{Entry, Finding};
use crate::error::{Error, Result};
use crate::format::disk::Selection;
use crate::format::{self, Analysis};
use crate::job::image::{Image, OpenVolume};
use crate::model::{Kind, NodeId, Severity};

/// How to find and read a volume, where [`Volume::open`] is not enough.
///
/// ```no_run
/// let volume = dufs_tools::OpenOptions::new().partition(2).codepage(850).open("disk.img")?;
/// # Ok::<(), dufs_tools::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct OpenOptions {
    selection: Selection,
    format: Option<String>,
    journal: Option<PathBuf>,
}

impl OpenOptions {
    /// Options that open the only volume of an image, and detect its format.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses a partition, numbered from 1 as `sfdisk` does. Replaces [`Self::offset`].
    pub fn partition(mut self, number: u32) -> Self {
        (self.selection.partition, self.selection.offset) = (Some(number), None);
        self
    }

    /// Chooses the volume that starts at this byte. Replaces [`Self::partition`].
    pub fn offset(mut self, bytes: u64) -> Self {
        (self.selection.partition, self.selection.offset) = (None, Some(bytes));
        self
    }

    /// Takes the volume for this format, such as `"fat32"`, even if its header is destroyed.
    pub fn format(mut self, name: &str) -> Self {
        self.format = Some(name.into());
        self
    }

    /// Sets the code page of FAT short names, which is 437 otherwise.
    pub fn codepage(mut self, number: u16) -> Self {
        self.selection.options.codepage = number;
        self
    }

    /// Keeps the journal here instead of at `IMAGE.undo`.
    pub fn journal(mut self, path: impl Into<PathBuf>) -> Self {
        self.journal = Some(path.into());
        self
    }

    /// Reads and checks the volume's metadata. Nothing is written.
    ///
    /// # Errors
    /// The image cannot be read, is being written, holds no known format, or holds several volumes
    /// of which none was chosen. Damage is not an error.
    pub fn open(&self, image: impl AsRef<Path>) -> Result<Volume> {
        let mut selection = self.selection;
        format::parse_codepage(&selection.options.codepage.to_string()).map_err(Error::refused)?;
        selection.options.format = self.format.as_deref().map(known_format).transpose()?;
        let image = Image::open(image.as_ref(), self.journal.as_deref())?;
        let disk_layout = image.find_volumes(&selection)?;
        let location = disk_layout.only()?;
        let checked = OpenVolume::for_writing(&image, location, &selection.options)?;

        Ok(Volume { checked, table_findings: disk_layout.findings })
    }
}

fn known_format(wanted: &str) -> Result<&'static str> {
    format::names().find(|&name| name == wanted).ok_or_else(|| format::not_a_format(wanted))
}

/// A volume as it was when it was opened. A damaged one reads as a repair would leave it.
pub struct Volume {
    pub(super) checked: OpenVolume,
    table_findings: Vec<crate::model::Finding>,
}

impl Volume {
    /// Opens the only volume of an image file, a block device or a packed image.
    ///
    /// # Errors
    /// As for [`OpenOptions::open`].
    pub fn open(image: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open(image)
    }

    /// The name of its format, such as `"fat32"`.
    pub fn format(&self) -> &str {
        self.checked.analysis.volume.format
    }

    /// Every entry below the root, parents first. What no path leads to is under `/<orphans>`.
    pub fn walk(&self) -> impl Iterator<Item = Entry<'_>> {
        self.checked
            .analysis
            .volume
            .walk(NodeId::ROOT)
            .map(|(node, _)| Entry::new(&self.checked.analysis, node))
    }

    /// The entry at a path, with or without the leading slash. Where a file and a directory have
    /// one name, a trailing slash picks the directory.
    ///
    /// # Errors
    /// [`ErrorKind::NotFound`](crate::ErrorKind::NotFound), if there is none.
    pub fn entry(&self, path: impl AsRef<Path>) -> Result<Entry<'_>> {
        let node = self
            .checked
            .analysis
            .lookup(path.as_ref().as_os_str().as_encoded_bytes(), Kind::File)?;
        Ok(Entry::new(&self.checked.analysis, node))
    }

    /// All that `dufs-fsck` would report, worst first.
    pub fn check(&self) -> Vec<Finding> {
        let unfinished = self.checked.image.unfinished.iter().map(Finding::of_image);
        let mut findings: Vec<_> =
            unfinished.chain(self.findings_of(&self.checked.analysis)).collect();
        findings.extend(self.table_findings.iter().map(Finding::of_image));
        findings.sort_by_key(Finding::severity);
        findings
    }

    /// Every file that is not sound, the worst first.
    pub fn affected(&self) -> Vec<Entry<'_>> {
        Entry::affected(&self.checked.analysis)
    }

    /// Whether any finding is an error.
    pub fn is_damaged(&self) -> bool {
        self.check().iter().any(|finding| finding.severity() == Severity::Error)
    }

    pub(super) fn findings_of<'a>(
        &self,
        analysis: &'a Analysis,
    ) -> impl Iterator<Item = Finding> + use<'a> {
        let start = self.checked.start;
        analysis.findings.iter().map(move |finding| Finding::of_volume(finding, analysis, start))
    }
}

impl std::fmt::Debug for Volume {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = out.debug_struct("Volume");
        fields.field("image", &self.checked.image.path).field("offset", &self.checked.start);
        fields.field("format", &self.format()).finish_non_exhaustive()
    }
}
