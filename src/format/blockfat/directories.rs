//! Reading directories, for the shared walk of the tree.

use foldhash::{HashMap, HashSet};

use super::corrections::{Correction, Corrections};
use super::first_pass::FirstPass;
use super::geometry::{Geometry, entry_offset};
use super::layout::{DIRECTORY, Entry, SLOT, entry, name_fault};
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::device::{Span, used_length};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, Kind, NodeId, Runs};
use crate::recover::chains::tree::DirectoryFormat;
use crate::recover::chains::{ChainRules, Chains, Claim, Links, LostEntries, Next};
use crate::recover::destroyed::{DestroyedRanges, SECTOR};
use crate::recover::directory::UnitContent;
use crate::text;

pub struct BlockfatDirectories<'a> {
    geometry: &'a Geometry,
    links: &'a Links,
    first_pass: FirstPass<'a>,
    corrections: Corrections,
    /// The directories whose chain is a guess, and those below them.
    guessed: HashSet<NodeId>,
    /// For each block that a counted directory's entry leads to, its length from there on.
    counted_from: HashMap<u32, u64>,
    names: NameSet,
    /// The directories that may have lost entries.
    pub cut_directories: HashMap<NodeId, LostEntries>,
}

impl<'a> BlockfatDirectories<'a> {
    pub fn new(first_pass: FirstPass<'a>, corrections: Corrections) -> Self {
        Self {
            geometry: first_pass.geometry,
            links: first_pass.links,
            first_pass,
            corrections,
            guessed: HashSet::default(),
            counted_from: HashMap::default(),
            names: NameSet::default(),
            cut_directories: HashMap::default(),
        }
    }

    /// Notes how much of a directory's chain counts, since anything may lie past its length.
    pub fn expect(&mut self, mut next: Next, mut length: u64) {
        while self.geometry.is_counted
            && let Some(block) = next.unit().filter(|block| !self.counted_from.contains_key(block))
        {
            self.counted_from.insert(block, length);
            (next, length) =
                (self.links.next(block), length.saturating_sub(self.geometry.offset(1)));
        }
    }

    fn has_no_link(&self, scan: &Scan, dir: NodeId) -> bool {
        scan.volume.first_unit(dir).is_some_and(|own| self.links.run_at(own).is_none())
    }

    /// Whether no other entry leads to the content of a slot past its directory's length. Without a
    /// table, the directory may have been given another's piece, which its length does not cover.
    fn is_only_entry(&self, slot: &Entry, has_no_link: bool) -> bool {
        self.first_pass.is_lost(slot.start())
            || has_no_link && !self.first_pass.started.contains(&slot.start())
    }

    /// How many of a counted directory's slots count, and how many reach to the last entry of a
    /// chain that has no other. Its length may be wrong either way.
    fn count_live(&self, scan: &mut Scan, dir: NodeId, slots: &[Entry]) -> (usize, usize) {
        let (stated, blocks) = (scan.volume[dir].size, self.links.range);
        let is_possible = stated.is_multiple_of(SLOT) && stated <= slots.len() as u64 * SLOT;
        // Where the directory's own table entry is gone, those of its files may be too.
        let has_no_link = self.has_no_link(scan, dir);
        let leads_somewhere = |slot: &&Entry| match self.links.run_at(slot.start()) {
            Some(_) => slot.is_plausible(blocks),
            None => has_no_link && slot.is_convincing(blocks),
        };
        let has_no_length = has_no_link && scan.volume[dir].flags.has(Flags::UNRECORDED);
        let counted = if is_possible && !has_no_length {
            (stated / SLOT) as usize
        } else {
            slots.iter().take_while(leads_somewhere).count()
        };
        let stale = slots[counted..].iter().take_while(|slot| slot.is_convincing(blocks)).count();
        let last_needed = slots[counted..][..stale]
            .iter()
            .rposition(|slot| self.is_only_entry(slot, has_no_link));
        let live = counted + last_needed.map_or(0, |last| last + 1);
        scan.volume[dir].size = live as u64 * SLOT;
        if stated != scan.volume[dir].size && !scan.volume[dir].flags.has(Flags::UNRECORDED) {
            let (size, slots) = (scan.volume[dir].size, text::count(live, "slot"));
            let message = format!("its length is {stated}, but it has {slots} of {SLOT} bytes");
            let span = self.geometry.size_span(&scan.volume, dir);
            let fix = Fix::new(format!("set its length to {size}"), [Action::Rebuild(dir)]);
            scan.report(Finding::new(Code::DirectoryListWrong, message).on(dir).at(span).fix(fix));
        }
        (counted, live)
    }

    /// Checks an entry that stands for the directory itself or its parent, if this is one.
    fn is_dot(&self, scan: &mut Scan, dir: NodeId, index: usize, slot: &Entry) -> bool {
        let volume = &scan.volume;
        let (own, parent) = (volume.first_unit(dir), volume[dir].parent());
        let describes_itself = index == 0
            && !self.geometry.is_counted
            && (Some(slot.start()) == own || slot.name() == b"/");
        let due = match slot.name() {
            b".." if parent != NodeId::NONE => volume.first_unit(parent),
            _ if slot.is_dot() || describes_itself => own,
            _ => return false,
        };
        if let Some(due) = due.filter(|&due| due != slot.start()) {
            let (name, start) = (text::escape(slot.name()), slot.start());
            let message = format!("its '{name}' entry points to block {start}, not {due}");
            let action = Action::set(&entry::START, slot.at, due);
            let finding = Finding::new(Code::DotEntryWrong, message).at(entry::START.span(slot.at));
            scan.report(finding.on(dir).fix(Fix::new(format!("set it to {due}"), [action])));
        }
        true
    }

    fn add(&mut self, scan: &mut Scan, dir: NodeId, index: usize, slot: &Entry) -> Claim {
        let correction = self.corrections.all.get(&slot.at).copied();
        let kind = if slot.is_dir() || correction == Some(Correction::IsDirectory) {
            Kind::Dir
        } else {
            Kind::File
        };
        let node = scan.volume.add(dir, slot.name(), kind);
        (scan.volume[node].slot, scan.volume[node].size) = (index as u32, slot.length());
        self.mark_guesses(scan, dir, node, slot);
        let mut start = slot.start();
        match correction {
            Some(Correction::IsDirectory) => {
                let message = "is marked as a file, but contains directory entries";
                report_kind(scan, node, slot.at, message);
            }
            Some(Correction::Start(head)) => {
                report_start(scan, node, slot, head);
                start = head;
            }
            None => {}
        }
        match name_fault(slot.name()) {
            Some(fault) => scan.report_invalid_name(node, entry::NAME.span(slot.at), &fault),
            None if self.names.insert(slot.name(), node).is_some() => {
                scan.report_duplicate_name(node, entry::NAME.span(slot.at))
            }
            None => {}
        }
        let mut first = self.links.pointer(start);
        if kind == Kind::File {
            self.check_length(scan, node, slot.at, start);
        } else if self.geometry.is_counted
            && slot.length() == 0
            && self.is_shared_content(scan, start)
        {
            first = Next::Invalid;
        } else {
            self.expect(first, slot.length());
        }
        Claim { node, first, wanted: Some(self.geometry.file_blocks(scan.volume[node].size)) }
    }

    fn mark_guesses(&mut self, scan: &mut Scan, dir: NodeId, node: NodeId, slot: &Entry) {
        let (is_in_guess, is_guess) =
            (self.guessed.contains(&dir), self.corrections.guessed.contains(&slot.at));
        if is_in_guess {
            scan.volume.mark_nameless(node, "it may have been in a different directory");
        }
        if scan.volume[node].is_dir() && (is_in_guess || is_guess) {
            self.guessed.insert(node);
        } else if is_guess {
            scan.volume.mark_guessed(
                node,
                0,
                "its start was lost; it was given a lost chain of the right length",
            );
        }
    }

    /// Whether a block has content that another entry or link leads to as well.
    fn is_shared_content(&self, scan: &Scan, block: u32) -> bool {
        let is_shared =
            self.first_pass.contested.contains(&block) || !self.first_pass.heads.contains(&block);
        self.links.run_at(block).is_some() && is_shared && !scan.is_blank(&[Extent::unit(block)])
    }

    /// A chain that is too long is the length's fault if the content clearly runs on past the length.
    fn check_length(&self, scan: &mut Scan, file: NodeId, at: u64, start: u32) {
        let stated = scan.volume[file].size;
        let wanted = self.geometry.file_blocks(stated);
        let Some(chain) = self.first_pass.overlong.get(&at).filter(|chain| chain[0].start == start)
        else {
            return;
        };
        let last = scan.unit_content(chain.part(wanted - 1, 1)[0].start);
        let slack =
            last.get((stated - self.geometry.offset(wanted - 1)) as usize..).unwrap_or_default();
        // The counted dialect's writer leaves old content in the blocks that it gives out.
        let is_text = !self.geometry.is_counted
            && !slack.is_empty()
            && !slack.contains(&0)
            && text::is_text(slack);
        if (is_text || stated == 0 && used_length(slack) > 0)
            && !scan.is_blank(&chain.part(wanted, 1))
        {
            let size = self.geometry.size_of(scan, chain, Some(stated));
            scan.volume[file].size = size;
            scan.volume.mark_guessed(file, stated, "its length was wrong, and is now a guess");
            let blocks = text::count(chain.total(), "block");
            let message = format!("its length is {stated}, but its data fills {blocks}");
            let actions = [Action::set(&entry::LENGTH, at, size), Action::Recompute];
            let finding = Finding::new(Code::ChainTooLong, message).at(entry::LENGTH.span(at));
            scan.report(
                finding.on(file).fix(Fix::new(format!("set its length to {size}"), actions)),
            );
        }
    }

    /// A zeroed sector reads as free slots, so any sector of nothing but zeros may have held entries.
    fn sign_of_lost_entries(&self, slots: &[Entry]) -> Option<LostEntries> {
        let is_zeros = |sector: &[Entry]| sector.iter().all(|slot| used_length(&slot.bytes) == 0);
        if slots.iter().any(|slot| self.first_pass.is_destroyed(slot)) {
            return Some(LostEntries::Likely);
        }
        slots.chunks((SECTOR / SLOT) as usize).any(is_zeros).then_some(LostEntries::Possible)
    }

    /// Reports each run of destroyed sectors among the `slots` of a directory.
    fn report_destroyed(&self, scan: &mut Scan, dir: NodeId, slots: &[Entry]) {
        let mut ranges = DestroyedRanges::default();
        for slot in slots {
            if let Some(&fill) = self.first_pass.destroyed.get(&slot.at) {
                ranges.add((), Span::new(slot.at, SECTOR), fill);
            }
        }
        for ((), mut range) in ranges.into_ranges() {
            range.nodes.push(dir);
            range.actions = vec![Action::Zero(range.span), Action::Rebuild(dir)];
            let name = format!("the directory {}", scan.volume.shown(dir));
            range.report(
                scan,
                &name,
                "clear them; the files listed there are recovered separately",
            );
        }
    }

    fn report_junk(&self, scan: &mut Scan, dir: NodeId, junk: &[Span]) {
        let Some(&first) = junk.first() else { return };
        let actions: Vec<_> =
            junk.iter().map(|&span| Action::Zero(span)).chain([Action::Rebuild(dir)]).collect();
        let message =
            format!("has {} with an invalid or duplicate entry", text::count(junk.len(), "slot"));
        let fix = Fix::new("remove those entries", actions);
        scan.report(Finding::new(Code::DirectoryListWrong, message).on(dir).at(first).fix(fix));
    }
}

fn report_start(scan: &mut Scan, node: NodeId, slot: &Entry, head: u32) {
    let message = format!("its start block is {}, but a lost chain fits it better", slot.start());
    let actions = [Action::set(&entry::START, slot.at, head), Action::Recompute];
    let fix = Fix::new(format!("point it at the lost chain at block {head}"), actions);
    let finding = Finding::new(Code::ChainLinkInvalid, message).at(entry::START.span(slot.at));
    scan.report(finding.on(node).fix(fix));
}

/// Reports that the entry at `at` does not have the kind that its node has.
fn report_kind(scan: &mut Scan, node: NodeId, at: u64, message: &str) {
    let (summary, value) = if scan.volume[node].is_dir() {
        ("mark it as a directory", 0xFF)
    } else {
        ("mark it as a file", 0)
    };
    let span = entry::FLAGS.span(at);
    let fix = Fix::new(summary, [Action::Bits { at: span.start, mask: DIRECTORY as u8, value }]);
    scan.report(Finding::new(Code::KindWrong, message).on(node).at(span).fix(fix));
}

impl DirectoryFormat for BlockfatDirectories<'_> {
    fn max_units(&self) -> u32 {
        // Few enough that its slots fit in memory, and more than any real directory has.
        self.geometry.units().holding(256 << 20)
    }

    fn marks_starts(&self) -> bool {
        false
    }

    fn content(&self, _: &Scan, unit: u32) -> UnitContent {
        let mut slots = self.first_pass.slots(unit);
        slots.truncate(
            self.counted_from.get(&unit).map_or(usize::MAX, |length| (length / SLOT) as usize),
        );
        slots.retain(|slot| slot.start() != 0);
        let plausible = slots.iter().filter(|slot| slot.is_plausible(self.links.range)).count();
        // A block with neither a link nor an entry is found by a search, which meets many files.
        let is_known = self.links.run_at(unit).is_some() || self.first_pass.started.contains(&unit);
        if slots.is_empty() {
            UnitContent::Blank
        } else if is_known && 2 * plausible > slots.len()
            || slots.iter().any(|slot| slot.is_convincing(self.links.range))
        {
            UnitContent::Entries
        } else {
            UnitContent::Foreign
        }
    }

    fn is_full(&self, scan: &Scan, unit: u32) -> bool {
        match self.counted_from.get(&unit) {
            Some(&length) => length > self.geometry.offset(1),
            None => {
                // A free entry is no sign of more: the table may be destroyed there.
                !matches!(self.links.next(unit), Next::End | Next::Free)
                    || Entry::read(scan.device, self.geometry.offset(unit + 1) - SLOT).start() != 0
            }
        }
    }

    /// What an entry starts is a directory of its own, not the rest of another.
    fn entry_continues(&self, _: &Scan, _: u32, after: u32) -> Option<bool> {
        let is_claimed = match self.links.run_at(after) {
            Some(_) => !self.first_pass.lost.contains(&after),
            None => self.first_pass.started.contains(&after),
        };
        is_claimed.then_some(false)
    }

    fn files_in(&self, _: &Scan, unit: u32) -> Vec<Extent> {
        let slots = self.first_pass.slots(unit).into_iter();
        let files = slots.filter(|slot| slot.is_convincing(self.links.range) && !slot.is_dir());
        files
            .map(|slot| Extent::new(slot.start(), self.geometry.file_blocks(slot.length())))
            .collect()
    }

    fn is_lost_directory(&self, _: &Scan, chains: &Chains, head: u32) -> bool {
        // A piece whose table entry is gone has no chain to go by, only files that nothing else lists.
        let is_unlisted =
            |&start: &u32| !self.first_pass.started.contains(&start) && !chains.is_taken(start);
        self.first_pass.lost_directories.contains(&head)
            || self.links.run_at(head).is_none()
                && self.first_pass.children(head).iter().any(is_unlisted)
    }

    fn read(&mut self, scan: &mut Scan, dir: NodeId, claims: &mut Vec<Claim>) {
        let blocks: Vec<u32> =
            scan.volume.extents(dir).iter().flat_map(|run| run.units()).collect();
        let mut slots: Vec<Entry> =
            blocks.iter().flat_map(|&block| self.first_pass.slots(block)).collect();
        let (counted, live) = if self.geometry.is_counted {
            self.count_live(scan, dir, &slots)
        } else {
            (slots.len(), slots.len())
        };
        self.report_destroyed(scan, dir, &slots);
        slots.truncate(live);
        self.cut_directories.extend(self.sign_of_lost_entries(&slots).map(|cut| (dir, cut)));
        let has_no_link = self.has_no_link(scan, dir);
        self.names.reset(slots.len());
        let (mut junk, mut seen) = (Vec::new(), HashSet::default());
        for (index, slot) in slots.iter().enumerate() {
            let is_no_child = match slot.start() {
                _ if self.corrections.all.contains_key(&slot.at) => false,
                0 => !self.geometry.is_counted || self.first_pass.is_destroyed(slot),
                _ => self.is_dot(scan, dir, index, slot),
            };
            if is_no_child {
                continue;
            }
            // A removal that was cut off leaves the entry that it moved in both places.
            let may_repeat = has_no_link || self.first_pass.contested.contains(&slot.start());
            let is_repeat = may_repeat && !seen.insert(slot.bytes);
            let is_stale = index >= counted && !self.is_only_entry(slot, has_no_link);
            if slot.is_plausible(self.links.range) && !is_repeat && !is_stale && !slot.is_dot() {
                let claim = self.add(scan, dir, index, slot);
                if index >= counted && !self.first_pass.is_lost(slot.start()) && !slot.is_dir() {
                    let why =
                        "it may be a deleted file: its entry is past the end of its directory";
                    scan.volume.mark_guessed(claim.node, 0, why);
                }
                claims.push(claim);
            } else {
                junk.push(slot.span());
            }
        }
        self.report_junk(scan, dir, &junk);
    }

    fn reclassify_as_file(
        &mut self,
        scan: &mut Scan,
        claim: Claim,
        chain: &[Extent],
    ) -> Option<u32> {
        let (size, first) = (scan.volume[claim.node].size, claim.first.unit()?);
        let wanted = self.geometry.file_blocks(size);
        let may_be_a_length = self.geometry.may_be_directory_length(size);
        let is_foreign = self.content(scan, first) == UnitContent::Foreign;
        if wanted != chain.total()
            || may_be_a_length && (!is_foreign || self.first_pass.contested.contains(&first))
        {
            return None;
        }
        let ends_with_size = used_length(&scan.unit_content(chain.last()?.last())) as u64
            <= size - self.geometry.offset(wanted - 1);
        let holds_no_entries =
            self.first_pass.slots(first).iter().all(|slot| !slot.is_plausible(self.links.range));
        let is_file = holds_no_entries
            && (is_foreign && !may_be_a_length || ends_with_size && !scan.is_blank(chain));
        if !is_file {
            return None;
        }
        let at = entry_offset(self.geometry, &scan.volume, claim.node)?;
        scan.volume[claim.node].kind = Kind::File;
        report_kind(scan, claim.node, at, "is marked as a directory, but contains no entries");
        Some(wanted)
    }

    /// The first pass has found those.
    fn reclassify_as_directory(&mut self, _: &mut Scan, _: Claim) -> bool {
        false
    }
}
