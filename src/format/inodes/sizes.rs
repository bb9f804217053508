//! Each inode's size against its addresses.
//!
//! Addresses past the size are the size's fault if they lead to lost blocks and the content continues
//! in them; otherwise they are cleared. Say the size is 700, block 1 is full to its last byte and
//! address 2 leads to a lost block: the file had three blocks. A size that the blocks cannot fill is
//! cut down to them.

use foldhash::HashSet;

use super::entry;
use super::inode::BlockPointer;
use super::params::{DOUBLE, SINGLE};
use super::table::InodeTable;
use crate::device::{all_zero, used_length};
use crate::model::{Code, Kind};
use crate::recover::content::DataEnd;
use crate::text;

pub fn take_in_surplus(table: &mut InodeTable) {
    for number in table.live() {
        if table[number].kind.is_some_and(|kind| !table.params.has_one_block(kind)) {
            resolve_surplus(table, number);
        }
    }
}

pub fn cut_to_blocks(table: &mut InodeTable) {
    for number in table.live() {
        resolve_size(table, number);
    }
    table.count_claims();
}

/// The data addresses past the size. The lost indirect blocks that hold some become the inode's.
fn follow_surplus(table: &mut InodeTable, number: u32) -> Vec<BlockPointer> {
    let (params, wanted) = (table.params, table.wanted(number));
    let direct = table[number].addresses[..params.direct].iter().skip(wanted);
    let mut surplus: Vec<BlockPointer> = direct.map(|&value| table.address(value)).collect();
    let needed = params.indirect_count(wanted);
    if let Some(last) = needed.checked_sub(1) {
        let Some(block) = table[number].indirect_block(last) else { return surplus };
        surplus.extend(&table.listed_in(block)[params.listed_by(last, wanted)..]);
    }
    for which in needed..params.indirect_count(usize::MAX) {
        let Some(block) = table.stated_indirect(number, which).block() else { break };
        if !table.is_surely_lost(block) || table[number].indirect.contains(&Some(block)) {
            break;
        }
        table[number].set_indirect(which, Some(block));
        if which != DOUBLE {
            surplus.extend(table.listed_in(block));
        }
    }
    surplus
}

/// Whether the inode or its doubly indirect block leads to more indirect blocks than it has.
fn has_stray_pointer(table: &InodeTable, number: u32) -> bool {
    let inode = &table[number];
    let count = table.params.indirect_count(table.wanted(number)).max(inode.indirect.len());
    let in_inode = (count..table.params.levels).map(|which| table.stated_indirect(number, which));
    let listed = inode.indirect_block(DOUBLE).map_or(Vec::new(), |block| table.listed_in(block));
    let listed = listed.into_iter().skip(count.saturating_sub(2));
    in_inode.chain(listed).any(|address| address != BlockPointer::None)
}

/// Keeps the first `count` indirect blocks, and claims those that were lost.
fn keep_indirect(table: &mut InodeTable, number: u32, count: usize) {
    table[number].indirect.truncate(count);
    for block in table[number].indirect.clone().into_iter().flatten() {
        if table.lost.contains(&block) {
            table.claim(block);
        }
    }
}

fn resolve_surplus(table: &mut InodeTable, number: u32) {
    let (params, wanted) = (table.params, table.wanted(number));
    let surplus = follow_surplus(table, number);
    let mut seen = HashSet::from_iter([0]);
    let is_own = |block: &u32| table.is_surely_lost(*block) && seen.insert(*block);
    let own: Vec<u32> = surplus.iter().map_while(|at| at.block()).take_while(is_own).collect();
    let (stated, span) = (table[number].size, params.field_span(&params.fields.size, number));
    let needs = || {
        format!("its {} need {}", text::count(stated, "byte"), params.units.count(wanted as u32))
    };
    if own.first().is_some_and(|&first| continues_in(table, number, first)) {
        let total = wanted + own.len();
        let kind = table[number].kind.unwrap_or(Kind::File);
        let size = table.size_from_blocks(kind, total, own.last().copied());
        keep_indirect(table, number, params.indirect_count(total));
        for (position, block) in (wanted..).zip(own) {
            table.claim(block);
            table[number].set_address(position, BlockPointer::Block(block));
        }
        let inode = &mut table[number];
        inode.size = size;
        if kind == Kind::File {
            inode.guess_from(stated, "its size is a guess from the blocks that it has");
        }
        let message = format!("{}, but it has {total}", needs());
        let step = format!("set its size to {}, to include them all", text::count(size, "byte"));
        inode.note_fault(Code::ChainTooLong, message, span).steps.push(step);
        return;
    }
    // A write that ran out of space leaves empty indirect blocks, which do no harm.
    let has_surplus = surplus.iter().any(|&address| address != BlockPointer::None);
    let may_have_spare = params.clears_addresses() && !has_surplus;
    let count =
        if may_have_spare { params.indirect_limit(wanted) } else { params.indirect_count(wanted) };
    keep_indirect(table, number, count);
    if params.clears_addresses() && (has_surplus || has_stray_pointer(table, number)) {
        let inode = &mut table[number];
        if !own.is_empty() && !inode.is_dir() {
            inode.guess_from(stated, "it has blocks past its size, which may have been its end");
        }
        let message = format!("{}, but it lists more blocks", needs());
        let step = "clear the extra addresses".into();
        inode.note_fault(Code::ChainTooLong, message, span).steps.push(step);
    }
}

/// Whether the content continues past the size, in `next`.
fn continues_in(table: &InodeTable, number: u32, next: u32) -> bool {
    let inode = &table[number];
    if inode.is_dir() {
        return table.holds_entries(next);
    }
    let in_last = inode.size % table.params.block_size();
    let last = inode.block_before(table.wanted(number));
    let data_end = |block| DataEnd::of(used_length(&table.content(block)) as u64, in_last);
    let ends_there = in_last > 0 && last.map(data_end) == Some(DataEnd::Exact);
    !ends_there && (table.params.fields.size_is_a_count || !all_zero(&table.content(next)))
}

/// mkfs rounds the root's size up to a block that it may not allocate.
fn is_rounded_up_root(table: &InodeTable, number: u32) -> bool {
    let (params, inode, held) = (table.params, &table[number], table[number].held());
    let has_stray_indirect = inode.indirect_block(SINGLE).is_none()
        && table.stated_indirect(number, SINGLE) != BlockPointer::None;
    number == params.root()
        && params.clears_addresses()
        && held > 0
        && inode.blocks.len() == held
        && params.blocks_for(Kind::Dir, inode.size) == held + 1
        && inode.size.is_multiple_of(entry::SIZE)
        && !has_stray_indirect
}

fn resolve_size(table: &mut InodeTable, number: u32) {
    let (params, inode) = (table.params, &table[number]);
    let Some(kind) = inode.kind else { return };
    let (held, stated) = (inode.held(), inode.size);
    let size = if stated > params.bytes(held) {
        table.size_from_blocks(kind, held, inode.block_before(held))
    } else if kind == Kind::Dir {
        stated.next_multiple_of(entry::SIZE)
    } else {
        stated
    };
    let is_wrong = size != stated && !is_rounded_up_root(table, number);
    let inode = &mut table[number];
    inode.size = size;
    inode.blocks.truncate(held);
    inode.indirect.truncate(params.indirect_limit(held));
    while inode.indirect.pop_if(|last| last.is_none()).is_some() {}
    if is_wrong && kind == Kind::Dir {
        report_directory_size(table, number, stated);
    } else if is_wrong {
        report_file_size(table, number, stated);
    }
}

fn report_directory_size(table: &mut InodeTable, number: u32, stated: u64) {
    let (params, inode) = (table.params, &mut table[number]);
    let message = if inode.size > stated {
        format!("its {} are not whole entries", text::count(stated, "byte"))
    } else {
        let (said, room) = (stated / entry::SIZE, inode.size / entry::SIZE);
        format!("its size needs {said} entries, but its blocks hold only {room}")
    };
    let step = format!("set its size to {}", text::count(inode.size, "byte"));
    let span = params.field_span(&params.fields.size, number);
    inode.note_fault(Code::DirectoryListWrong, message, span).steps.push(step);
}

fn report_file_size(table: &mut InodeTable, number: u32, stated: u64) {
    let (params, inode) = (table.params, &mut table[number]);
    let (size, held, bytes) = (inode.size, inode.held(), text::count(stated, "byte"));
    let (needed, most) = (params.blocks_for(Kind::File, stated), params.max_blocks(Kind::File));
    let mut step = format!("set its size to {}", text::count(size, "byte"));
    let message = if needed <= most {
        let lost = text::count(stated - size, "byte");
        inode.lacks(stated - size, format!("it has no blocks for its last {lost}"));
        step += &format!(", losing {lost}");
        format!("its {bytes} need {}, but it has {held}", params.units.count(needed as u32))
    } else {
        if held == most {
            inode.lacks(0, "it was longer than the format allows, and its end has no addresses");
        } else {
            inode.guess_from(size, "its size is a guess from the blocks that it has");
        }
        let most = params.units.count(most as u32);
        format!("its {bytes} are more than the {most} that a file can have")
    };
    let span = params.field_span(&params.fields.size, number);
    inode.note_fault(Code::ChainTooShort, message, span).steps.push(step);
}
