//! The changes that courses make to xv6's inodes, which the superblock does not show.
//!
//! Given the inode table, this decides how many of the 13 addresses are direct. Each file that is
//! large enough says where its indirect block is. A file of 20 blocks whose address 12 leads to a
//! list of 8 has the stock 12. One whose address 11 leads to a list, and whose address 12 is 0, has
//! the 11 of the large-files lab. The most files decide.

use foldhash::HashSet;

use super::layout::{LARGE_FILES_MARK, SYMBOLIC_LINK, inode};
use crate::check::UnitSet;
use crate::device::{Device, Span};
use crate::format::inodes::{ADDRESSES, LayoutMark, Params};
use crate::model::Kind;
use crate::recover::destroyed::SECTOR;

pub const STOCK_DIRECT: usize = 12;
pub const LARGE_FILES_DIRECT: usize = 11;
/// So many sound inodes with one unknown type are a rule of the kernel, not damage.
const RULE: usize = 3;
/// Students number their new types from 4 up.
const NEW_TYPES: std::ops::Range<u64> = 4..16;

pub struct Variant {
    pub direct: usize,
    pub has_links: bool,
    /// A rule that the volume seems to follow, and that we do not know.
    pub unknown_rule: Option<String>,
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

struct StatedInode {
    code: u64,
    size: u64,
    links: u64,
    addresses: [u32; ADDRESSES],
}

struct Witnesses<'a> {
    device: &'a dyn Device,
    params: &'a Params,
    marked: UnitSet,
    /// Every address that an inode holds itself.
    in_inodes: HashSet<u32>,
}

pub fn detect(device: &dyn Device, stock: &Params) -> Variant {
    let inodes = read_inodes(device, stock);
    let in_inodes = inodes.iter().flat_map(|inode| inode.addresses).collect();
    let witnesses =
        Witnesses { device, params: stock, marked: stock.block_bitmap.read(device), in_inodes };
    let mut votes = [0; ADDRESSES];
    for direct in inodes.iter().filter_map(|inode| witnesses.direct_count_of(inode)) {
        votes[direct] += 1;
    }
    // Of equals the last wins, which is the nearest to the stock layout.
    let mut direct = (1..ADDRESSES).max_by_key(|&direct| votes[direct]).unwrap_or(STOCK_DIRECT);
    let mark = mark_of(stock);
    if votes[direct] == 0 && device.bytes(Span::new(mark.at, mark.bytes.len() as u64)) == mark.bytes
    {
        direct = LARGE_FILES_DIRECT;
    }
    let unknown_rule = if direct < LARGE_FILES_DIRECT {
        Some(format!("its inodes seem to have {direct} direct addresses"))
    } else {
        unknown_type(&inodes, stock)
    };
    let has_links = inodes.iter().any(|inode| stock.is_link(inode.code, inode.size));
    Variant { direct, has_links, unknown_rule }
}

fn read_inodes(device: &dyn Device, params: &Params) -> Vec<StatedInode> {
    let [start, end] = [params.root(), params.numbers.end()].map(|n| params.inode_span(n).start);
    let decode = |bytes: &[u8]| StatedInode {
        code: inode::KIND.get(bytes),
        size: inode::LENGTH.get(bytes),
        links: inode::LINKS.get(bytes),
        addresses: std::array::from_fn(|slot| params.address(slot).get32(bytes)),
    };
    let bytes = device.bytes(Span::between(start, end));
    bytes
        .chunks(inode::SIZE)
        .map(decode)
        .filter(|inode| (1..NEW_TYPES.end).contains(&inode.code))
        .collect()
}

fn unknown_type(inodes: &[StatedInode], params: &Params) -> Option<String> {
    for code in NEW_TYPES {
        let has_it = |inode: &&StatedInode| {
            inode.code == code && inode.links > 0 && params.kind_of(code, inode.size).is_none()
        };
        let count = inodes.iter().filter(has_it).count();
        if count >= RULE {
            let but = if code == SYMBOLIC_LINK { ", but are no symbolic links" } else { "" };
            return Some(format!("{count} inodes have the type {code}{but}"));
        }
    }
    None
}

impl Witnesses<'_> {
    /// How many addresses `block` lists, if some sector of it is a list of blocks that are in use
    /// and that no inode has itself. One address in eight may be damaged.
    fn list_length(&self, block: u32) -> Option<usize> {
        let range = self.params.units.range;
        if !range.contains(block) {
            return None;
        }
        let has_bitmap = self.marked.contains(block);
        let bytes = self.device.bytes(self.params.block_span(block));
        let (mut seen, mut is_list) = (HashSet::default(), false);
        for sector in bytes.chunks(SECTOR as usize) {
            let words = sector.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
            let listed: Vec<u32> = words.filter(|&word| word != 0).collect();
            let is_sound = |&&address: &&u32| {
                range.contains(address)
                    && !self.in_inodes.contains(&address)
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
        if last < LARGE_FILES_DIRECT && blocks <= last + 1 {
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
