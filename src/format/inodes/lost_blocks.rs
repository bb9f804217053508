//! Making files of blocks that are marked used but have no inode.

use std::collections::BTreeSet;

use super::directories::Directories;
use super::table::{Address, InodeTable};
use crate::device::{all_zero, used_length};
use crate::model::{Code, Kind};

/// So many zeros at the end of a block are taken for the end of a file.
const ENDING: usize = 4;

pub struct Carved {
    pub blocks: Vec<u32>,
    pub index: Option<u32>,
}

impl InodeTable<'_> {
    /// Sorts the lost blocks into files. An index block speaks for its own; for the others, a file
    /// ends wherever `ends_between` two blocks says so.
    pub fn carve(&self, ends_between: impl Fn(u32, u32) -> bool) -> Vec<Carved> {
        let (mut left, direct) = (self.lost.clone(), self.params.direct());
        let mut files = Vec::new();
        for (index, listed) in self.lost_indexes() {
            if !listed.iter().chain([&index]).all(|block| left.contains(block)) {
                continue;
            }
            let mut blocks: Vec<u32> =
                left.range(..index.min(listed[0])).rev().take(direct).copied().collect();
            blocks.reverse();
            blocks.extend(listed);
            if blocks.len() > direct {
                left.remove(&index);
                for block in &blocks {
                    left.remove(block);
                }
                files.push(Carved { blocks, index: Some(index) });
            }
        }
        let left = Vec::from_iter(left);
        let runs = left.chunk_by(|&a, &b| !ends_between(a, b));
        let parts = runs.flat_map(|run| run.chunks(self.params.max_blocks(Kind::File)));
        files.extend(parts.map(|part| Carved { blocks: part.to_vec(), index: None }));
        files
    }

    /// Whether a file seems to end in `block`: its data stops short, or the zeros do.
    pub fn seems_last(&self, block: u32, next: u32) -> bool {
        let content = self.content(block);
        used_length(&content) + ENDING <= content.len() && !all_zero(&self.content(next))
    }

    pub fn carved_size(&self, file: &Carved) -> u64 {
        self.size_from_blocks(Kind::File, file.blocks.len(), file.blocks.last().copied())
    }
}

/// The inodes that an entry names but that hold only zeros or junk.
fn wiped(table: &InodeTable, listings: &Directories) -> BTreeSet<u32> {
    let named =
        listings.values().flatten().filter(|slot| slot.entry.reads_well()).map(|slot| slot.number);
    let is_wiped = |&number: &u32| {
        table.params.numbers.contains(number)
            && match table.kind(number) {
                None => table[number].size_field == 0,
                Some(Kind::File) => {
                    table.params.kind_of(table[number].code).is_none()
                        && table[number].blocks.is_empty()
                        && table[number].size_field > 0
                }
                Some(_) => false,
            }
    };
    named.filter(is_wiped).collect()
}

/// Where one named inode is wiped and one file's worth of blocks is lost, they belong together.
pub fn restore_wiped_file(table: &mut InodeTable, listings: &Directories) {
    let wiped = wiped(table, listings);
    let (Some(&number), 1) = (wiped.first(), wiped.len()) else { return };
    let mut files = table.carve(|block, next| next != block + 1 && table.seems_last(block, next));
    files.retain(|file| !file.blocks.iter().all(|&block| all_zero(&table.content(block))));
    let [file] = &files[..] else { return };
    let (size, span) = (table.carved_size(file), table.params.inode_span(number));
    let inode = &mut table[number];
    (inode.mend, inode.findings) = (None, Vec::new());
    (inode.kind, inode.size, inode.index) = (Some(Kind::File), size, file.index);
    inode.blocks = file.blocks.iter().map(|&block| Address::Block(block)).collect();
    table.claim_all(number);
    let lost = table.params.units.name(&table.extents(number));
    let message = format!("its inode {number} leads to no blocks, and nothing owns {lost}");
    let step = format!("guess that these were its content, and give it back those {size} bytes");
    table[number].fault(Code::ChainLost, message, span).steps.push(step);
    table.restate(number, Code::KindWrong, format!("its inode {number} is destroyed"));
}
