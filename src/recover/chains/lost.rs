//! Chains that nothing leads to.

use foldhash::{HashMap, HashSet};

use super::claim::{Claim, Resolution};
use super::links::Next;
use super::resolve::UNFINISHED;
use super::solver::{Chains, Stop};
use crate::check::Scan;
use crate::device::{all_zero, used_length};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Runs, Volume};
use crate::recover::boundaries::{first_sector, is_named_as, signature};
use crate::recover::content::guess_extension;
use crate::recover::destroyed::{SECTOR, is_erased};
use crate::recover::found::Leftovers;
use crate::text;

impl Chains<'_> {
    /// Many drivers write a file's entry only when they create it and when they close it. So a power cut
    /// leaves an empty `CLIP.AVI` and a lost chain that starts like an AVI. Where there is just one
    /// of each, the file gets the chain, as a guess.
    pub(super) fn finish_recordings(&mut self, scan: &mut Scan) {
        let heads = self.heads();
        if heads.is_empty() {
            return;
        }
        let resolved: HashSet<NodeId> = self.resolutions.iter().map(|one| one.claim.node).collect();
        let volume = &scan.volume;
        let is_empty = |&id: &NodeId| {
            volume[id].kind == Kind::File
                && volume[id].size == 0
                && volume.extents(id).is_empty()
                && !resolved.contains(&id)
        };
        let empty_files: Vec<NodeId> = volume.owning_ids().filter(is_empty).collect();
        if empty_files.is_empty() {
            return;
        }
        let mut by_type: HashMap<&str, Vec<u32>> = HashMap::default();
        for head in heads {
            if let Some(file_type) = signature(scan, head) {
                by_type.entry(file_type).or_default().push(head);
            }
        }
        let mut pairs = Vec::new();
        for (file_type, heads) in by_type {
            let mut files = empty_files.iter().filter(|&&id| is_named_as(scan, id, file_type));
            if let (&[head], Some(&node), None) = (&heads[..], files.next(), files.next()) {
                pairs.push((node, head));
            }
        }
        pairs.sort_unstable();
        for (node, head) in pairs {
            let (chain, _) = self.trace(Next::Unit(head), self.rules.max_units());
            let name = scan.volume.units.name(&chain);
            let how = format!("give it the lost {name}, where a file of its type starts");
            let claim = Claim { node, first: Next::End, wanted: Some(0) };
            self.resolve(
                &mut scan.volume,
                Resolution::new(claim, chain, how).guessed(0, UNFINISHED),
            );
        }
    }

    /// Takes the loose chain that starts at `first` as a leftover.
    pub(super) fn take_leftover(
        &mut self,
        scan: &mut Scan,
        first: Next,
        leftovers: &mut Leftovers,
    ) {
        let mut chain = Vec::new();
        self.walk(first, u32::MAX, &mut chain);
        if !chain.is_empty() {
            self.keep_leftover(scan, &chain, leftovers);
        }
    }

    pub(super) fn keep_leftover(
        &self,
        scan: &mut Scan,
        chain: &[Extent],
        leftovers: &mut Leftovers,
    ) {
        let size_of = |scan: &Scan, part: &[Extent]| self.rules.size_of(scan, part, None);
        leftovers.take(scan, chain, self.rules.max_units(), size_of);
    }

    /// The lost chains by their first unit, with their length if they reach an end mark. A lost
    /// directory that lists nothing counts too.
    pub fn lost_chains(&mut self) -> HashMap<u32, Option<u32>> {
        let mut lost = HashMap::default();
        for head in self.heads() {
            let (chain, stop) = self.trace(Next::Unit(head), u32::MAX);
            lost.insert(head, (stop == Stop::End).then_some(chain.total()));
        }
        lost.extend(self.empty_directories.iter().map(|&unit| (unit, Some(1))));
        lost
    }

    /// A `mkdir` that is cut off leaves a directory with no name and nothing in it.
    pub(super) fn report_empty_directories(&mut self, scan: &mut Scan) {
        for unit in self.empty_directories.iter().copied().map(Extent::unit) {
            scan.volume.empty_structures.push(unit);
            let name = scan.volume.units.name(&[unit]);
            let message = format!("no entry leads to the empty directory in {name}");
            let fix = Fix::new("free it; it contains no files", [Action::Release(unit)]);
            let finding = Finding::new(Code::ChainLost, message);
            scan.report(finding.at(self.rules.link_span(unit.start)).fix(fix));
        }
    }

    /// A lost chain is a whole file, unless damage may have cut it from something else.
    fn mark_if_not_whole(&self, scan: &mut Scan, node: NodeId) {
        let chain = scan.volume.extents(node);
        let (Some(first), Some(last)) = (chain.first(), chain.last()) else { return };
        let (head, next) = (first.start, self.links.next(last.last()).unit());
        if next.is_some_and(|unit| self.destroyed_at(Extent::unit(unit)).is_some()) {
            let why = "it is only part of a file; the rest of its chain was destroyed";
            scan.volume.mark_incomplete(node, 0, why);
        } else if self.foreign_in_directories.contains(&head) && signature(scan, head).is_none() {
            let why = "it may not be a file, but data that overwrote a directory";
            scan.volume.mark_guessed(node, 0, why);
        } else if !self.destroyed.is_empty() && signature(scan, head).is_none() {
            let why = "it may be only the end of a file; the start of its chain may be destroyed";
            scan.volume.mark_guessed(node, 0, why);
        } else if self.may_be_destroyed_directory(scan, head, last.last()) {
            let why = "it may be the remains of an overwritten directory, and not a file";
            scan.volume.mark_guessed(node, 0, why);
        }
    }

    /// What overwrote one directory may have overwritten a lost one. A file shows itself by a known
    /// start, or by ending within a sector, which a sector of noise does not.
    fn may_be_destroyed_directory(&self, scan: &Scan, head: u32, last: u32) -> bool {
        let start = first_sector(scan, head);
        if all_zero(&start) || is_erased(&start) {
            return true;
        }
        // The last byte of noise is zero now and then.
        let ends_with_sector = || (used_length(&scan.unit_content(last)) as u64 + 1) % SECTOR <= 1;
        (self.is_any_directory_cut() || !self.foreign_in_directories.is_empty())
            && guess_extension(&start) == "bin"
            && ends_with_sector()
    }

    /// Notes where the links led that directories have been cut off from.
    pub(super) fn note_dropped_directory_links(&mut self, volume: &Volume) {
        let directories = self.resolutions.iter().filter(|one| volume[one.claim.node].is_dir());
        let dropped: Vec<u32> =
            directories.filter_map(|one| self.first_mismatch(one)?.says.unit()).collect();
        self.foreign_in_directories.extend(dropped);
    }

    pub(super) fn report_lost(&mut self, scan: &mut Scan) {
        let mut lost = Leftovers::default();
        // What no head leads to is a loop.
        for start in self.heads().into_iter().chain(self.loose().iter().map(|piece| piece.start)) {
            self.take_leftover(scan, Next::Unit(start), &mut lost);
        }
        let Some(first) = lost.extents.first() else { return };
        for &node in &lost.kept {
            self.mark_if_not_whole(scan, node);
        }
        let units = scan.volume.units;
        let message = format!(
            "no file owns {} ({} in all): {}",
            text::count(lost.chains, "chain"),
            units.count(lost.extents.total()),
            units.name(&lost.extents),
        );
        let span = self.rules.link_span(first.start);
        lost.report(scan, Code::ChainLost, message, Some(span));
    }
}
