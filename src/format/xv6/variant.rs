//! The changes that courses make to xv6. We read some of them, and repair nothing if we find another.
//!
//! Given the inode table, this decides how many of the 13 addresses are direct. Each file that is
//! large enough says where its indirect block is. A file of 20 blocks whose address 12 leads to a
//! list of 8 has the stock 12. One whose address 11 leads to a list, and whose address 12 is 0, has
//! the 11 of the large-files lab. The most files decide.

use foldhash::{HashMap, HashSet};

use super::geometry::{Dialect, FIRST_BLOCK, Geometry};
use super::lab_inodes::{self, LabInodes};
use super::layout::{INODE, LARGE_FILES_MARK, inode, magic, superblock};
use crate::check::UnitSet;
use crate::device::{Device, Span, all_zero};
use crate::format::inodes::{ADDRESSES, Dirent, LayoutMark, Params};
use crate::model::Kind;
use crate::recover::destroyed::SECTOR;

pub const STOCK_DIRECT: usize = 12;
pub const LARGE_FILES_DIRECT: usize = 11;
/// The sizes that a lab may give an inode. mkfs demands that they divide a block.
const OTHER_INODE_SIZES: [u32; 3] = [32, 128, 256];

pub struct Variant {
    pub direct: usize,
    pub has_links: bool,
    /// A rule that the volume seems to follow, and that we do not know.
    pub unknown_rule: Option<String>,
    /// The inodes whose content we may read wrongly, in order.
    pub lab_inodes: Vec<u32>,
}

/// The stock `params` for inodes with `direct` direct addresses.
pub fn with_direct(params: Params, direct: usize) -> Params {
    if direct == STOCK_DIRECT {
        return params;
    }
    Params { direct, levels: 2, layout_mark: Some(mark_of(&params)), ..params }
}

/// It lies in the second half of the superblock's first sector, which no kernel reads.
fn mark_of(params: &Params) -> LayoutMark {
    LayoutMark { at: params.block_size() + SECTOR / 2, bytes: LARGE_FILES_MARK }
}

pub struct StatedInode {
    pub number: u32,
    pub code: u64,
    pub size: u64,
    pub links: u64,
    pub addresses: [u32; ADDRESSES],
}

/// The inodes and the bitmap as they are, before any check.
pub struct InodeSurvey<'a> {
    device: &'a dyn Device,
    pub params: &'a Params,
    pub inodes: Vec<StatedInode>,
    pub marked: UnitSet,
    /// Every address that an inode holds itself, and how many times.
    pub in_inodes: HashMap<u32, u32>,
}

/// What is new about a superblock whose words agree with each other and with the volume, but are
/// not the stock ones. Also returns `geometry` with the log where that superblock has it.
pub fn changed_superblock(device: &dyn Device, geometry: Geometry) -> Option<(String, Geometry)> {
    let dialect = geometry.dialect;
    for magic_len in [0, magic::SIZE as u64] {
        let span = Span::new(dialect.offset(1) + magic_len, superblock::SIZE as u64);
        let words = device.bytes(span);
        let [log_start, log_blocks, inode_start, bitmap_start] = [
            superblock::LOG_START,
            superblock::LOG_BLOCKS,
            superblock::INODE_START,
            superblock::BITMAP_START,
        ]
        .map(|field| field.get32(&words));
        let Some(gap) = inode_start.checked_sub(log_start.saturating_add(log_blocks)) else {
            continue;
        };
        if (inode_start, bitmap_start) != (geometry.inode_start(), geometry.bitmap_start)
            || !dialect.has_log_first()
            || log_start < FIRST_BLOCK
            || log_blocks < 2
            // A gap may be one wrong word, unless a log without it would be too long for its header.
            || gap > 0 && geometry.log_blocks <= dialect.longest_log()
        {
            continue;
        }
        let before_log = log_start - FIRST_BLOCK;
        let rule = if before_log + gap > 0 {
            format!("the superblock reserves {} blocks beside the log", before_log + gap)
        } else if span != dialect.words() {
            let has = if dialect == Dialect::Riscv { "no" } else { "a" };
            format!("the volume has {}-byte blocks and {has} magic number", dialect.block_size())
        } else {
            continue;
        };
        return Some((rule, Geometry { before_log, ..geometry }));
    }
    None
}

pub fn detect(device: &dyn Device, geometry: &Geometry) -> Variant {
    let stock = &geometry.params();
    let inodes = read_inodes(device, stock);
    let mut in_inodes = HashMap::default();
    for address in inodes.iter().flat_map(|inode| inode.addresses) {
        *in_inodes.entry(address).or_default() += 1;
    }
    let marked = stock.block_bitmap.read(device);
    let survey = InodeSurvey { device, params: stock, inodes, marked, in_inodes };
    let inodes = &survey.inodes;
    let mut votes = [0; ADDRESSES];
    for direct in inodes.iter().filter_map(|inode| survey.direct_count_of(inode)) {
        votes[direct] += 1;
    }
    // Of equals the last wins, which is the nearest to the stock layout.
    let mut direct = (1..ADDRESSES).max_by_key(|&direct| votes[direct]).unwrap_or(STOCK_DIRECT);
    let mark = mark_of(stock);
    if votes[direct] == 0 && device.bytes(Span::new(mark.at, mark.bytes.len() as u64)) == mark.bytes
    {
        direct = LARGE_FILES_DIRECT;
    }
    let (mut unknown_rule, mut lab_inodes) = (None, Vec::new());
    if let Some(rule) = other_inode_size(device, geometry).or_else(|| longer_names(device, stock)) {
        (unknown_rule, lab_inodes) = (Some(rule), inodes.iter().map(|it| it.number).collect());
    } else if direct < LARGE_FILES_DIRECT {
        unknown_rule = Some(format!("the inodes seem to have {direct} direct addresses"));
    } else if let Some(LabInodes { rule, numbers }) = lab_inodes::find(&survey, direct) {
        (unknown_rule, lab_inodes) = (Some(rule), numbers);
    }
    let has_links =
        unknown_rule.is_none() && inodes.iter().any(|inode| stock.is_link(inode.code, inode.size));
    Variant { direct, has_links, unknown_rule, lab_inodes }
}

/// A lab that adds a field to the inode moves the root's inode, and makes the table longer.
fn other_inode_size(device: &dyn Device, geometry: &Geometry) -> Option<String> {
    let dialect = geometry.dialect;
    let stated = Geometry::stated(dialect, &device.bytes(dialect.words()));
    let table = stated.inode_table().start;
    let size = OTHER_INODE_SIZES.into_iter().find(|&size| {
        let table_blocks = stated.inodes / (dialect.block_size() / size) + 1;
        let after_table = stated.data_start.saturating_sub(dialect.bitmap_blocks(stated.size));
        let bytes = device.bytes(Span::new(table, u64::from(size) + inode::SIZE as u64));
        let (unused, root) = bytes.split_at(size as usize);
        after_table.checked_sub(stated.inode_start()) == Some(table_blocks)
            && all_zero(unused)
            && INODE.codes.contains(&(Kind::Dir, inode::KIND.get(root)))
    })?;
    Some(format!("the inodes have {size} bytes instead of {}", inode::SIZE))
}

/// A lab that allows longer names moves the `..` of the root to 32 or 64 bytes after its `.`.
fn longer_names(device: &dyn Device, params: &Params) -> Option<String> {
    let block = inode::ADDRESS_0.get32(&device.bytes(params.inode_span(params.root())));
    let block = params.units.range.contains(block).then_some(block)?;
    let slots = Dirent::read_all(device, params.block_span(block));
    let step = 1 + slots[1..].iter().position(|slot| !slot.is_blank())?;
    let is_dot = |slot: &Dirent, name: &[u8]| slot.name() == name && slot.number() == params.root();
    let has_longer =
        [2, 4].contains(&step) && is_dot(&slots[0], b".") && is_dot(&slots[step], b"..");
    has_longer.then(|| format!("the directory entries have {} bytes instead of 16", 16 * step))
}

fn read_inodes(device: &dyn Device, params: &Params) -> Vec<StatedInode> {
    let [start, end] = [params.root(), params.numbers.end()].map(|n| params.inode_span(n).start);
    let decode = |(number, bytes): (u32, &[u8])| StatedInode {
        number,
        code: inode::KIND.get(bytes),
        size: inode::LENGTH.get(bytes),
        links: inode::LINKS.get(bytes),
        addresses: std::array::from_fn(|slot| params.address(slot).get32(bytes)),
    };
    let bytes = device.bytes(Span::between(start, end));
    let all = (params.root()..).zip(bytes.chunks(inode::SIZE)).map(decode);
    all.filter(|inode| inode.code != 0).collect()
}

impl InodeSurvey<'_> {
    pub fn words_in(&self, block: u32) -> Vec<u32> {
        let bytes = self.device.bytes(self.params.block_span(block));
        bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect()
    }

    /// How many addresses `block` lists, if some sector of it is a list of blocks that are in use
    /// and that no inode has itself. One address in eight may be damaged.
    fn list_length(&self, block: u32) -> Option<usize> {
        let range = self.params.units.range;
        if !range.contains(block) {
            return None;
        }
        let has_bitmap = self.marked.contains(block);
        let (mut seen, mut is_list) = (HashSet::default(), false);
        for sector in self.words_in(block).chunks(SECTOR as usize / 4) {
            let listed: Vec<u32> = sector.iter().copied().filter(|&word| word != 0).collect();
            let is_sound = |&&address: &&u32| {
                range.contains(address)
                    && !self.in_inodes.contains_key(&address)
                    && (self.marked.contains(address) || !has_bitmap)
                    && seen.insert(address)
            };
            let sound = listed.iter().filter(is_sound).count();
            is_list |= sound > 0 && listed.len() - sound <= listed.len().div_ceil(8);
        }
        is_list.then_some(seen.len())
    }

    /// How many direct addresses this inode shows. Small files show nothing, and are not read.
    fn direct_count_of(&self, inode: &StatedInode) -> Option<usize> {
        let blocks = self.params.blocks_for(Kind::File, inode.size);
        let last = inode.addresses.iter().rposition(|&address| address != 0)?;
        if inode.links > lab_inodes::MAX_LINKS || last < LARGE_FILES_DIRECT && blocks <= last + 1 {
            return None;
        }
        let per_block = self.params.addresses_per_block();
        let length = |slot: usize| self.list_length(inode.addresses[slot]);
        let is_exact =
            |slot: usize| blocks > slot && length(slot) == Some(per_block.min(blocks - slot));
        let lists = blocks.saturating_sub(LARGE_FILES_DIRECT + per_block).div_ceil(per_block);
        match last {
            STOCK_DIRECT if is_exact(last) => Some(STOCK_DIRECT),
            // Address 12 may be a doubly indirect one, or wrong.
            STOCK_DIRECT if length(last - 1).is_some() => Some(LARGE_FILES_DIRECT),
            STOCK_DIRECT if lists > 0 && length(last) == Some(lists) => Some(LARGE_FILES_DIRECT),
            STOCK_DIRECT => length(last).map(|_| STOCK_DIRECT),
            LARGE_FILES_DIRECT if length(last).is_some() => Some(LARGE_FILES_DIRECT),
            LARGE_FILES_DIRECT if blocks == STOCK_DIRECT => Some(STOCK_DIRECT),
            _ => (last.saturating_sub(1)..=last).find(|&slot| slot > 0 && is_exact(slot)),
        }
    }
}
