//! The formats: a registry, detection, and what each must supply.

mod analysis;
mod blockfat;
mod byte_names;
mod data_area;
pub mod detached;
pub mod disk;
mod dufs;
mod exfat;
mod fat;
pub mod former;
mod inodefs;
mod inodes;
mod interface;
mod options;
mod overhang;
mod scrambler;
mod shared_findings;
pub mod sift;
mod treefs;
mod xv6;

pub use analysis::{Analysis, Driver};
pub use fat::parse_codepage;
pub use inodefs::advice as advice_on_creation;
pub use interface::{Format, Likelihood};
pub use options::{CreateOptions, Options};
pub use scrambler::Scrambler;

use crate::device::{Device, Overlay, Shared};
use crate::error::{Error, Hint, Result, Setting};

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

pub fn names() -> impl Iterator<Item = &'static str> {
    FORMATS.iter().flat_map(|format| format.names).copied()
}

fn named(name: &str) -> Result<&'static Format> {
    FORMATS.iter().find(|format| format.names.contains(&name)).ok_or_else(|| not_a_format(name))
}

pub fn not_a_format(name: &str) -> Error {
    match name {
        "fat" | "vfat" | "msdos" => Error::refused(
            "FAT has three formats: use fat12 (floppy disks), fat16 (up to 2 GiB) or fat32",
        ),
        "dffs" => Error::refused("DFFS is FAT with no fragmented files: use fat12, fat16 or fat32")
            .hint_if("you create, edit or check it", Hint::UseDffs),
        _ => {
            let known = names().collect::<Vec<_>>().join(", ");
            Error::refused(format!("there is no format '{name}'; the formats are {known}"))
        }
    }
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

/// Whether the volume may be of a format with a log. This costs much less than opening it.
pub fn may_have_log(device: &dyn Device) -> bool {
    (xv6::FORMAT.probe)(device) != Likelihood::No
}

/// Whether a new volume of this format takes a serial number and a count of hidden sectors.
pub fn has_boot_sector(name: &str) -> bool {
    [fat::FORMAT.names, exfat::FORMAT.names].iter().any(|names| names.contains(&name))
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
    let analysis = read(device, options);
    device.require_present().and(analysis)
}

fn read(device: &Shared, options: &Options) -> Result<Analysis> {
    let format = match options.format {
        Some(name) => named(name)?,
        None => detect(device.as_ref()).ok_or_else(unknown)?.0,
    };
    // These two look at every file.
    let may_count = options.may_count && !options.dffs && !options.deleted;
    let analysis = (format.open)(device, &Options { may_count, ..*options })?;
    // Damage that shows late, such as a bad sector, may touch files that were only counted.
    let touches_files = analysis.errors().next().is_some()
        || analysis.volume.geometry_guess.is_some()
        || !analysis.volume.damage.is_empty();
    if analysis.is_whole() || !touches_files {
        return Ok(analysis);
    }
    (format.open)(device, &Options { may_count: false, ..*options })
}

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    match named(request.format)?.create {
        Some(create) => create(request),
        None => {
            Err(Error::refused(format!("{} volumes can be read, but not created", request.format))
                .hint(Hint::Change(Setting::Format)))
        }
    }
}
