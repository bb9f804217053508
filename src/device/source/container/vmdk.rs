//! VMDK's descriptor: a text that lists a disk's extents, and names its parent. It is a file of its
//! own, or lies inside the only extent.

use std::sync::Arc;

use super::disk::{Backing, Place, VirtualDisk};
use super::file::ContainerFile;
use super::runs::Runs;
use super::vmdk_sparse::{self, SECTOR};
use super::{QEMU_IMG, open_backing};
use crate::device::{Shared, Span};
use crate::error::Result;
use crate::text;

const MAX_DESCRIPTOR: u64 = 1 << 20;

struct Descriptor(String);

impl Descriptor {
    fn of(file: &ContainerFile) -> Self {
        let is_sparse = file.device.bytes(Span::new(0, 4)) == vmdk_sparse::MARK;
        let whole = Span::new(0, file.device.len());
        let span = if is_sparse { vmdk_sparse::descriptor_span(file) } else { whole };
        let bytes = file.device.bytes(Span::new(span.start, span.len.min(MAX_DESCRIPTOR)));
        let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        Self(String::from_utf8_lossy(text).into())
    }

    fn value(&self, key: &str) -> Option<&str> {
        let mut pairs = self.0.lines().filter_map(|line| line.split_once('='));
        pairs.find(|(name, _)| name.trim() == key).map(|(_, value)| value.trim().trim_matches('"'))
    }

    /// The number that changes whenever the disk is written.
    fn content_id(&self, key: &str) -> Option<u32> {
        u32::from_str_radix(self.value(key)?, 16).ok()
    }

    fn refuse_encrypted(&self, file: &ContainerFile) -> Result<()> {
        let advice = "remove the encryption in VMware, and open it again";
        let refusal = |_| Err(file.declined("an encrypted VMDK image", advice));
        self.value("encryption.keySafe").map_or(Ok(()), refusal)
    }

    fn open_parent(&self, file: &ContainerFile, depth: usize) -> Result<Backing> {
        let Some(name) = self.value("parentFileNameHint").filter(|name| !name.is_empty()) else {
            return Ok(Backing::default());
        };
        let parent = file.beside(name.as_bytes(), "parent disk")?;
        if Self::of(&parent).content_id("CID") != self.content_id("parentCID") {
            return Err(file.wrong_parent(&parent));
        }
        Ok(Backing::of(Some(open_backing(parent, depth)?)))
    }
}

pub fn open_sparse(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let descriptor = Descriptor::of(file);
    descriptor.refuse_encrypted(file)?;
    // The extents of `disk.vmdk` are `disk-s001.vmdk` and so on, and have no descriptor.
    let stem = file.path.file_stem().unwrap_or_default().to_string_lossy();
    if let Some((disk, number)) = stem.rsplit_once("-s")
        && number.parse::<u32>().is_ok()
        && descriptor.0.is_empty()
    {
        let advice = format!("open {}.vmdk, which lists them all", text::escape(disk.as_bytes()));
        return Err(file.declined("only one extent of a VMDK image", &advice));
    }
    vmdk_sparse::open(file, descriptor.open_parent(file, depth)?)
}

/// An extent's line is `ACCESS SECTORS TYPE "FILE" OFFSET`.
pub fn open_text(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let descriptor = Descriptor::of(file);
    descriptor.refuse_encrypted(file)?;
    let parent = descriptor.open_parent(file, depth)?;
    let (mut runs, mut files) = (Runs::default(), vec![file.clone()]);
    let bytes = |sectors: &str| {
        let bytes = sectors.parse::<u64>().ok().and_then(|sectors| sectors.checked_mul(SECTOR));
        bytes.ok_or_else(|| file.damaged("VMDK", "the size or offset of an extent is no number"))
    };
    for line in descriptor.0.lines() {
        let mut parts = line.split('"');
        let words: Vec<&str> = parts.next().unwrap_or_default().split_whitespace().collect();
        let ["RW" | "RDONLY" | "NOACCESS", sectors, kind] = words[..] else { continue };
        let name = parts.next().unwrap_or_default().as_bytes();
        let offset = parts.next().and_then(|rest| rest.split_whitespace().next()).unwrap_or("0");
        let (extent, offset) = match kind {
            "ZERO" => {
                runs.push(bytes(sectors)?, Place::Zeros);
                continue;
            }
            "FLAT" | "VMFS" => (file.beside(name, "extent")?, bytes(offset)?),
            "SPARSE" => {
                let extent = file.beside(name, "extent")?;
                let disk =
                    vmdk_sparse::open(&extent, Backing { start: runs.end(), ..parent.clone() })?;
                (ContainerFile::new(disk, &extent.path, false), 0)
            }
            _ => {
                let what = format!(
                    "a VMDK image with an extent of type {}",
                    text::escape(kind.as_bytes())
                );
                return Err(file.declined(&what, QEMU_IMG));
            }
        };
        runs.push(bytes(sectors)?, Place::Stored(extent.clone(), offset));
        files.push(extent);
    }
    if runs.end() == 0 {
        return Err(file.damaged("VMDK", "it lists no extent"));
    }
    VirtualDisk::open(runs.end(), runs, files)
}
