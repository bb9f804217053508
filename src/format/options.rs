//! What the user asks for when a volume is opened or created.

use super::overhang::Overhang;
use crate::error::{Error, Hint, Result, Setting};
use crate::model::Time;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// One of [`names`](super::names), instead of detection. The format then tries harder to find
    /// its geometry.
    pub format: Option<&'static str>,
    pub codepage: u16,
    /// Demand that every chain is one run, and allow headroom.
    pub dffs: bool,
    /// Add deleted entries to the tree.
    pub deleted: bool,
    /// Also read what only a repair reads, such as free clusters that should hold zeros.
    pub thorough: bool,
    /// The volume ends where a regular file ends, so that it can be lengthened.
    pub can_grow: bool,
    /// The device goes on past the end of the volume's partition.
    pub overhang: Option<Overhang>,
    /// Only findings and statistics are wanted. If the volume has no errors, its sound files may
    /// be [counted](crate::model::Volume::counted) instead of getting nodes.
    pub may_count: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            format: None,
            codepage: 437,
            dffs: false,
            deleted: false,
            thorough: false,
            can_grow: true,
            overhang: None,
            may_count: false,
        }
    }
}

/// What `dufs-edit create` is asked for.
pub struct CreateOptions<'a> {
    pub format: &'static str,
    /// The length of the image.
    pub size: u64,
    pub unit_size: Option<u32>,
    pub label: Option<&'a str>,
    /// A variant of the format, for those that have several.
    pub dialect: Option<&'a str>,
    pub codepage: u16,
    /// The volume's serial number; otherwise it is made from the time.
    pub serial: Option<u32>,
    /// How many sectors of the disk will lie before the volume.
    pub hidden_sectors: Option<u32>,
    /// How many files and directories are about to be put in.
    pub expected_nodes: u64,
    pub now: Time,
}

impl CreateOptions<'_> {
    /// For a format that has nowhere to keep a label.
    pub fn refuse_label(&self) -> Result<()> {
        let refusal = || {
            Error::refused(format!("{} has no label", self.format)).hint(Hint::Omit(Setting::Label))
        };
        self.label.map_or(Ok(()), |_| Err(refusal()))
    }

    /// For a format that has no PC boot sector.
    pub fn refuse_boot_fields(&self) -> Result<()> {
        let setting = match (self.serial, self.hidden_sectors) {
            (Some(_), _) => Setting::Serial,
            (_, Some(_)) => Setting::HiddenSectors,
            (None, None) => return Ok(()),
        };
        Err(Error::refused(format!("{} has no {setting}", self.format)).hint(Hint::Omit(setting)))
    }

    /// For a format whose blocks have one size.
    pub fn require_unit_size(&self, fixed: u32) -> Result<()> {
        match self.unit_size {
            Some(size) if size != fixed => Err(Error::refused(format!(
                "the blocks of this {} volume can only be {fixed} bytes",
                self.format
            ))
            .hint(Hint::Omit(Setting::ClusterSize))),
            _ => Ok(()),
        }
    }

    /// The dialect that was asked for, or else the first of `known`.
    pub fn dialect_among(&self, known: &[&'static str]) -> Result<Option<&'static str>> {
        let Some(wanted) = self.dialect else { return Ok(known.first().copied()) };
        if let Some(&name) = known.iter().find(|&&name| name == wanted) {
            return Ok(Some(name));
        }
        let unknown = format!("{} has no dialect '{wanted}'", self.format);
        if known.is_empty() {
            return Err(Error::refused(unknown).hint(Hint::Omit(Setting::Dialect)));
        }
        Err(Error::refused(format!("{unknown}; choose from {}", known.join(", "))))
    }
}
