//! Inodes whose address fields hold something other than block numbers, as in course labs.
//!
//! A repair would take such fields for damage and clear them, so it must not run. Say an inode of
//! type 4 has 3500 bytes and the single address 0x3C07, and blocks 60 to 66 are marked used: that
//! is an extent of 7 blocks from block 60. With the addresses 60 to 66, only its type is wrong.

use foldhash::HashMap;

use super::variant::{InodeSurvey, LARGE_FILES_DIRECT, StatedInode};
use crate::check::UnitSet;
use crate::device::used_length;
use crate::format::inodes::ADDRESSES;
use crate::model::{Extent, Kind};
use crate::text;

/// Real link counts are small, and those in noise are not.
pub const MAX_LINKS: u64 = 255;
/// Damage can give one inode any type. It does not give the same unknown type to two.
const SAME_TYPE: usize = 2;
const INLINE_BYTES: u64 = 4 * ADDRESSES as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum AddressScheme {
    /// `start << 8 | length` in each address.
    Extents,
    /// `length << 24 | start` in each address, or a start and a length in two.
    OtherExtents,
    /// A checksum in the top byte of each address.
    Checksums,
    /// The content of a small file, in place of the addresses.
    Inline,
    /// One address, of an indirect block that lists all blocks.
    OnlyIndirect,
}

impl AddressScheme {
    const ALL: [Self; 5] =
        [Self::Extents, Self::OtherExtents, Self::Checksums, Self::Inline, Self::OnlyIndirect];

    fn name(self) -> &'static str {
        match self {
            Self::Extents | Self::OtherExtents => "extents",
            Self::Checksums => "checksummed addresses",
            Self::Inline => "the file's data",
            Self::OnlyIndirect => "only an indirect block",
        }
    }

    /// How many addresses it must explain in inodes of the stock types. One flipped bit makes a
    /// block number look as if it had a checksum or a length, but does not shift it by a byte.
    fn addresses_to_explain(self) -> usize {
        match self {
            Self::Extents => 1,
            Self::Inline | Self::OnlyIndirect => 2,
            Self::OtherExtents | Self::Checksums => 3,
        }
    }
}

pub struct LabInodes {
    /// What is new about them, as a clause: "2 inodes have the unknown type 5".
    pub rule: String,
    pub numbers: Vec<u32>,
}

/// An inode with addresses that the stock kernel cannot have written.
struct Misfit<'a> {
    inode: &'a StatedInode,
    wrong_addresses: usize,
    scheme: Option<AddressScheme>,
}

/// `direct` is how many direct addresses the ordinary inodes have.
pub fn find(survey: &InodeSurvey, direct: usize) -> Option<LabInodes> {
    let (odd, ordinary): (Vec<_>, Vec<_>) =
        survey.inodes.iter().partition(|inode| survey.wrong_addresses(inode) > 0);
    if odd.is_empty() {
        return with_same_unknown_type(survey);
    }
    let unclaimed = survey.unclaimed_by(&ordinary, direct);
    let mut lost = unclaimed.runs(survey.params.units.range, true).flat_map(Extent::units);
    let has_lost_blocks = lost.any(|block| !survey.in_inodes.contains_key(&block));
    let mut misfits = Vec::new();
    let mut explained = [0; AddressScheme::ALL.len()];
    for inode in odd {
        let wrong_addresses = survey.wrong_addresses(inode);
        let scheme =
            AddressScheme::ALL.into_iter().find(|&it| survey.follows(inode, it, &unclaimed));
        if let Some(scheme) = scheme {
            explained[scheme as usize] += wrong_addresses;
        }
        misfits.push(Misfit { inode, wrong_addresses, scheme });
    }
    // A damaged address leaves its block without an owner. Inline data has no block.
    let is_proved = |scheme: AddressScheme| {
        explained[scheme as usize] >= scheme.addresses_to_explain()
            || scheme == AddressScheme::Inline && !has_lost_blocks
    };
    let is_from_lab = |misfit: &&Misfit| {
        misfit.scheme.is_some_and(is_proved) || survey.is_new_kind(misfit, has_lost_blocks)
    };
    let Some(first) = misfits.iter().find(is_from_lab) else {
        return with_same_unknown_type(survey);
    };
    let StatedInode { number, code, .. } = first.inode;
    let held = first.scheme.map_or("unknown values", AddressScheme::name);
    let rule = format!("inode {number} (type {code}) has {held} in place of plain block numbers");
    // With one such inode known, the other misfits are likely to be more of the same.
    Some(LabInodes { rule, numbers: misfits.iter().map(|misfit| misfit.inode.number).collect() })
}

fn with_same_unknown_type(survey: &InodeSurvey) -> Option<LabInodes> {
    let mut by_type: HashMap<u64, Vec<u32>> = HashMap::default();
    for inode in survey.inodes.iter().filter(|inode| survey.has_unknown_type(inode)) {
        by_type.entry(inode.code).or_default().push(inode.number);
    }
    let (code, numbers) =
        by_type.into_iter().filter(|(_, numbers)| numbers.len() >= SAME_TYPE).min()?;
    let rule = format!("{} have the unknown type {code}", text::count(numbers.len(), "inode"));
    Some(LabInodes { rule, numbers })
}

impl InodeSurvey<'_> {
    fn blocks_of(&self, inode: &StatedInode) -> usize {
        self.params.blocks_for(Kind::File, inode.size)
    }

    /// Whether its type is unknown, while its link count and size show that it is not noise.
    fn has_unknown_type(&self, inode: &StatedInode) -> bool {
        self.params.kind_of(inode.code, inode.size).is_none()
            && (1..=MAX_LINKS).contains(&inode.links)
            && self.blocks_of(inode) <= self.params.units.range.len as usize
    }

    /// A type that is not stock and addresses that do not fit would be two faults in one inode.
    fn is_new_kind(&self, misfit: &Misfit, has_lost_blocks: bool) -> bool {
        let inode = misfit.inode;
        if self.params.is_link(inode.code, inode.size) {
            // This type is known as well: it may be a symbolic link with one damaged address.
            return misfit.scheme.is_some() || misfit.wrong_addresses > 1 || !has_lost_blocks;
        }
        self.has_unknown_type(inode)
    }

    /// How many of its addresses the stock kernel cannot have written.
    fn wrong_addresses(&self, inode: &StatedInode) -> usize {
        let (blocks, range) = (self.blocks_of(inode), self.params.units.range);
        let is_wrong = |&(slot, &address): &(usize, &u32)| {
            if slot < blocks.min(LARGE_FILES_DIRECT) {
                // mkfs rounds the root's size up to a block that it may not allocate.
                let is_spare = inode.number == self.params.root() && slot + 1 == blocks;
                !(range.contains(address) || is_spare && address == 0)
            } else {
                address != 0 && (blocks < LARGE_FILES_DIRECT || !range.contains(address))
            }
        };
        // On a large volume, an extent or a few bytes of data can look like a block number.
        let first = inode.addresses[0];
        let has_foreign_block = blocks == 1
            && (self.in_inodes[&first] > 1 || self.has_bitmap() && !self.marked.contains(first));
        inode.addresses.iter().enumerate().filter(is_wrong).count().max(has_foreign_block.into())
    }

    /// Block 0 is always marked, unless the bitmap is destroyed.
    fn has_bitmap(&self) -> bool {
        self.marked.contains(0)
    }

    /// The data blocks that may be in use, and that none of the `inodes` has.
    fn unclaimed_by(&self, inodes: &[&StatedInode], direct: usize) -> UnitSet {
        let range = self.params.units.range;
        let mut unclaimed = UnitSet::new(range.end());
        unclaimed.insert(range);
        for free in self.marked.runs(range, false).filter(|_| self.has_bitmap()) {
            unclaimed.remove(free);
        }
        for inode in inodes {
            // Each block, with how many levels of indirection it starts.
            let levels = (1..=ADDRESSES).map(|count| count.saturating_sub(direct));
            let mut pending: Vec<(u32, usize)> = inode.addresses.into_iter().zip(levels).collect();
            while let Some((block, levels)) = pending.pop() {
                if range.contains(block) && unclaimed.contains(block) {
                    unclaimed.remove(Extent::unit(block));
                    if levels > 0 {
                        pending.extend(self.words_in(block).into_iter().map(|it| (it, levels - 1)));
                    }
                }
            }
        }
        unclaimed
    }

    /// Whether reading the inode by `scheme` gives it just the blocks that its size needs.
    fn follows(&self, inode: &StatedInode, scheme: AddressScheme, unclaimed: &UnitSet) -> bool {
        let (blocks, words) = (self.blocks_of(inode), &inode.addresses);
        let is_unclaimed = |(start, len): (u32, u32)| {
            let run = Extent::new(start, len);
            self.params.units.range.intersection(run) == Some(run)
                && unclaimed.first(run, false).is_none()
        };
        let are_its_blocks = |runs: Vec<(u32, u32)>| {
            let total: u64 = runs.iter().map(|&(_, len)| u64::from(len)).sum();
            blocks > 0 && total == blocks as u64 && runs.into_iter().all(is_unclaimed)
        };
        let used = words.iter().copied().filter(|&word| word != 0);
        match scheme {
            AddressScheme::Extents => are_its_blocks(used.map(|it| (it >> 8, it & 0xFF)).collect()),
            AddressScheme::OtherExtents => {
                let pairs = words.chunks_exact(2).map(|pair| (pair[0], pair[1]));
                are_its_blocks(used.map(|it| (it & 0xFF_FFFF, it >> 24)).collect())
                    || are_its_blocks(pairs.filter(|&pair| pair != (0, 0)).collect())
            }
            AddressScheme::Checksums => {
                let direct = &words[..blocks.min(LARGE_FILES_DIRECT)];
                direct.iter().any(|word| word >> 24 != 0)
                    && direct.iter().all(|word| is_unclaimed((word & 0xFF_FFFF, 1)))
            }
            AddressScheme::OnlyIndirect => {
                let [list] = used.collect::<Vec<_>>()[..] else { return false };
                let listed = || self.words_in(list).into_iter().filter(|&word| word != 0);
                is_unclaimed((list, 1)) && are_its_blocks(listed().map(|it| (it, 1)).collect())
            }
            AddressScheme::Inline => {
                let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
                let length = used_length(&bytes) as u64;
                // A text or a path may be stored with its final NUL.
                let ends_at_size = length > 0 && (length..=length + 1).contains(&inode.size);
                // A small file with a stray address, or whose block has lost its bit, is damaged.
                let may_be_address = is_unclaimed((words[0], 1))
                    || length <= 4 && self.params.units.range.contains(words[0]);
                let is_directory =
                    bytes[2..].starts_with(b".\0") && bytes[18..].starts_with(b"..\0");
                inode.size <= INLINE_BYTES && (is_directory || ends_at_size && !may_be_address)
            }
        }
    }
}
