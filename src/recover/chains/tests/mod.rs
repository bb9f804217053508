//! One small volume for each of the solver's rules.

mod broken_links;
mod counting;
mod destroyed_sectors;

use super::destroyed;
use super::{ChainRules, Chains, Claim, Links, LinksBuilder, LostEntries, Next, doubt_disputed};
use crate::check::Scan;
use crate::device::{Memory, Span};
use crate::model::{Code, Condition, Extent, Kind, NodeId, Runs, Units, Volume};
use crate::recover::destroyed::DestroyedUnits;

const UNIT: usize = 512;
const RANGE: Extent = Extent::between(2, 640);
/// The table is at the start, with 128 entries to a sector.
const DATA: usize = 4096;
const END: u32 = u32::MAX;

#[derive(Clone)]
struct TestEntry {
    name: &'static str,
    first: u32,
    size: u64,
    written: u64,
}

/// A volume to be damaged. Files end 100 bytes before the end of their last unit.
#[derive(Clone)]
struct Disk {
    bytes: Vec<u8>,
    files: Vec<TestEntry>,
    /// Whether zeros follow a file's end, or old data.
    is_padded: bool,
    /// The sign that the root has lost entries.
    cut: Option<LostEntries>,
}

impl ChainRules for Disk {
    fn link_span(&self, unit: u32) -> Span {
        Span::new(4 * u64::from(unit), 4)
    }

    fn first_span(&self, _: &Volume, _: NodeId) -> Option<Span> {
        None
    }

    fn size_span(&self, _: &Volume, _: NodeId) -> Option<Span> {
        None
    }

    fn max_units(&self) -> u32 {
        RANGE.len
    }

    fn written(&self, _: &Scan, node: NodeId) -> Option<u64> {
        Some(self.files[node.index() - 2].written)
    }

    fn zeros_read_as_free(&self) -> bool {
        true
    }
}

/// The units of "3-5, 9".
fn units(runs: &str) -> Vec<u32> {
    let run = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        first.parse::<u32>().unwrap()..=last.parse().unwrap()
    };
    runs.split(", ").flat_map(run).collect()
}

impl Disk {
    fn padded() -> Self {
        Self {
            bytes: vec![0; DATA + UNIT * RANGE.len as usize],
            files: Vec::new(),
            is_padded: true,
            cut: None,
        }
    }

    fn unpadded() -> Self {
        Self { is_padded: false, ..Self::padded() }
    }

    fn content(&mut self, unit: u32) -> &mut [u8] {
        &mut self.bytes[DATA + UNIT * (unit - RANGE.start) as usize..][..UNIT]
    }

    fn link(&mut self, unit: u32, next: u32) -> &mut Self {
        self.bytes[4 * unit as usize..][..4].copy_from_slice(&next.to_le_bytes());
        self
    }

    fn data(&mut self, runs: &str) -> &mut Self {
        for unit in units(runs) {
            self.content(unit).fill(0x80 | unit as u8);
        }
        self
    }

    /// A chain with content, and no entry.
    fn chain(&mut self, runs: &str) -> &mut Self {
        let chain = units(runs);
        for (&unit, &next) in chain.iter().zip(chain[1..].iter().chain(&[END])) {
            self.link(unit, next);
        }
        self.data(runs)
    }

    fn entry(&mut self, name: &'static str, first: u32, size: u64) -> &mut Self {
        self.files.push(TestEntry { name, first, size, written: 0 });
        self
    }

    fn file(&mut self, name: &'static str, runs: &str) -> &mut Self {
        // Each file ends at a byte of its own.
        let (chain, padding) = (units(runs), 100 + self.files.len());
        self.chain(runs);
        if self.is_padded {
            self.content(chain[chain.len() - 1])[UNIT - padding..].fill(0);
        }
        self.entry(name, chain[0], (UNIT * chain.len() - padding) as u64)
    }

    fn last_entry(&mut self) -> &mut TestEntry {
        self.files.last_mut().unwrap()
    }

    fn starts_like_a_photo(&mut self, unit: u32) -> &mut Self {
        self.content(unit)[..4].copy_from_slice(b"\xFF\xD8\xFF\xE0");
        self
    }

    fn free(&mut self, runs: &str) -> &mut Self {
        for unit in units(runs) {
            self.link(unit, 0);
        }
        self
    }

    /// Fills the sector with the entries of units 128-255.
    fn destroy(&mut self, mut byte: impl FnMut() -> u8) -> &mut Self {
        self.bytes[512..1024].fill_with(&mut byte);
        self
    }

    fn links(&self) -> Links {
        let mut builder = LinksBuilder::new(RANGE);
        for (unit, &word) in RANGE.units().zip(&self.bytes.as_chunks().0[2..]) {
            match u32::from_le_bytes(word) {
                0 => builder.entry(unit, Next::Free),
                END => builder.entry(unit, Next::End),
                next if next == unit + 1 => {}
                next => builder.entry(unit, Next::Unit(next)),
            }
        }
        builder.finish()
    }

    fn solve(&self) -> Solved {
        self.solve_with_copies(&[])
    }

    /// Reads the volume as FAT does: the sound chains first say which sectors are destroyed.
    fn solve_with_copies(&self, copies: &[Links]) -> Solved {
        let (device, links) = (Memory(self.bytes.clone()), self.links());
        let area = Units { noun: "unit", size: UNIT as u32, range: RANGE, origin: DATA as u64 };
        let mut volume = Volume::new("test", area);
        let mut claims = Vec::new();
        for file in &self.files {
            let node = volume.add(NodeId::ROOT, file.name.as_bytes(), Kind::File);
            volume[node].size = file.size;
            let first = if file.first == 0 { Next::End } else { links.pointer(file.first) };
            claims.push(Claim { node, first, wanted: Some(area.holding(file.size)) });
        }
        let mut as_read = Chains::new(&links, self);
        as_read.claim_all(&mut volume.clone(), &claims);
        let found = destroyed::find(&device, &links, self);
        let ranges: Vec<DestroyedUnits> = as_read.confirmed_destroyed(found);
        let links = links.without(&DestroyedUnits::units_of(&ranges));
        let (mut scan, mut chains) = (Scan::new(&device, volume), Chains::new(&links, self));
        chains.set_destroyed(ranges);
        chains.claim_all(&mut scan.volume, &claims);
        chains.cut_directories.extend(self.cut.map(|cut| (NodeId::ROOT, cut)));
        chains.finish(&mut scan);
        doubt_disputed(&mut scan, copies, self);
        let codes = scan.findings.finish(&mut scan.volume).iter().map(|it| it.code).collect();
        Solved { volume: scan.volume, codes }
    }
}

struct Solved {
    volume: Volume,
    codes: Vec<Code>,
}

impl Solved {
    /// "3-5, 9: guessed after 3", with the number of units that are certain.
    fn of(&self, name: &str) -> String {
        let volume = &self.volume;
        let node = volume.ids().find(|&id| volume.name(id) == name.as_bytes()).unwrap();
        let (chain, condition) = (volume.extents(node).listed(), volume.condition(node));
        match volume.damage.get(&node).and_then(|damage| damage.guessed_from) {
            Some(from) if condition == Condition::Guessed => {
                format!("{chain}: guessed after {}", volume.units.holding(from))
            }
            _ => format!("{chain}: {}", condition.name()),
        }
    }

    /// The chains that are kept as found files.
    fn found(&self) -> Vec<String> {
        let orphans = self.volume.children(NodeId::ORPHANS).iter();
        orphans.map(|&id| self.volume.extents(id).listed()).collect()
    }
}
