//! What becomes of the addresses that no lost block took, and the faults and doubts of them all.
//!
//! A file that shares a block gets a copy of it, and a file with a gap reads zeros there. A
//! directory does neither: it is written again without the block.

use super::classify::BlockKind;
use super::destroyed::Area;
use super::evidence::{BlockFit, Evidence};
use super::inode::BlockPointer;
use super::missing_blocks::{FilledGaps, SuspectInode};
use super::params::BlockRole;
use super::table::InodeTable;
use crate::model::{Code, Extent, Runs};
use crate::recover::destroyed::Fill;
use crate::text;

pub fn note(table: &mut InodeTable, filled: &FilledGaps) {
    for suspect in &filled.suspects {
        let changes = resolve_data(table, filled, suspect);
        describe(table, suspect, changes);
        drop_shared_indirect(table, filled, suspect.number);
    }
    for (&block, keeper) in &filled.keepers {
        if let BlockRole::Data(position) = keeper.place
            && !keeper.is_clear
        {
            doubt_shared(table, keeper.number, position, block);
        }
    }
    if table.params.is_packed() {
        give_root_block_zero(table);
    }
}

/// What was done to one inode's data addresses.
#[derive(Default)]
struct AddressChanges {
    /// Lost blocks that it got.
    found: Vec<Extent>,
    /// Positions that are to be copied.
    borrowed: Vec<Extent>,
    /// Positions that have no block.
    holes: Vec<usize>,
}

fn doubt_shared(table: &mut InodeTable, number: u32, position: usize, block: u32) {
    let certain = table.params.bytes(position);
    table[number].guess_from(certain, format!("block {block} may hold another file's data"));
}

fn resolve_data(
    table: &mut InodeTable,
    filled: &FilledGaps,
    suspect: &SuspectInode,
) -> AddressChanges {
    let (number, is_dir) = (suspect.number, table[suspect.number].is_dir());
    let mut changes = AddressChanges::default();
    for (position, address) in table[number].blocks.clone().into_iter().enumerate() {
        let stated = suspect.stated.get(position).copied().unwrap_or(BlockPointer::None);
        let rival =
            stated.block().and_then(|at| filled.rival(number, BlockRole::Data(position), at));
        match (address.block(), rival) {
            (Some(block), _) if address != stated => {
                Extent::unit(block).push_onto(&mut changes.found)
            }
            (Some(block), Some(keeper)) if !is_dir => {
                Extent::unit(position as u32).push_onto(&mut changes.borrowed);
                // Neither has a lost block to go to, so the block was allocated twice.
                match keeper.place {
                    BlockRole::Data(at) if !table[keeper.number].is_dir() => {
                        doubt_shared(table, keeper.number, at, block);
                        doubt_shared(table, number, position, block);
                    }
                    _ => table[number]
                        .lacks(0, format!("block {block} holds metadata instead of its data")),
                }
            }
            (Some(block), None) if !is_dir => {
                doubt_unmarked(table, number, position, block);
                continue;
            }
            (Some(block), None) if is_directorys_own(table, number, position, block) => continue,
            _ => {
                table[number].blocks[position] = BlockPointer::None;
                changes.holes.push(position);
            }
        }
        note_fault(
            table,
            number,
            BlockRole::Data(position),
            stated,
            rival.map(|keeper| keeper.number),
        );
    }
    changes
}

/// A block that is marked free may be a wrong address, if the right block can be among the lost.
fn doubt_unmarked(table: &mut InodeTable, number: u32, position: usize, block: u32) {
    let is_possible = !table.marked.contains(block) && !table.lost.is_empty();
    if is_possible && table.fit(number, position, block) < BlockFit::of(Evidence::BetweenNeighbours)
    {
        let certain = table.params.bytes(position);
        table[number].guess_from(certain, format!("its block {block} was marked free"));
    }
}

/// A block that holds no entries is still the directory's, destroyed, if nothing else can have it.
/// The first data block is always the root's.
fn is_directorys_own(table: &InodeTable, dir: u32, position: usize, block: u32) -> bool {
    table.classify_in(dir, position, block) != BlockKind::Foreign
        || table.has_one_owner(block)
            && (table.lost.is_empty() || block == table.params.units.range.start)
}

fn note_fault(
    table: &mut InodeTable,
    number: u32,
    place: BlockRole,
    stated: BlockPointer,
    rival: Option<u32>,
) {
    let which = match place {
        BlockRole::Data(position) => format!("its address {position}"),
        BlockRole::Indirect(_) => "its indirect address".into(),
    };
    let (code, message) = match stated {
        BlockPointer::None => (Code::ChainTooShort, format!("{which} is missing")),
        BlockPointer::Invalid(value) => (
            Code::ChainLinkInvalid,
            format!("{which} points to block {value}, outside the data area"),
        ),
        BlockPointer::Block(block) if rival == Some(number) => {
            (Code::ChainCrossLinked, format!("has block {block} twice"))
        }
        BlockPointer::Block(block) if rival.is_some() => {
            (Code::ChainCrossLinked, format!("shares block {block} with"))
        }
        BlockPointer::Block(block) if table[number].is_dir() => {
            (Code::ChainLinkInvalid, format!("block {block} does not hold its entries"))
        }
        BlockPointer::Block(block) => (
            Code::ChainLinkInvalid,
            format!("{which} points to block {block}, which is marked free"),
        ),
    };
    if table[number].fault.is_none() {
        let span = table.pointer_span(number, place);
        table[number].note_fault(code, message, span).rival = rival.filter(|&it| it != number);
    }
}

/// Describes the fix, and notes what it leaves in doubt.
fn describe(table: &mut InodeTable, suspect: &SuspectInode, changes: AddressChanges) {
    let (params, units) = (table.params, table.params.units);
    let inode = &mut table[suspect.number];
    let mut steps = Vec::new();
    if !changes.found.is_empty() {
        steps.push(format!("give it back the lost {}", units.name(&changes.found)));
    }
    if let Some(position) = suspect.first_guess {
        let why = format!("its blocks from address {position} on are the lost ones that fit best");
        inode.guess_from(params.bytes(position), why);
    }
    if !changes.borrowed.is_empty() {
        steps.push(format!("give it its own copy of {}", units.count(changes.borrowed.total())));
    }
    // Holes at the end go with the size.
    let held = inode.held();
    let inner = params.bytes(changes.holes.iter().filter(|&&position| position < held).count());
    if inode.is_dir() && !changes.holes.is_empty() {
        let step = "rebuild it without that block; the files that were listed there are recovered separately";
        steps.push(step.into());
    } else if inner > 0 {
        steps.push(format!("fill the gap with {inner} bytes of zeros"));
        inode.lacks(inner, format!("{} inside it are lost", text::count(inner, "byte")));
    }
    inode.borrowed = changes.borrowed;
    if let Some(fault) = &mut inode.fault {
        fault.steps.extend(steps);
    }
}

fn drop_shared_indirect(table: &mut InodeTable, filled: &FilledGaps, number: u32) {
    for (which, block) in table[number].indirect.clone().into_iter().enumerate() {
        let (place, Some(block)) = (BlockRole::Indirect(which), block) else { continue };
        let Some(keeper) = filled.rival(number, place, block) else { continue };
        note_fault(table, number, place, BlockPointer::Block(block), Some(keeper.number));
        let inode = &mut table[number];
        inode.indirect[which] = None;
        if let Some(fault) = &mut inode.fault {
            fault.steps.push("give it an indirect block of its own".into());
        }
    }
}

/// The original inodefs needs the root in block 0. It also frees that block by mistake, and the
/// next file then overwrites the root; so it is that file's block that moves.
fn give_root_block_zero(table: &mut InodeTable) {
    let (params, root) = (table.params, table.params.root());
    let holds_lost_data = table.lost.contains(&0) && table[root].addresses[0] != 0;
    if !table[root].is_dir() || table[root].block(0).is_some() || holds_lost_data {
        return;
    }
    let (span, mut cause) = (params.block_span(0), None);
    for number in table.live() {
        let places: Vec<_> = table[number].places().filter(|&(_, block)| block == 0).collect();
        for (place, _) in places {
            // One finding moves the file and writes the root, so that neither happens alone.
            let fill = Fill::of(&table.content(0));
            cause =
                cause.or_else(|| Some(table.destroyed.add_readable(Area::Directory, span, fill)));
            note_fault(table, number, place, BlockPointer::Block(0), Some(root));
            let inode = &mut table[number];
            inode.cause = cause;
            match place {
                BlockRole::Indirect(which) => inode.indirect[which] = None,
                BlockRole::Data(position) => {
                    let borrowed = inode.borrowed.iter().copied();
                    inode.borrowed =
                        Extent::merged(borrowed.chain([Extent::unit(position as u32)]));
                }
            }
        }
    }
    note_fault(table, root, BlockRole::Data(0), BlockPointer::None, None);
    table.claim(0);
    let inode = &mut table[root];
    (inode.blocks, inode.size, inode.cause) =
        (vec![BlockPointer::Block(0)], 0, cause.or(inode.cause));
}
