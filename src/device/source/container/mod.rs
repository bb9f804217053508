//! Containers: files that hold a disk behind a block map. They are read in place, and never written.
//!
//! Each format parses its header and supplies a [`BlockMap`](disk::BlockMap). `disk` makes a device
//! of that, and `file` decides which other files a container may lead to.

mod android;
mod chunk;
mod disk;
mod ewf;
mod file;
mod qcow2;
mod runs;
pub mod split;
mod vdi;
mod vhd;
mod vhdx;
mod vmdk;
mod vmdk_sparse;

use std::path::Path;
use std::sync::Arc;

use crate::device::{Shared, Span};
use crate::error::Result;
use file::ContainerFile;

/// How many backing files may lie below an image. A file can be made to name itself.
const MAX_DEPTH: usize = 64;

struct ContainerFormat {
    name: &'static str,
    /// An offset in the first KiB, and the bytes there.
    mark: (usize, &'static [u8]),
    /// The second argument counts the images that lie above this one.
    open: fn(&Arc<ContainerFile>, usize) -> Result<Shared>,
}

const FORMATS: &[ContainerFormat] = &[
    ContainerFormat { name: "qcow2", mark: (0, b"QFI\xfb"), open: qcow2::open },
    ContainerFormat { name: "VHD", mark: (0, vhd::FOOTER_MARK), open: vhd::open },
    ContainerFormat { name: "VHDX", mark: (0, b"vhdxfile"), open: vhdx::open },
    ContainerFormat { name: "VMDK", mark: (0, vmdk_sparse::MARK), open: vmdk::open_sparse },
    ContainerFormat { name: "VMDK", mark: (0, b"# Disk DescriptorFile"), open: vmdk::open_text },
    ContainerFormat { name: "VDI", mark: (64, b"\x7f\x10\xda\xbe"), open: vdi::open },
    ContainerFormat { name: "E01", mark: (0, ewf::MARK), open: ewf::open },
    ContainerFormat { name: "Android sparse", mark: (0, b"\x3a\xff\x26\xed"), open: android::open },
    // Its first sector is destroyed, and has a copy at the end.
    ContainerFormat { name: "VHD", mark: (512, b"cxsparse\xff\xff\xff\xff"), open: vhd::open },
];

const QEMU_IMG: &str =
    "make a raw image with `qemu-img convert -O raw FILE disk.img` and open that";
const EWFEXPORT: &str = "make a raw image with `ewfexport -f raw FILE` and open that";

/// Containers that we only recognise: the first bytes, what they mark, and the advice.
const DECLINED: &[(&[u8], &str, &str)] = &[
    (b"QED\0", "a QED virtual disk", QEMU_IMG),
    (b"COWD", "a VMDK virtual disk of ESX", QEMU_IMG),
    (b"WithoutFreeSpace", "a Parallels virtual disk", QEMU_IMG),
    (b"WithouFreSpacExt", "a Parallels virtual disk", QEMU_IMG),
    (b"Bochs Virtual HD Image", "a Bochs virtual disk", QEMU_IMG),
    (b"EVF2\r\n\x81\0", "an Ex01 evidence file", EWFEXPORT),
    (b"LVF\t\r\n\xff\0", "an L01 file, which holds files and no disk", "use `ewfexport -f files`"),
    (b"AFF10\r\n\0", "an AFF evidence file", "make a raw image with `affconvert -r FILE`"),
    (
        b"encrcdsa",
        "an encrypted Apple disk image",
        "convert it with `hdiutil convert -format UDTO`",
    ),
];

/// The disk that `device` holds and the name of its format, if it is a container.
/// `path` names it in messages. Other files are looked for beside it if `has_neighbours`.
pub fn open(
    device: &Shared,
    path: &Path,
    has_neighbours: bool,
) -> Result<Option<(Shared, &'static str)>> {
    open_at_depth(&ContainerFile::new(device.clone(), path, has_neighbours), 0)
}

fn open_at_depth(
    file: &Arc<ContainerFile>,
    depth: usize,
) -> Result<Option<(Shared, &'static str)>> {
    let head = file.device.bytes(Span::new(0, 1024));
    if let Some((_, what, advice)) = DECLINED.iter().find(|(mark, ..)| head.starts_with(mark)) {
        return Err(file.declined(what, advice));
    }
    let has_mark = |format: &&ContainerFormat| head[format.mark.0..].starts_with(format.mark.1);
    let Some(format) = FORMATS.iter().find(has_mark) else { return Ok(None) };
    if depth > MAX_DEPTH {
        let what = format!("in a chain of backing files that loops, or has over {MAX_DEPTH} files");
        return Err(file.declined(&what, "check it with `qemu-img info --backing-chain FILE`"));
    }
    Ok(Some(((format.open)(file, depth)?, format.name)))
}

/// The disk that a backing file holds, for an image at `depth`.
fn open_backing(file: Arc<ContainerFile>, depth: usize) -> Result<Arc<ContainerFile>> {
    Ok(match open_at_depth(&file, depth + 1)? {
        Some((disk, _)) => ContainerFile::new(disk, &file.path, false),
        None => file,
    })
}

/// The little-endian number in `len` bytes at `at`. Bytes past the end count as zeros.
fn little(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes.iter().skip(at).take(len).rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The big-endian number in `len` bytes at `at`, which `bytes` must have.
fn big(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes[at..at + len].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// UTF-16 text, up to its first zero.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).take_while(|&unit| unit != 0);
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}
