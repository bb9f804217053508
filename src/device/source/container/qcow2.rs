//! QEMU's qcow2, versions 2 and 3, after docs/interop/qcow2 of QEMU. All numbers are big-endian.
//!
//! An L1 table leads to L2 tables, whose entries lead to clusters. Reading needs no refcounts, so
//! it does not matter whether the image was closed cleanly. Of snapshots, the present state is read.

use std::sync::Arc;

use super::chunk::Encoding;
use super::disk::{Backing, Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::{QEMU_IMG, big, open_backing};
use crate::device::{Shared, Span};
use crate::error::Result;

/// Bits of the incompatible features. The two below them say "dirty" and "corrupt".
const EXTERNAL_DATA: u64 = 1 << 2;
const COMPRESSION_TYPE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

/// Types of header extensions.
const BACKING_FORMAT: u64 = 0xE279_2ACA;
const DATA_FILE: u64 = 0x4441_5441;

/// Bits of a table entry.
const OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ALL_ZEROS: u64 = 1;

const SUBCLUSTERS: u64 = 32;

struct Qcow2 {
    file: Arc<ContainerFile>,
    /// The file that holds the clusters, if that is another.
    data_file: Option<Arc<ContainerFile>>,
    backing: Backing,
    cluster: u64,
    l1_table: u64,
    /// In words of 8 bytes. An extended entry has a second, with the state of each subcluster.
    l2_entry_words: u64,
    encoding: Encoding,
}

pub fn open(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let damaged = |fault| file.damaged("qcow2", fault);
    let header = file.device.bytes(Span::new(0, 112));
    let (features, header_len) = match big(&header, 4, 4) {
        2 => (0, 72),
        3 => (big(&header, 72, 8), big(&header, 100, 4)),
        version => {
            let what = format!("a qcow image of version {version}, and not qcow2");
            return Err(file.declined(&what, QEMU_IMG));
        }
    };
    if big(&header, 32, 4) != 0 {
        let advice =
            "decrypt it to a raw image with `qemu-img convert --object secret,...` and open that";
        return Err(file.declined("an encrypted qcow2 image", advice));
    }
    let compression = if features & COMPRESSION_TYPE == 0 { 0 } else { header[104] };
    if features >= EXTENDED_L2 << 1 || compression > 1 {
        return Err(file.declined("a qcow2 image with a feature that is not supported", QEMU_IMG));
    }
    let l2_entry_words = if features & EXTENDED_L2 == 0 { 1 } else { 2 };
    let cluster_bits = big(&header, 20, 4);
    if !(9..=21).contains(&cluster_bits) {
        return Err(damaged("its cluster size is impossible"));
    }
    let (cluster, len, l1_table) = (1 << cluster_bits, big(&header, 24, 8), big(&header, 40, 8));
    let l1_entries = len.div_ceil(cluster * (cluster / 8 / l2_entry_words));
    if big(&header, 36, 4) < l1_entries
        || len > 0 && (l1_table == 0 || !l1_table.is_multiple_of(cluster))
    {
        return Err(damaged("its L1 table is too short or misplaced"));
    }

    let extensions = file.device.bytes(Span::between(header_len, cluster));
    let mut data_file = None;
    if features & EXTERNAL_DATA != 0 {
        let name =
            extension(&extensions, DATA_FILE).ok_or_else(|| damaged("it names no data file"))?;
        data_file = Some(file.beside(name, "data file")?);
    }
    let mut backing = None;
    let name = Span::new(big(&header, 8, 8), big(&header, 16, 4));
    if name.start != 0 && name.len != 0 {
        let name = (name.len < 1024).then(|| file.exact(name)).flatten();
        let name = name.ok_or_else(|| damaged("the name of its backing file is lost"))?;
        let below = file.beside(&name, "backing file")?;
        // A raw disk may itself start like a container.
        let is_raw = extension(&extensions, BACKING_FORMAT) == Some(b"raw");
        backing = Some(if is_raw { below } else { open_backing(below, depth)? });
    }
    let files = [Some(file.clone()), data_file.clone(), backing.clone()].into_iter().flatten();
    let encoding = if compression == 0 { Encoding::Deflate } else { Encoding::Zstd };
    let (file, backing) = (file.clone(), Backing::of(backing));
    let map = Qcow2 { file, data_file, backing, cluster, l1_table, l2_entry_words, encoding };
    VirtualDisk::open(len, map, files)
}

/// Each extension is a type, a length, and data that is padded to 8 bytes.
fn extension(mut extensions: &[u8], wanted: u64) -> Option<&[u8]> {
    loop {
        let (head, rest) = extensions.split_at_checked(8)?;
        let data = rest.get(..big(head, 4, 4) as usize)?;
        match big(head, 0, 4) {
            0 => return None,
            kind if kind == wanted => return Some(data),
            _ => extensions = rest.get(data.len().next_multiple_of(8)..)?,
        }
    }
}

impl Qcow2 {
    fn word(&self, table: u64, index: u64) -> Result<u64, Place> {
        self.file.entry(table, index).map(u64::from_be_bytes)
    }

    fn locate_cluster(&self, at: u64, l2_table: u64, index: u64) -> Result<Block, Place> {
        let cluster = block_around(at, self.cluster);
        let entry = self.word(l2_table, index * self.l2_entry_words)?;
        if entry & COMPRESSED != 0 {
            return Ok((cluster, self.compressed(entry)));
        }
        let offset = entry & OFFSET;
        // Only in a file of its own can data lie at offset 0.
        let has_place = offset != 0 || entry & COPIED != 0 && self.data_file.is_some();
        let (span, is_zeros, is_allocated) = if self.l2_entry_words == 1 {
            (cluster, entry & ALL_ZEROS != 0, has_place)
        } else {
            let states = self.word(l2_table, index * 2 + 1)?;
            let size = self.cluster / SUBCLUSTERS;
            let own = states >> (at % self.cluster / size);
            let is_uniform = [0, u64::from(u32::MAX), u64::MAX << SUBCLUSTERS].contains(&states);
            let span = if is_uniform { cluster } else { block_around(at, size) };
            (span, own >> SUBCLUSTERS & 1 != 0, own & 1 != 0)
        };
        if is_zeros {
            return Ok((span, Place::Zeros));
        }
        if !is_allocated {
            return Ok(self.backing.locate(at, span));
        }
        if !has_place || !offset.is_multiple_of(self.cluster) {
            return Err(self.file.bad_entry());
        }
        let file = self.data_file.as_ref().unwrap_or(&self.file).clone();
        Ok((span, Place::Stored(file, offset + (span.start - cluster.start))))
    }

    /// The entry has a byte offset, and above it the number of further sectors that the data touches.
    fn compressed(&self, entry: u64) -> Place {
        let offset_bits = 62 - (self.cluster.ilog2() - 8);
        let start = entry & ((1 << offset_bits) - 1);
        let sectors = ((entry & (COMPRESSED - 1)) >> offset_bits) + 1;
        let stored = Span::new(start, sectors * 512 - start % 512);
        Place::Chunk {
            file: self.file.clone(),
            stored,
            encoding: self.encoding,
            size: self.cluster,
        }
    }
}

impl BlockMap for Qcow2 {
    fn locate(&self, at: u64) -> Block {
        let per_table = self.cluster / 8 / self.l2_entry_words;
        let reach = block_around(at, per_table * self.cluster);
        match self.word(self.l1_table, at / reach.len).map(|entry| entry & OFFSET) {
            Err(lost) => (reach, lost),
            Ok(0) => self.backing.locate(at, reach),
            Ok(table) if !table.is_multiple_of(self.cluster) => (reach, self.file.bad_entry()),
            Ok(table) if table >= self.file.device.len() => (reach, self.file.cut_short()),
            Ok(table) => self
                .locate_cluster(at, table, at / self.cluster % per_table)
                .unwrap_or_else(|lost| (block_around(at, self.cluster), lost)),
        }
    }
}
