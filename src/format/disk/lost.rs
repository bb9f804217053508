//! Deciding that a disk has lost its partition table, and saying what was found in its place.

use std::cell::OnceCell;

use super::detect::find_table;
use super::detected::Detected;
use super::found::Found;
use super::kind::{Promise, Scheme};
use super::layouts::{self, Layout, SLACK};
use super::location::UNLISTED;
use super::mbr::{self, BootRecord};
use super::survey::{MIB, NEAR, Survey, is_aligned};
use super::table::{Partition, PartitionTable, Patch, fix, patched};
use super::{USUAL_STARTS, listed, rebuild};
use crate::device::{Shared, Span};
use crate::format::Likelihood;
use crate::model::{Action, Code, Finding};
use crate::text;

/// The marks of partition tables that we do not read, and of flash dumps: Apple, Amiga, Sun, SGI,
/// BSD twice, ESP-IDF and U-Boot.
const OTHER_SCHEMES: [(u64, &[u8]); 8] = [
    (512, b"PM\0\0"),
    (0, b"RDSK"),
    (508, b"\xda\xbe"),
    (0, b"\x0b\xe5\xa9\x41"),
    (64, b"WEV\x82"),
    (512, b"WEV\x82"),
    (0x8000, b"\xaa\x50\x01"),
    (0, b"\x27\x05\x19\x56"),
];

/// An image, with what its start looks like and the table that governs it.
pub struct Disk<'a> {
    pub image: &'a Shared,
    pub whole: Detected,
    pub table: Option<PartitionTable>,
    survey: OnceCell<Survey>,
}

pub struct Lost {
    /// It has a fix if there is one layout, and a table can describe that.
    pub finding: Finding,
    pub layouts: Vec<Layout>,
}

impl Lost {
    /// The partitions as the fix would number them, or else the volumes of every layout in order.
    pub fn as_table(&self, image: &Shared) -> PartitionTable {
        let mut table = PartitionTable::new("lost", 512);
        (table.read_only, table.findings) = (Some(UNLISTED), vec![self.finding.clone()]);
        let actions = self.finding.fix.iter().flat_map(|fix| &fix.actions);
        let patches: Vec<Patch> = actions
            .filter_map(|action| match action {
                Action::Write { at, bytes } => Some((*at, bytes.clone())),
                _ => None,
            })
            .collect();
        if !patches.is_empty()
            && let Some(rebuilt) = Disk::read(&patched(image, &patches)).table
        {
            table.partitions = rebuilt.partitions;
            table.findings[0].message += ". A repair writes the table back";
            return table;
        }
        let mut spans: Vec<Span> = self.layouts.iter().flatten().map(|found| found.span).collect();
        spans.sort_unstable();
        spans.dedup_by_key(|span| span.start);
        for (span, number) in spans.into_iter().zip(1..) {
            let (kind, entry) = ("found by a search".into(), mbr::ENTRIES_AND_SIGNATURE);
            table.partitions.push(Partition {
                number,
                span,
                kind,
                code: None,
                entry,
                within: None,
            });
        }
        table
    }
}

impl<'a> Disk<'a> {
    pub fn read(image: &'a Shared) -> Self {
        Self::starting_with(image, Detected::of(image.as_ref()))
    }

    pub fn starting_with(image: &'a Shared, whole: Detected) -> Self {
        Self { image, whole, table: find_table(image, whole), survey: OnceCell::new() }
    }

    pub fn survey(&self) -> &Survey {
        self.survey.get_or_init(|| Survey::of(self.image, Span::new(0, self.image.len())))
    }

    /// `None` if the table is good enough, or nothing shows that there ever was one.
    pub fn lost(&self) -> Option<Lost> {
        let is_protected = || BootRecord::read(self.image.as_ref(), 0).announces_gpt();
        let Some(table) = &self.table else {
            let scheme = if is_protected() { Scheme::Gpt } else { Scheme::Mbr };
            return self.listing(
                "the disk has no partition table",
                scheme,
                self.layouts_without_table(),
            );
        };
        let scheme = if table.gpt.is_some() { Scheme::Gpt } else { Scheme::Mbr };
        match &table.gpt {
            Some(gpt) if !gpt.chosen().is_sound && table.may_change(self.image) => {
                self.rebuilt("no copy of the GPT passes its checksum", scheme)
            }
            _ if table.leaves().next().is_none() && table.may_change(self.image) => {
                self.rebuilt(&format!("the {} lists no partitions", table.scheme), scheme)
            }
            Some(gpt) if gpt.sound_primary().is_none() && !is_protected() => self.outlived(table),
            _ => None,
        }
    }

    fn layouts_without_table(&self) -> Vec<Layout> {
        let image = self.image;
        let is_marked =
            |&(at, mark): &(u64, &[u8])| image.bytes(Span::new(at, mark.len() as u64)) == mark;
        match self.whole {
            Detected::Unknown if !OTHER_SCHEMES.iter().any(is_marked) => {
                layouts::possible(image, self.survey())
            }
            Detected::Ours(_, Likelihood::Damaged) => self.layouts_instead_of_bare(),
            // Its superblock lies before the first partition, where partitioning leaves it.
            Detected::Foreign(foreign) if foreign.is("ext4") => self.layouts_instead_of_bare(),
            _ => Vec::new(),
        }
    }

    /// Whether a volume lies as only a partition would. One that does not may be an image file in
    /// a volume whose start is destroyed, or a part of some firmware.
    pub(super) fn is_surely_partition(&self, found: &Found) -> bool {
        const LARGEST_FLOPPY: u64 = 2880 << 10;
        let (Span { start, len }, disk_len) = (found.span, self.image.len());
        let is_large = len >= disk_len / 8;
        let is_floppy = found.has_length && len <= LARGEST_FLOPPY && !is_large;
        let is_wiped = self.image.is_zero(mbr::ENTRIES_AND_SIGNATURE) || self.table.is_some();
        let fills_disk = start < MIB && len >= disk_len - disk_len / 16;
        let is_usual = USUAL_STARTS.contains(&start)
            || is_wiped && is_aligned(start) && (start < NEAR || is_large);
        found.states_start || fills_disk || is_usual && !is_floppy
    }

    fn rebuilt(&self, what: &str, scheme: Scheme) -> Option<Lost> {
        self.listing(what, scheme, layouts::possible(self.image, self.survey()))
    }

    fn listing(&self, what: &str, scheme: Scheme, layouts: Vec<Layout>) -> Option<Lost> {
        let is_gpt = scheme == Scheme::Gpt;
        if !layouts.iter().flatten().any(|found| is_gpt || self.is_surely_partition(found)) {
            return None;
        }
        let [layout] = &layouts[..] else { return Some(self.undecided(what, layouts)) };
        let volumes = listed(layout.iter().map(|found| self.describe(found)), "; ");
        let mut message = format!("{what}, but a search found {volumes}");
        let ends = layout.iter().map(|it| if it.has_length { it.span.end() } else { u64::MAX });
        let starts = layout.iter().map(|found| found.span.start).chain([self.image.len()]);
        for (at, next) in [0].into_iter().chain(ends).zip(starts) {
            if next.saturating_sub(at) >= NEAR {
                let len = text::size(next - at);
                message += &format!(". No volume was found in the {len} from offset {at}");
            }
        }
        if let Some(at) = self.survey().stopped_at {
            message += &format!(". The search stopped at offset {at}, so there may be more");
        }
        let fix = match rebuild::table(self.image, self.survey(), layout, scheme) {
            Ok((summary, patches)) => Some(fix(summary, patches)),
            Err(error) => {
                message += &format!(". No table can list them: {}", error.message());
                None
            }
        };
        Some(Lost { finding: finding(message).fix(fix), layouts })
    }

    /// A backup GPT alone may be from before the disk was last written with an image.
    fn outlived(&self, table: &PartitionTable) -> Option<Lost> {
        let found = layouts::possible(self.image, self.survey()).into_iter().next()?;
        let first_in = |span: Span| found.iter().find(|it| it.span.start == span.start);
        let spans: Vec<Span> = (table.leaves())
            .filter(|leaf| leaf.promise() != Promise::NoFilesystem)
            .map(|leaf| leaf.span)
            .collect();
        let is_contradicted = |&span: &Span| {
            let is_stray =
                |it: &Found| it.span.start != span.start && span.intersection(it.span).is_some();
            first_in(span).is_none_or(|own| own.has_length) && found.iter().any(is_stray)
        };
        let is_filled = |&span: &Span| {
            first_in(span).is_some_and(|own| own.span.len.abs_diff(span.len) <= SLACK)
        };
        let all_lead_somewhere = spans.len() > 1 && spans.iter().all(|&it| first_in(it).is_some());
        if all_lead_somewhere || !spans.iter().any(is_contradicted) {
            return None;
        }
        let what = "the partition table is lost, and the backup GPT does not fit the volumes";
        if !spans.iter().any(is_filled) {
            return self.rebuilt(what, Scheme::Mbr);
        }
        let listed = spans.iter().map(|&span| Found::listed(self.image, span));
        Some(self.undecided(what, vec![listed.collect(), found.clone()]))
    }

    fn undecided(&self, what: &str, layouts: Vec<Layout>) -> Lost {
        let mut message = format!("{what}. Two layouts are possible, so neither is written.");
        for (layout, name) in layouts.iter().zip(["One", "The other"]) {
            let volumes = layout.iter().map(|found| {
                let date = layouts::last_written(self.image, *found);
                let date = date.map_or(String::new(), |date| format!(", last written {date}"));
                let (first, count) = (found.span.start / 512, found.span.len / 512);
                format!("{} (sectors {first},{count}{date})", self.describe(found))
            });
            message += &format!(" {name}: {}.", listed(volumes, "; "));
        }
        message += " Look at each volume with `dufs-inspect --offset`, then write the right layout with sfdisk";
        if layouts.iter().flatten().any(|found| found.span.start == 0 && found.content.is_ours()) {
            message += ". If the disk is the one volume at offset 0, repair it with `--offset 0`";
        }
        Lost { finding: finding(message), layouts }
    }

    fn describe(&self, found: &Found) -> String {
        let Span { start, len } = found.span;
        let len = if found.has_length { text::size(len) } else { "unknown length".into() };
        let name = layouts::name(self.image, found);
        let place = if start > 0 && start.is_multiple_of(MIB) {
            format!("{}M", start / MIB)
        } else {
            start.to_string()
        };
        format!("{name} of {len} at offset {place}")
    }
}

fn finding(message: String) -> Finding {
    Finding::new(Code::PartitionTableLost, message).at(mbr::ENTRIES_AND_SIGNATURE)
}
