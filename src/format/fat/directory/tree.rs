//! FAT's directories, as the shared tree walk asks about them.

use std::cell::RefCell;

use foldhash::{HashMap, HashSet};

use super::deleted;
use super::names::{self, ShortName};
use super::read::{Buffers, Reading};
use super::slot::{DOTS, LAST_PART, Slot, SlotClassifier, SlotContent, slots};
use crate::check::Scan;
use crate::check::chains::tree::{Directories, Look};
use crate::check::chains::{Chains, Claim, Links, Next};
use crate::device::Span;
use crate::format::fat::geometry::read_spans;
use crate::format::fat::geometry::{Geometry, MAX_SLOTS, SLOT};
use crate::format::fat::layout::{ARCHIVE, DIRECTORY, entry, long};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, Kind, NodeId, Runs, Volume};

pub struct Tree<'a> {
    pub geometry: Geometry,
    pub classifier: SlotClassifier,
    pub links: &'a Links,
    pub label: Option<ShortName>,
    /// For each directory with entries after its end mark: their offsets and first clusters.
    pub hidden: Vec<Vec<(u64, u32)>>,
    /// On the careful reading, the offsets of those that are alive.
    pub revived: Option<HashSet<u64>>,
    pub buffers: Buffers,
    former_names: RefCell<HashMap<NodeId, HashMap<u32, Vec<u8>>>>,
}

impl<'a> Tree<'a> {
    pub fn new(
        geometry: Geometry,
        classifier: SlotClassifier,
        links: &'a Links,
        revived: Option<HashSet<u64>>,
    ) -> Self {
        let (label, hidden, buffers, former_names) = Default::default();
        Self { geometry, classifier, links, label, hidden, revived, buffers, former_names }
    }

    /// The hidden entries that own chains which `volume` shows as lost. Empty files own nothing,
    /// so they share the fate of their neighbours.
    pub fn worth_reviving(&self, volume: &Volume) -> HashSet<u64> {
        let is_lost = |cluster: u32| {
            let is_unrecorded = |id: NodeId| volume[id].flags.has(Flags::UNRECORDED);
            self.links.run_at(cluster).is_some() && volume.owners_of(cluster).all(is_unrecorded)
        };
        let mut revived = HashSet::default();
        for entries in &self.hidden {
            let mut owners = entries.iter().filter(|(_, first)| *first != 0).peekable();
            let keep_empty = owners.peek().is_none() || owners.any(|(_, first)| is_lost(*first));
            let alive =
                |(_, first): &&(u64, u32)| if *first == 0 { keep_empty } else { is_lost(*first) };
            revived.extend(entries.iter().filter(alive).map(|(at, _)| *at));
        }
        revived
    }

    /// The parent that a directory at `cluster` names, if it says that it starts there.
    pub fn start_at(&self, scan: &Scan, cluster: u32) -> Option<Option<u32>> {
        let bytes = scan.device.bytes(Span::new(scan.volume.units.offset(cluster), 2 * SLOT));
        let (own, parent) = (slots(&bytes).next()?, slots(&bytes).nth(1)?);
        let is_named = own.name() == DOTS[0] || parent.name() == DOTS[1];
        let parent = parent.first(self.classifier.is_fat32);
        let parent = Some(parent).filter(|&first| first != 0 && Some(first) != self.geometry.root);
        (is_named && own.first(self.classifier.is_fat32) == cluster).then_some(parent)
    }

    fn last_slot(&self, scan: &Scan, cluster: u32) -> Vec<u8> {
        let end = scan.volume.units.span(Extent::unit(cluster)).end();
        scan.device.bytes(Span::new(end - SLOT, SLOT))
    }

    fn change_kind(&self, scan: &mut Scan, node: NodeId, kind: Kind, why: &str) {
        let Some(base) = self.geometry.entry_at(&scan.volume, node) else { return };
        scan.volume[node].kind = kind;
        let span = entry::ATTRIBUTES.span(base);
        let (verb, value) = if kind == Kind::Dir { ("set", DIRECTORY) } else { ("clear", 0) };
        let action = Action::Bits { at: span.start, mask: DIRECTORY, value };
        let fix = Fix::new(format!("{verb} its directory bit"), [action]);
        scan.report(Finding::new(Code::KindWrong, why).on(node).at(span).fix(fix));
    }
}

fn is_entry(slot: &Slot) -> bool {
    slot.is_live() && !slot.is_long() && !slot.is_dot()
}

impl Directories for Tree<'_> {
    fn max_units(&self) -> u32 {
        self.geometry.units().holding(u64::from(MAX_SLOTS) * SLOT)
    }

    fn marks_starts(&self) -> bool {
        true
    }

    fn is_hasty(&self) -> bool {
        self.revived.is_none()
    }

    fn look(&self, scan: &Scan, cluster: u32) -> Look {
        if let Some(parent) = self.start_at(scan, cluster) {
            return Look::Start { parent };
        }
        match self.classifier.classify(&scan.unit_content(cluster)) {
            SlotContent::Entries => Look::Entries,
            SlotContent::Blank => Look::Blank,
            SlotContent::Foreign => Look::Foreign,
        }
    }

    fn is_full(&self, scan: &Scan, cluster: u32) -> bool {
        self.last_slot(scan, cluster)[0] != 0
    }

    fn parent_named_in(&self, scan: &Scan, cluster: u32) -> Option<Option<u32>> {
        let bytes = scan.unit_content(cluster);
        let children = slots(&bytes).filter(is_entry).filter(|slot| slot.is_dir());
        let firsts = children.map(|slot| slot.first(self.classifier.is_fat32));
        firsts
            .filter(|&first| self.links.range.contains(first))
            .find_map(|first| self.start_at(scan, first))
    }

    /// A long name that crosses from one cluster to the next ties the two together.
    fn follows(&self, scan: &Scan, before: u32, after: u32) -> Option<bool> {
        let last = self.last_slot(scan, before);
        let first = scan.device.bytes(Span::new(scan.volume.units.offset(after), SLOT));
        let (last, first) = (slots(&last).next()?, slots(&first).next()?);
        let is_part = |slot: Slot| slot.is_live() && slot.is_long();
        let sum = match is_part(first) {
            true if first.0[0] & LAST_PART != 0 => None,
            true => Some(long::CHECKSUM.get(first.0)),
            false => Some(names::checksum(first.name()).into()),
        };
        match is_part(last) {
            true => Some(sum == Some(long::CHECKSUM.get(last.0))),
            false => (is_part(first) && sum.is_some()).then_some(false),
        }
    }

    fn is_lost_directory(&self, scan: &Scan, chains: &Chains, head: u32) -> bool {
        let bytes = scan.unit_content(head);
        let entries = slots(&bytes).filter(|slot| slot.is_live() && !slot.is_long());
        let firsts = entries.map(|slot| slot.first(self.classifier.is_fat32));
        let (mut lost, mut other, is_cleared) = (0, 0, self.links.run_at(head).is_none());
        for first in firsts.filter(|&first| first != 0) {
            let is_lost = self.links.run_at(first).is_some()
                || is_cleared && self.links.range.contains(first);
            let is_loose = is_lost && !chains.is_taken(first);
            *if is_loose { &mut lost } else { &mut other } += 1;
        }
        lost > 0 && lost >= other
    }

    fn read(&mut self, scan: &mut Scan, dir: NodeId, claims: &mut Vec<Claim>) -> Result<(), u32> {
        Reading::run(self, scan, dir, claims);
        Ok(())
    }

    fn file_in_disguise(&mut self, scan: &mut Scan, claim: Claim, chain: &[Extent]) -> Option<u32> {
        let wanted = scan.volume.units.holding(scan.volume[claim.node].size);
        let is_file = match chain.first() {
            Some(first) => self.look(scan, first.start) != Look::Entries,
            // With no content to go by: systems set the archive bit on files only.
            None => {
                let base = self.geometry.entry_at(&scan.volume, claim.node)?;
                scan.device.bytes(entry::ATTRIBUTES.span(base))[0] & ARCHIVE != 0
            }
        };
        (is_file && wanted == chain.total()).then(|| {
            let why = "is marked as a directory, but its size and content are those of a file";
            self.change_kind(scan, claim.node, Kind::File, why);
            wanted
        })
    }

    fn directory_in_disguise(&mut self, scan: &mut Scan, claim: Claim) -> bool {
        let Next::Unit(first) = claim.first else { return false };
        let parent = scan.volume[claim.node].parent();
        let parent = scan.volume.first_unit(parent).filter(|_| parent != NodeId::ROOT);
        let is_dir = self.start_at(scan, first) == Some(parent);
        if is_dir {
            let why = "is marked as an empty file, but its first cluster starts a directory";
            self.change_kind(scan, claim.node, Kind::Dir, why);
        }
        is_dir
    }

    fn is_coeval(&self, scan: &Scan, node: NodeId, cluster: u32) -> bool {
        let created = |base: u64| {
            scan.device.bytes(Span::between(
                entry::CREATED_FINE.span(base).start,
                entry::CREATED_DATE.span(base).end(),
            ))
        };
        let base = self.geometry.entry_at(&scan.volume, node);
        base.is_some_and(|base| created(base) == created(scan.volume.units.offset(cluster)))
    }

    fn former_name(&self, scan: &Scan, home: NodeId, cluster: u32) -> Option<Vec<u8>> {
        let mut known = self.former_names.borrow_mut();
        let names = known.entry(home).or_insert_with(|| {
            let mut bytes = Vec::new();
            read_spans(scan.device, &self.geometry.slot_spans(&scan.volume, home), &mut bytes);
            let entries = deleted::entries(&bytes, &self.classifier, false).into_iter();
            let directories = entries.filter(|entry| entry.slot.is_dir());
            directories
                .map(|entry| (entry.slot.first(self.classifier.is_fat32), entry.name))
                .collect()
        });
        names.remove(&cluster)
    }
}
