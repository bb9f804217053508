//! Testing one geometry against the volume: are the FATs, the directories and the files where it
//! says?
//!
//! Only what is found counts. Damage hides the same things from every geometry, so it cannot make a
//! wrong one look better than the right one. Take a floppy with one file of 3,000 bytes in a chain
//! of six clusters. Every root size finds the two FATs and the root. Only 512-byte clusters find the
//! chain. Only the right root size finds the file's last byte followed by zeros.

use super::dots::Dot;
use super::landmarks::{SECTOR, starts_table};
use super::sector;
use crate::device::{Device, Span, all_zero};
use crate::format::data_area::DataArea;
use crate::format::fat::directory::codepage::Codepage;
use crate::format::fat::directory::names::without_padding;
use crate::format::fat::directory::slot::{END, Slot, SlotClassifier, dot_cluster, slots};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, Width};
use crate::model::Extent;
use crate::recover::chains::Next;
use crate::recover::content::{guess_extension, usual_extension};
use crate::recover::destroyed::is_erased;

/// Hundreds of geometries may be tried, so each looks at a sample: the whole FAT of any floppy,
/// a root of four times the usual size, and the first few directories and files.
const TABLE_SAMPLE: u64 = 8 << 10;
const ROOT_SAMPLE: u64 = 64 << 10;
const MAX_TABLES: u32 = 4;
const MAX_DIRECTORIES: u32 = 8;
const MAX_FILES: usize = 24;

#[derive(Debug, Clone, Default)]
pub struct GeometryEvidence {
    /// Entries that lead to a directory whose `.` names the same cluster.
    pub directories: u32,
    /// Files whose chain has as many clusters as their size needs.
    pub chains: u32,
    /// Copies of the FAT whose head is in place.
    pub tables: u32,
    /// The root starts with an entry.
    pub has_root: bool,
    /// Files that start as their extension suggests.
    pub starts: u32,
    /// Files whose last byte is followed by zeros, to the end of its sector.
    pub ends: u32,
    /// `.` entries that the search came across, and that lie in the cluster they name.
    pub dots: u32,
    /// The fixed root reaches into no file or directory.
    pub root_is_clean: bool,
    /// Sectors of the root that cannot be a root's.
    pub root_misfits: u32,
    /// First and last sectors of files that are not blank. Few are, so this is a hint, but no proof.
    pub filled_edges: u32,
    /// Entry 1 of the FAT is an end mark of this width.
    pub width_fits: bool,
    /// A FAT, the root, a directory or a chain is not as this geometry has it.
    has_doubts: bool,
    /// A directory was found past cluster 2, whose place depends on every size.
    sizes_confirmed: bool,
    /// There are files behind a fixed root, and only their content can show that it has this size.
    needs_content: bool,
    /// Where the first files would lie if they are one run, each with its extension.
    files: Vec<(Span, Vec<u8>)>,
}

impl GeometryEvidence {
    /// Looks at metadata only.
    pub fn gather(device: &dyn Device, geometry: &Geometry) -> Self {
        let mut evidence = Self::default();
        let tables = evidence.read_tables(device, geometry);
        let classifier = SlotClassifier::new(geometry, Codepage::UNKNOWN);
        let mut listings = vec![evidence.read_root(device, geometry, &classifier, &tables)];
        let (units, mut visited) = (geometry.units(), 0);
        while let Some(listing) = listings.pop() {
            let is_entry = |slot: &Slot| slot.is_live() && !slot.is_label() && !slot.is_dot();
            for slot in slots(&listing).filter(is_entry).filter(|&s| !classifier.is_garbage(s)) {
                let first = slot.first(classifier.is_fat32);
                if !slot.is_dir() {
                    evidence.note_file(geometry, &tables, slot);
                } else if visited < MAX_DIRECTORIES {
                    visited += 1;
                    // One sector whatever the cluster size, so that none finds more by reading on.
                    let start = sector::read(device, units.offset(first));
                    if units.range.contains(first)
                        && dot_cluster(&start, classifier.is_fat32) == Some(first)
                    {
                        evidence.directories += 1;
                        evidence.sizes_confirmed |= first > FIRST_CLUSTER;
                        listings.push(start);
                    } else {
                        evidence.has_doubts = true;
                        // A directory whose `.` is damaged still lists its files.
                        if classifier.holds_entries(&start)
                            && dot_cluster(&start, classifier.is_fat32).is_none()
                        {
                            listings.push(start);
                        }
                    }
                }
            }
        }
        evidence
    }

    /// Also looks at the first and last sector of some files, and at the `dots` of the search.
    pub fn with_content(mut self, device: &dyn Device, geometry: &Geometry, dots: &[Dot]) -> Self {
        let area = DataArea::of(geometry);
        self.dots = dots.iter().filter(|&&dot| area.holds(dot)).count() as u32;
        for (file, extension) in &self.files {
            let head = device.bytes(Span::new(file.start, file.len.min(SECTOR)));
            if !all_zero(&head) {
                self.filled_edges += 1;
                self.starts += u32::from(starts_like_extension(extension, &head));
            }
            let last = file.end() - 1;
            let sector = sector::read(device, last / SECTOR * SECTOR);
            self.filled_edges += u32::from(!all_zero(&sector));
            let tail = &sector[(last % SECTOR) as usize..];
            // Four zeros are too many for chance.
            self.ends += u32::from(tail.len() > 4 && tail[0] != 0 && all_zero(&tail[1..]));
        }
        self
    }

    /// Whether the metadata alone leaves no room for another geometry.
    pub fn is_conclusive(&self, geometry: &Geometry) -> bool {
        // The directory confirms every size but the volume's, on which the FAT's width depends.
        let is_pinned = self.sizes_confirmed && self.width_fits && geometry.has_tight_table();
        is_pinned || !self.has_doubts && (self.sizes_confirmed || !self.needs_content)
    }

    /// Whether the content shows what the metadata could not: that the files are in place.
    pub fn is_confirmed_by_content(&self) -> bool {
        !self.has_doubts && self.root_is_clean && self.starts + self.ends > 0
    }

    /// The starts of the copies whose head is in place.
    fn read_tables(&mut self, device: &dyn Device, geometry: &Geometry) -> Vec<Vec<u8>> {
        let copies = 0..geometry.fats.min(MAX_TABLES);
        let samples = copies.clone().map(|copy| sample(device, geometry.fat(copy), TABLE_SAMPLE));
        let tables: Vec<_> = samples.filter(|table| starts_table(&table[..512])).collect();
        let width = geometry.width();
        let is_end = |value: u32| value | width.state_bits().iter().sum::<u32>() > width.mask() - 8;
        self.width_fits = tables.iter().any(|table| is_end(width.get(table, 1)));
        self.tables = tables.len() as u32;
        self.has_doubts |= tables.len() < copies.len() || !self.width_fits;
        tables
    }

    /// The root's sectors of entries. Those after a destroyed one count as much as any.
    fn read_root(
        &mut self,
        device: &dyn Device,
        geometry: &Geometry,
        classifier: &SlotClassifier,
        tables: &[Vec<u8>],
    ) -> Vec<u8> {
        let cluster = geometry.root.map(|cluster| geometry.units().span(Extent::unit(cluster)));
        let root = sample(device, cluster.unwrap_or(geometry.fixed_root()), ROOT_SAMPLE);
        let (mut entries, mut has_ended) = (Vec::new(), false);
        for (index, sector) in root.chunks(SECTOR as usize).enumerate() {
            if all_zero(sector) || is_erased(sector) {
                continue;
            }
            if has_ended || dot_cluster(sector, false).is_some() {
                // FAT32's root cluster may keep old data after its end mark.
                self.root_misfits += u32::from(!(geometry.is_fat32() && has_ended));
                break;
            }
            if classifier.holds_entries(sector) {
                self.has_root |= index == 0 && sector[0] != END;
                has_ended = slots(sector).next_back().is_some_and(|slot| all_zero(slot.0));
                entries.extend_from_slice(sector);
            } else {
                self.root_misfits += 1;
            }
        }
        self.root_is_clean = self.root_misfits == 0;
        // Past the two reserved entries and that of FAT32's root.
        let is_unused = all_zero(&root) && tables.iter().all(|table| all_zero(&table[12..]));
        self.has_doubts |= !(self.has_root || is_unused) || !self.root_is_clean;
        entries
    }

    fn note_file(&mut self, geometry: &Geometry, tables: &[Vec<u8>], slot: Slot) {
        let (first, size) = (slot.first(geometry.is_fat32()), u64::from(slot.size()));
        if size == 0 || first < FIRST_CLUSTER {
            return;
        }
        self.needs_content = !geometry.is_fat32();
        let units = geometry.units();
        let fits =
            |table: &Vec<u8>| chain_fits(table, geometry.width(), first, units.holding(size));
        match tables.iter().filter_map(fits).max() {
            Some(true) => self.chains += 1,
            Some(false) => self.has_doubts = true,
            None => {}
        }
        if self.files.len() < MAX_FILES {
            let extension = without_padding(&slot.name()[8..]).to_ascii_lowercase();
            self.files.push((Span::new(units.offset(first), size), extension));
        }
    }
}

fn sample(device: &dyn Device, span: Span, most: u64) -> Vec<u8> {
    device.bytes(Span::new(span.start, span.len.min(most)))
}

/// Whether the chain from `cluster` has `wanted` clusters; `None` if the sample cannot tell.
fn chain_fits(table: &[u8], width: Width, mut cluster: u32, wanted: u32) -> Option<bool> {
    let known = (table.len() * 8 / width as usize) as u32;
    for length in 1..=wanted.min(known) {
        if cluster >= known {
            return None;
        }
        match width.meaning(width.get(table, cluster)) {
            Next::End => {
                // An erased sector reads as end marks, which would fit any cluster large enough.
                let sector = width.span(Extent::unit(cluster)).start / SECTOR;
                let sector = table.chunks(SECTOR as usize).nth(sector as usize)?;
                return (!is_erased(sector)).then_some(length == wanted);
            }
            Next::Unit(next @ FIRST_CLUSTER..) => cluster = next,
            _ => break,
        }
    }
    Some(false)
}

/// `extension` is that of a short name, in lower case.
fn starts_like_extension(extension: &[u8], head: &[u8]) -> bool {
    let promised: &[u8] = match extension {
        b"exe" | b"dll" | b"efi" => return head.starts_with(b"MZ"),
        b"bin" => return false,
        b"bat" | b"cfg" | b"inf" | b"jso" | b"py" => b"txt",
        other => usual_extension(&[b".", other].concat()).map_or(other, str::as_bytes),
    };
    guess_extension(head).as_bytes() == promised
}
