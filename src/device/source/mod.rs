//! Opening an image as it comes: a file, a block device, a pipe, a packed file or a container.

pub mod container;
pub mod mapfile;
mod packed;
mod spool;
pub mod wear_levelling;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{FileDevice, Shared};
use crate::error::{Error, Result};
use crate::sys::disk::{FileKind, kind_of};
use crate::sys::file::{open_to_read, standard_input};
use crate::text;
use container::split;
use packed::Codec;

/// How often an image may be packed over again. An archive can be made to contain itself.
const MAX_LAYERS: usize = 4;

/// Where the bytes come from, which decides whether they can be written back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    File,
    BlockDevice,
    /// With the name of the outermost packing.
    Packed(&'static str),
    /// With the name of its format. It is read in place, through its block map.
    Container(&'static str),
    Stream,
}

/// An image, open for reading.
pub struct InputFile {
    pub path: PathBuf,
    pub device: Shared,
    pub medium: Medium,
}

impl InputFile {
    /// Opens `path`, or standard input for `-`. Whatever cannot seek goes to a temporary file.
    pub fn open(path: &Path) -> Result<Self> {
        let (file, mut medium) = open_seekable(path)?;
        let has_neighbours = medium == Medium::File;
        let device = FileDevice::watched(file, path);
        let mut device: Shared = Arc::new(device.map_err(|cause| Error::io("read", path, &cause))?);
        if has_neighbours && let Some(whole) = split::open(path)? {
            (device, medium) = (whole, Medium::Container(split::NAME));
        }
        let mut layers = 0;
        while let Some(codec) = Codec::of(device.as_ref()) {
            if layers == MAX_LAYERS {
                return Err(Error::refused(format!(
                    "{} is compressed more than {MAX_LAYERS} times; unpack it first",
                    text::host_path(path)
                )));
            }
            if layers == 0 {
                medium = Medium::Packed(codec.name);
            }
            device = codec.unpack(device, path)?;
            layers += 1;
        }
        if let Some((disk, name)) = container::open(&device, path, has_neighbours)? {
            (device, medium) = (disk, Medium::Container(name));
        }
        // As one more packing, it is never written in place, and all offsets count in the volume.
        if let Some(volume) = wear_levelling::unwrap(&device, path)? {
            (device, medium) = (volume, Medium::Packed(wear_levelling::NAME));
        }
        Ok(Self { path: path.to_owned(), device, medium })
    }
}

fn open_seekable(path: &Path) -> Result<(File, Medium)> {
    let cannot_open = |cause| Error::io("open", path, &cause);
    let is_stdin = path == Path::new("-");
    let file = if is_stdin { standard_input() } else { open_to_read(path) };
    let mut file = file.map_err(cannot_open)?;
    let kind = kind_of(&file, path).map_err(cannot_open)?;
    if kind == FileKind::Directory {
        return Err(cannot_open(io::ErrorKind::IsADirectory.into()));
    }
    if file.is_terminal() {
        return Err(Error::refused("the input is a terminal; name an image, or pipe one in"));
    }
    match (is_stdin, kind) {
        (true, FileKind::Disk) => Ok((file, Medium::Stream)),
        (false, FileKind::Disk) => Ok((file, Medium::BlockDevice)),
        (false, FileKind::Regular) => Ok((file, Medium::File)),
        _ => {
            let mut spool = spool::Spool::new(path)?;
            spool.append(&mut file, |cause| Error::io("read", path, &cause))?;
            Ok((spool.finish()?, Medium::Stream))
        }
    }
}
