//! The formats: a registry, detection, and what each must supply.

mod analysis;
mod blockfat;
mod byte_names;
pub mod detached;
mod dufs;
mod exfat;
mod fat;
pub mod former;
mod inodefs;
mod inodes;
mod shared_findings;
mod treefs;
mod xv6;

pub use analysis::Analysis;
pub use fat::parse_codepage;
pub use inodefs::advice as advice_on_creation;

use crate::device::{Device, Overlay, Shared, Span};
use crate::editor::Writer;
use crate::error::{Error, Hint, Result, Setting};
use crate::model::{NodeId, Structure, Time, Times, Volume};

/// Of two formats that are equally likely, the earlier wins. A sure match ends the search, so the
/// formats of large volumes come first.
const FORMATS: &[Format] = &[
    dufs::FORMAT,
    exfat::FORMAT,
    fat::FORMAT,
    blockfat::FORMAT,
    xv6::FORMAT,
    inodefs::FORMAT,
    treefs::FORMAT,
];

pub struct Format {
    /// What `--format` calls it.
    pub names: &'static [&'static str],
    pub probe: fn(&dyn Device) -> Likelihood,
    /// Decodes and checks. Fails only if no geometry can be found.
    pub open: fn(&Shared, &Options) -> Result<Analysis>,
    /// An empty volume.
    pub create: fn(&CreateOptions) -> Result<Overlay>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likelihood {
    No,
    /// The header is damaged, but other structures leave no reasonable doubt.
    Damaged,
    Sure,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// One of [`names`], instead of detection. The format then tries harder to find its geometry.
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

/// A format's knowledge of one volume.
pub trait Driver: Send + Sync {
    /// The structure that holds the byte at `offset`; `None` for file content and plain bytes.
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure>;

    /// The record, inode or directory entry that describes a node.
    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span>;

    /// Every field of that entry.
    fn entry(&self, analysis: &Analysis, node: NodeId) -> Option<Structure> {
        self.structure_at(analysis, self.entry_span(analysis, node)?.start)
    }

    /// A node's times. `image` and `volume` may be an editor's, and so newer than the driver.
    fn times(&self, _image: &dyn Device, _volume: &Volume, _node: NodeId) -> Times {
        Times::default()
    }

    /// How many names a node has, if the format stores that.
    fn link_count(&self, _image: &dyn Device, _volume: &Volume, _node: NodeId) -> Option<u32> {
        None
    }

    /// The second name that a path may call a node by, such as `PROGRA~1`.
    fn short_name(&self, _analysis: &Analysis, _node: NodeId) -> Option<Vec<u8>> {
        None
    }

    fn writer(&self, analysis: &Analysis) -> Box<dyn Writer>;

    /// Why the volume may not be edited as it is, with the next step.
    fn why_read_only(&self) -> Option<Error> {
        None
    }

    /// Whether the image may be cut after the last unit in use.
    fn can_bake(&self) -> bool {
        false
    }
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FORMATS.iter().flat_map(|format| format.names).copied()
}

fn named(name: &str) -> Result<&'static Format> {
    FORMATS.iter().find(|format| format.names.contains(&name)).ok_or_else(|| not_a_format(name))
}

pub fn not_a_format(name: &str) -> Error {
    let known = names().collect::<Vec<_>>().join(", ");
    Error::refused(format!("there is no format '{name}'; the formats are {known}"))
}

/// The most likely format, if any is likely at all.
pub fn detect(device: &dyn Device) -> Option<(&'static Format, Likelihood)> {
    let mut damaged = None;
    for format in FORMATS {
        match (format.probe)(device) {
            Likelihood::Sure => return Some((format, Likelihood::Sure)),
            Likelihood::Damaged => damaged = damaged.or(Some((format, Likelihood::Damaged))),
            Likelihood::No => {}
        }
    }
    damaged
}

/// The error for bytes that [`detect`] finds nothing in.
pub fn unknown() -> Error {
    let known = names().collect::<Vec<_>>().join(", ");
    Error::unrecognised(format!("unknown format: this is none of {known}"))
        .hint_if("its header is destroyed", Hint::Give(Setting::Format))
        .hint_if("the volume starts further in", Hint::Give(Setting::Offset))
}

/// Decodes and checks the volume that fills `device`.
pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let format = match options.format {
        Some(name) => named(name)?,
        None => detect(device.as_ref()).ok_or_else(unknown)?.0,
    };
    (format.open)(device, options)
}

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    (named(request.format)?.create)(request)
}
