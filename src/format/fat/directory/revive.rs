//! Entries that are not live, but whose chains are still allocated with nothing else leading to them.
//!
//! Given a tree that has been read and the chains that it left lost, this decides which hidden and
//! deleted entries are brought back. The tree is then read again with them.
//!
//! For example, Linux moves a file by deleting its entry and writing a new one, and the power fails
//! in between. The deleted entry says 9,000 bytes from cluster 70, a lost chain of that length starts
//! at 70, and its content ends at that byte. So the file is put back where it was.

use foldhash::{HashMap, HashSet};

use super::deleted::LongName;
use super::listing::{DirSlots, HiddenEntry, Revived, Undeleted};
use super::names::{self, ShortName};
use super::slot::{DELETED, RawSlot, Slot};
use super::tree::FatDirectories;
use crate::check::Scan;
use crate::format::fat::geometry::read_spans;
use crate::model::{Extent, Flags, NodeId, Volume};
use crate::recover::boundaries::{ends_in, is_padded};
use crate::recover::chains::Chains;

/// The lost chains by their first cluster, with their length where they end properly.
type LostChains = HashMap<u32, Option<u32>>;

/// A deleted entry that fits a lost chain.
struct DeletedMatch {
    dir: NodeId,
    offset: u64,
    slot: RawSlot,
    long_name: Option<LongName>,
    /// An entry with another name fits the same chain.
    has_rival: bool,
    fit: ChainFit,
}

/// Whether a lost chain is a deleted entry's own, and not a newer file's in the same place.
#[derive(Clone, Copy, PartialEq)]
enum ChainFit {
    No,
    /// Only its start and its length say so.
    Likely,
    /// So does its content.
    Confirmed,
}

pub fn entries_to_revive(scan: &Scan, tree: &FatDirectories, chains: &mut Chains) -> Revived {
    let volume = &scan.volume;
    let mut lost = chains.lost_chains();
    let orphans = volume.ids().filter(|&id| volume[id].flags.has(Flags::UNRECORDED));
    lost.extend(orphans.filter_map(|id| volume.first_unit(id)).map(|first| (first, None)));
    let mut revived = Revived::default();
    let mut claimed = Vec::new();
    let has_wipes = tree.hidden.iter().flatten().any(|entry| entry.follows_wipe);
    let zeroed = if has_wipes { chains.find_zeroed(&chains.links.free()) } else { Vec::new() };
    for entries in &tree.hidden {
        let is_lost = |&HiddenEntry { first, follows_wipe, .. }: &HiddenEntry| {
            let is_unknown = chains.destroyed_at(Extent::unit(first)).is_some()
                || follows_wipe && zeroed.iter().any(|range| range.units.contains(first));
            lost.contains_key(&first) || is_unknown && !chains.is_taken(first)
        };
        // Zeros in the FAT show only by the entries that lead there, which may be just these. But a
        // cluster that was only partly cleared looks the same.
        let may_be_lost = |entry: &HiddenEntry| {
            is_lost(entry)
                || entry.follows_wipe
                    && chains.is_in_blank_sector(entry.first)
                    && !chains.is_taken(entry.first)
        };
        // Empty files own nothing, so they are kept if their neighbours are.
        let mut owners = entries.iter().filter(|entry| entry.first != 0).peekable();
        let keeps_empty = owners.peek().is_none() || owners.any(may_be_lost);
        for entry in entries {
            if may_be_lost(entry) || entry.first == 0 && keeps_empty {
                revived.hidden.insert(entry.offset);
                claimed.push(entry.first);
            }
            if may_be_lost(entry) && !is_lost(entry) {
                revived.unconfirmed.insert(entry.offset);
            }
        }
    }
    for first in claimed {
        lost.remove(&first);
    }
    if !lost.is_empty() {
        revived.deleted = undelete(volume, tree, candidates(scan, tree, &lost));
    }
    revived
}

/// Marks the files without a chain that are back only through an entry that nothing confirms.
pub fn mark_unconfirmed(
    volume: &mut Volume,
    tree: &FatDirectories,
    chains: &Chains,
    revived: &Revived,
) {
    if revived.unconfirmed.is_empty() {
        return;
    }
    for claim in chains.suspects() {
        let entry_of = |node| tree.decoder.geometry.entry_at(volume, node);
        if volume
            .ancestry(claim.node)
            .filter_map(entry_of)
            .any(|at| revived.unconfirmed.contains(&at))
        {
            let why = "its entry is after the end of its directory and has no chain, so it may be an old one";
            volume.mark_guessed(claim.node, 0, why);
        }
    }
}

/// For each lost chain, the last deleted entry that fits it.
fn candidates(scan: &Scan, tree: &FatDirectories, lost: &LostChains) -> Vec<DeletedMatch> {
    let (volume, decoder) = (&scan.volume, &tree.decoder);
    let mut by_first: HashMap<u32, DeletedMatch> = HashMap::default();
    let mut bytes = Vec::new();
    for dir in volume.ids().filter(|&id| volume[id].is_dir()) {
        let directory = DirSlots::new(&decoder.geometry, volume, dir);
        read_spans(scan.device, &directory.spans, &mut bytes);
        let slots: &[RawSlot] = bytes.as_chunks().0;
        let in_use = slots.iter().map(Slot).take_while(|slot| slot.0[0] != 0);
        for (index, slot) in in_use.enumerate() {
            let first = slot.first(decoder.classifier.is_fat32);
            if slot.0[0] != DELETED || slot.is_label() || !lost.contains_key(&first) {
                continue;
            }
            // A directory is not put below itself.
            let is_inside = volume.ancestry(dir).any(|id| volume.first_unit(id) == Some(first));
            let fit = fit(scan, tree, slot, lost[&first]);
            if is_inside || fit == ChainFit::No {
                continue;
            }
            let has_rival = by_first.get(&first).is_some_and(|other| {
                other.has_rival || other.dir != dir || Slot(&other.slot).name() != slot.name()
            });
            let long_name = LongName::before(slots, index, |part| part.0[0] == DELETED)
                .filter(|long| long.is_certain);
            let (offset, slot) = (directory.offset(index), *slot.0);
            by_first.insert(first, DeletedMatch { dir, offset, slot, long_name, has_rival, fit });
        }
    }
    let mut all: Vec<DeletedMatch> = by_first.into_values().collect();
    all.sort_by_key(|candidate| (candidate.dir, candidate.offset));
    all
}

/// How the lost chain of `length` clusters that `slot` leads to fits it.
fn fit(scan: &Scan, tree: &FatDirectories, slot: Slot, length: Option<u32>) -> ChainFit {
    let decoder = &tree.decoder;
    let first = slot.first(decoder.classifier.is_fat32);
    let is_directory = decoder.start_at(first).is_some();
    if !decoder.classifier.is_convincing(slot) || slot.is_dir() != is_directory {
        return ChainFit::No;
    }
    if is_directory {
        let is_another = decoder.has_same_creation_time(slot, first) == Some(false);
        return if is_another { ChainFit::No } else { ChainFit::Confirmed };
    }
    let size = u64::from(slot.size());
    let wanted = scan.volume.units.holding(size);
    if length != Some(wanted) {
        return ChainFit::No;
    }
    let last = (1..wanted).try_fold(first, |cluster, _| decoder.links.next(cluster).unit());
    let Some(last) = last else { return ChainFit::No };
    match ends_in(scan, size, last) {
        Some(true) => ChainFit::Confirmed,
        // It ends somewhere else. Without padding, its driver leaves old bytes after a file's end.
        Some(false) if is_padded(scan, last) => ChainFit::No,
        _ => ChainFit::Likely,
    }
}

/// Names the candidates, and leaves out those whose name a live entry has taken.
fn undelete(
    volume: &Volume,
    tree: &FatDirectories,
    candidates: Vec<DeletedMatch>,
) -> HashMap<u64, Undeleted> {
    let codepage = tree.decoder.classifier.codepage;
    let initials = if candidates.is_empty() { HashMap::default() } else { initials(volume) };
    let mut undeleted = HashMap::default();
    for group in candidates.chunk_by(|a, b| a.dir == b.dir) {
        let siblings = volume.children(group[0].dir).iter();
        let mut taken: HashSet<Vec<u8>> =
            siblings.map(|&id| volume.name_key(volume.name(id))).collect();
        for candidate in group {
            let is_confirmed = candidate.fit == ChainFit::Confirmed;
            let mut entry =
                Undeleted { parts: 0, first_byte: b'_', name_doubt: None, is_confirmed };
            let name = if let Some(long) = &candidate.long_name {
                (entry.parts, entry.first_byte) = (long.parts, long.first_byte);
                long.name.clone()
            } else {
                let mut slot = candidate.slot;
                slot[0] = initials.get(&pattern(*Slot(&slot).name())).copied().unwrap_or(b'_');
                entry.first_byte = slot[0];
                entry.name_doubt =
                    Some("the first letter of its name was lost when it was deleted");
                names::entry_name(&slot, codepage)
            };
            if candidate.has_rival {
                entry.name_doubt = Some("it has had several names, and this may not be the latest");
            }
            if taken.insert(volume.name_key(&name)) {
                undeleted.insert(candidate.offset, entry);
            }
        }
    }
    undeleted
}

/// A short name without its first letter and its numbers: `IMG_0007JPG` gives `?MG_0000JPG`.
fn pattern(mut short: ShortName) -> ShortName {
    for byte in short.iter_mut().filter(|byte| byte.is_ascii_digit()) {
        *byte = b'0';
    }
    short[0] = b'?';
    short
}

/// The first letter of each pattern among the live names, or `_` where they differ.
fn initials(volume: &Volume) -> HashMap<ShortName, u8> {
    let mut initials = HashMap::default();
    for id in volume.ids().filter(|&id| !volume[id].flags.has(Flags::UNRECORDED)) {
        if let Some((short, _)) = names::as_short(volume.name(id)) {
            let initial = initials.entry(pattern(short)).or_insert(short[0]);
            if *initial != short[0] {
                *initial = b'_';
            }
        }
    }
    initials
}
