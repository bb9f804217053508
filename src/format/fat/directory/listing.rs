//! What one directory holds, decoded but not yet in the model.

use foldhash::{HashMap, HashSet};

use super::names::ShortName;
use crate::check::Scan;
use crate::device::Span;
use crate::format::fat::geometry::{Geometry, SLOT};
use crate::format::fat::layout::entry;
use crate::model::{Action, Code, FieldDef, Finding, Fix, Flags, Kind, NodeId, Volume};
use crate::recover::chains::{Claim, LostEntries, Next};
use crate::recover::destroyed::Fill;

/// What decoding needs to know of a directory, so that it need not see the model.
#[derive(Clone)]
pub struct DirSlots {
    pub node: NodeId,
    pub spans: Vec<Span>,
    /// How many bytes come before each span.
    before: Vec<u64>,
    /// The clusters that `.` and `..` should name. An orphan's parent is yet to be chosen.
    pub dot_clusters: [Option<u32>; 2],
    /// Its dot entries are checked. The root has none, and an orphan gets them with its place.
    pub needs_dots: bool,
    /// Where it is decoded in parts, how many slots and entries come before this part.
    pub slots_before: usize,
    pub entries_before: usize,
}

impl DirSlots {
    pub fn new(geometry: &Geometry, volume: &Volume, node: NodeId) -> Self {
        let spans = geometry.slot_spans(volume, node);
        let before = spans.iter().scan(0, |at, span| Some(std::mem::replace(at, *at + span.len)));
        let above = match volume[node].parent() {
            NodeId::ROOT => Some(0),
            NodeId::NONE => None,
            parent => volume.first_unit(parent),
        };
        Self {
            node,
            before: before.collect(),
            spans,
            dot_clusters: [volume.first_unit(node), above],
            slots_before: 0,
            entries_before: 0,
            needs_dots: node != NodeId::ROOT && !volume[node].flags.has(Flags::UNRECORDED),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.spans.iter().map(|span| span.len).sum()
    }

    /// Where the next `count` slots lie.
    pub fn next_slots(&self, count: usize) -> Vec<Span> {
        let wanted = Span::new(self.slots_before as u64 * SLOT, count as u64 * SLOT);
        let part_of = |(span, &before): (&Span, &u64)| {
            let part = Span::new(before, span.len).intersection(wanted)?;
            Some(Span::new(span.start + (part.start - before), part.len))
        };
        self.spans.iter().zip(&self.before).filter_map(part_of).collect()
    }

    /// Where slot `index` of this part lies on the volume.
    pub fn offset(&self, index: usize) -> u64 {
        let at = (self.slots_before + index) as u64 * SLOT;
        let Some(span) = self.before.partition_point(|&before| before <= at).checked_sub(1) else {
            return 0;
        };
        self.spans[span].start + (at - self.before[span])
    }

    pub fn span(&self, index: usize) -> Span {
        Span::new(self.offset(index), SLOT)
    }
}

/// A deleted entry whose chain is still allocated.
#[derive(Clone, Copy)]
pub struct Undeleted {
    /// How many slots its long name has.
    pub parts: usize,
    /// What the mark of deletion overwrote.
    pub first_byte: u8,
    /// Why its name is not certain, if it is not.
    pub name_doubt: Option<&'static str>,
    /// The content confirms that the chain is this entry's.
    pub is_confirmed: bool,
}

/// The entries that count although they are not live, by their offset.
#[derive(Default)]
pub struct Revived {
    /// Those behind an end mark.
    pub hidden: HashSet<u64>,
    /// Of these, the ones that no chain and no other entry confirms.
    pub unconfirmed: HashSet<u64>,
    pub deleted: HashMap<u64, Undeleted>,
}

impl Revived {
    pub fn is_empty(&self) -> bool {
        self.hidden.is_empty() && self.deleted.is_empty()
    }
}

pub struct ListedEntry {
    /// Where its name ends in [`DirListing::names`].
    pub name_end: u32,
    pub size: u32,
    /// How many its size needs.
    pub clusters: u32,
    pub first: Next,
    /// The first slot of its long name, and its own.
    pub slots: (u32, u32),
    pub is_dir: bool,
    pub has_long_name: bool,
}

/// What is wrong. An entry has no node yet, so it is named by its index in the listing.
pub enum EntryFault {
    OfDirectory(Finding),
    OfEntry(usize, Finding),
    InvalidName(usize, Span, String),
    DuplicateName(usize, Span),
    /// Only its short name has to change.
    Alias(usize, Finding),
    NameInDoubt(usize, &'static str),
    EndInDoubt(usize, &'static str),
    /// Whole sectors are gone, with whatever they listed.
    Destroyed(Span, Fill, Fix),
}

#[derive(Default)]
pub struct DirListing {
    pub entries: Vec<ListedEntry>,
    pub names: Vec<u8>,
    pub faults: Vec<EntryFault>,
    pub label: Option<ShortName>,
    pub hidden: Vec<HiddenEntry>,
    /// The sign that it has lost entries, if there is one.
    pub cut: Option<LostEntries>,
}

/// An entry after an end mark.
pub struct HiddenEntry {
    pub offset: u64,
    pub first: u32,
    /// The mark is the start of whole sectors of zeros, and the entries go on right after those.
    pub follows_wipe: bool,
}

/// A finding that the field of the slot at `base` should be `right`.
pub fn field_wrong(field: &FieldDef, base: u64, right: u8, message: String) -> Finding {
    let summary = format!("set the {} to {right}", field.name);
    let fix = Fix::new(summary, [Action::set(field, base, right)]);
    Finding::new(Code::FieldWrong, message).at(field.span(base)).fix(fix)
}

impl DirListing {
    #[inline]
    pub fn name(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.entries[before].name_end);
        &self.names[start as usize..self.entries[index].name_end as usize]
    }

    /// Leaves only the subdirectories. There must be no faults, which name entries by index.
    pub fn remove_files(&mut self) {
        let (mut entries, mut names) = (Vec::new(), Vec::new());
        for (index, entry) in self.entries.iter().enumerate().filter(|(_, entry)| entry.is_dir) {
            names.extend_from_slice(self.name(index));
            entries.push(ListedEntry { name_end: names.len() as u32, ..*entry });
        }
        (self.entries, self.names) = (entries, names);
    }

    /// Makes the entries children of `dir`, reports the faults, and adds what each entry says of
    /// its chain to `claims`.
    pub fn add_to(
        self,
        scan: &mut Scan,
        geometry: &Geometry,
        dir: NodeId,
        claims: &mut Vec<Claim>,
    ) {
        let volume = &mut scan.volume;
        let first_node = volume.node_count();
        let mut name_start = 0;
        for entry in &self.entries {
            let name = &self.names[name_start..entry.name_end as usize];
            name_start = entry.name_end as usize;
            let node = volume.add(dir, name, if entry.is_dir { Kind::Dir } else { Kind::File });
            let added = &mut volume[node];
            (added.size, (added.number, added.slot)) = (entry.size.into(), entry.slots);
            claims.push(Claim { node, first: entry.first, wanted: Some(entry.clusters) });
        }
        for fault in self.faults {
            report(scan, dir, fault, |index| NodeId((first_node + index) as u32));
        }
        let size = std::mem::take(&mut scan.volume[dir].size);
        if size != 0
            && let Some(base) = geometry.entry_at(&scan.volume, dir)
        {
            let message = format!("is a directory, but has a size of {size}");
            scan.report(field_wrong(&entry::LENGTH, base, 0, message).on(dir));
        }
    }
}

fn report(scan: &mut Scan, dir: NodeId, fault: EntryFault, node: impl Fn(usize) -> NodeId) {
    match fault {
        EntryFault::OfDirectory(finding) => scan.report(finding.on(dir)),
        EntryFault::OfEntry(index, finding) => scan.report(finding.on(node(index))),
        EntryFault::InvalidName(index, span, fault) => {
            scan.report_invalid_name(node(index), span, &fault)
        }
        EntryFault::DuplicateName(index, span) => scan.report_duplicate_name(node(index), span),
        EntryFault::Alias(index, finding) => {
            scan.volume.mark_restored(node(index), "its short name is changed; its long one stays");
            let rename = [Action::Rename(node(index))];
            let fix = Fix::new("give it a new short name; the long one stays", rename);
            scan.report(finding.on(node(index)).fix(fix));
        }
        EntryFault::NameInDoubt(index, why) => scan.volume.mark_nameless(node(index), why),
        EntryFault::EndInDoubt(index, why) => {
            scan.volume.mark_guessed(node(index), scan.volume[node(index)].size, why);
        }
        EntryFault::Destroyed(span, fill, fix) => {
            scan.volume.mark_incomplete(dir, 0, "some of its entries were overwritten");
            let structure = format!("the directory {}", scan.volume.shown(dir));
            scan.report_destroyed(&structure, (span, fill), &[dir], fix);
        }
    }
}
