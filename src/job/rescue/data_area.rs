//! Working out where an old volume's clusters lie, from its directories and its files' first bytes.
//!
//! It is given the directory entries that no known volume owns, and picks the data area that most
//! of them confirm. A directory confirms it by naming its own cluster. A file entry confirms it if
//! its first cluster then has the signature that its extension calls for.
//!
//! Say `A.JPG` is in cluster 10 and `B.JPG` in cluster 50, and the scan saw JPEGs start 160 KiB
//! apart. Clusters of 4 KiB would put both entries on a JPEG, and a third entry confirms that.

use super::scan::Entries;
use crate::device::{Device, Span};
use crate::format::former::{DataArea, Family};
use crate::model::Kind;
use crate::recover::content::{self, FileType};

/// Two known places give an area's start and cluster size, and a third one tests them.
const LEAST_CONFIRMATIONS: usize = 3;
/// How many runs of entries are read, and how much of each: some dozens of entries.
pub const SAMPLE: usize = 64;
const SAMPLE_BYTES: u64 = 4 << 10;
/// How many directories are tried against every file start, which costs a pass over those each.
const FULLEST: usize = 3;
/// How many of the areas that directories agree on are tried.
const MOST_CANDIDATES: usize = 16;

/// A run of entries, with the first cluster and the type of each file whose name has one.
struct SampledEntries {
    entries: Entries,
    files: Vec<(u32, FileType)>,
}

pub struct AreaFinder<'a> {
    pub device: &'a dyn Device,
    pub family: &'a Family,
    pub file_starts: &'a [u64],
}

impl AreaFinder<'_> {
    /// The best area for `unexplained`. One that a volume is `known` to have needs one confirmation.
    pub fn best(&self, unexplained: &[Entries], known: &[DataArea]) -> Option<DataArea> {
        let sample = unexplained.iter().step_by(unexplained.len().div_ceil(SAMPLE).max(1));
        let sample: Vec<SampledEntries> = sample.map(|&entries| self.read(entries)).collect();
        let named: Vec<_> =
            unexplained.iter().filter_map(|one| Some((one.span.start, one.cluster?))).collect();
        let mut candidates = known.to_vec();
        candidates.extend((self.family.areas)(&named).into_iter().take(MOST_CANDIDATES));
        let best_of = |candidates: &[DataArea]| {
            let count = |area| sample.iter().map(|one| self.confirmations(one, area)).sum();
            let counted = candidates.iter().map(|&area| (count(area), area));
            let is_enough = |&(count, area): &(usize, DataArea)| {
                count >= if known.contains(&area) { 1 } else { LEAST_CONFIRMATIONS }
            };
            // Of equals, the first.
            counted.filter(is_enough).rev().max_by_key(|&(count, _)| count)
        };
        if let Some((count, area)) = best_of(&candidates)
            && count >= LEAST_CONFIRMATIONS
        {
            return Some(area);
        }
        let mut fullest: Vec<&SampledEntries> = sample.iter().collect();
        fullest.sort_by_key(|directory| std::cmp::Reverse(directory.files.len()));
        for directory in fullest.into_iter().take(FULLEST) {
            candidates.extend(self.areas_by_files(directory));
        }
        best_of(&candidates).map(|(_, area)| area)
    }

    /// Whether these entries are one of this area's directories. One that lists no file of a known
    /// type, or whose files are all overwritten, can only be told by where it starts.
    pub fn belongs(&self, entries: Entries, area: DataArea) -> bool {
        let directory = self.read(entries);
        self.confirmations(&directory, area) > 0
            || entries.cluster.is_none()
                && directory.files.is_empty()
                && starts_cluster(area, entries)
    }

    fn read(&self, entries: Entries) -> SampledEntries {
        let bytes =
            self.device.bytes(Span::new(entries.span.start, entries.span.len.min(SAMPLE_BYTES)));
        let listed = (self.family.entries)(&bytes).into_iter().filter(|file| file.size > 0);
        let files = listed.filter(|entry| entry.kind == Kind::File);
        let files = files.filter_map(|file| Some((file.first, FileType::named_by(&file.name)?)));
        SampledEntries { entries, files: files.collect() }
    }

    fn is_start(&self, area: DataArea, cluster: u32) -> bool {
        area.offset(cluster).is_some_and(|offset| self.file_starts.binary_search(&offset).is_ok())
    }

    fn confirmations(&self, directory: &SampledEntries, area: DataArea) -> usize {
        let entries = directory.entries;
        let by_itself = match entries.cluster {
            Some(cluster) if area.offset(cluster) == Some(entries.span.start) => 1,
            None if entries.span.start >= area.start => 0,
            _ => return 0,
        };
        let is_as_named = |&&(first, file_type): &&(u32, FileType)| {
            let head = |offset| self.device.bytes(Span::new(offset, content::HEAD as u64));
            self.is_start(area, first)
                && area.offset(first).is_some_and(|at| FileType::of(&head(at)) == Some(file_type))
        };
        let by_files = directory.files.iter().filter(is_as_named).count();
        // Where files are small, a wrong area puts a few entries on other files by chance.
        if by_itself == 0 && by_files * 4 < directory.files.len() {
            return 0;
        }
        by_itself + by_files
    }

    /// The areas that put the most of a directory's files on a start. Its last file, which a newer
    /// volume is the least likely to have reached, is tried on each start in turn.
    fn areas_by_files(&self, directory: &SampledEntries) -> Vec<DataArea> {
        const ANCHORS: usize = 2;
        let mut found = Vec::new();
        for (place, &(anchor, _)) in directory.files.iter().enumerate().rev().take(ANCHORS) {
            let neighbours = &directory.files[place.saturating_sub(2)..place];
            for size in (9..=self.family.largest_cluster.ilog2()).map(|shift| 1 << shift) {
                let areas =
                    self.file_starts.iter().filter_map(|&at| DataArea::placing(anchor, at, size));
                for area in areas.take_while(|area| area.start <= directory.entries.span.start) {
                    let is_start = |&(first, _): &(u32, FileType)| self.is_start(area, first);
                    if starts_cluster(area, directory.entries) && neighbours.iter().any(is_start) {
                        let count = directory.files.iter().filter(|file| is_start(file)).count();
                        found.push((count, area));
                    }
                }
            }
        }
        found.sort_by_key(|&(count, area)| (std::cmp::Reverse(count), area));
        found.dedup();
        found.into_iter().take(MOST_CANDIDATES).map(|(_, area)| area).collect()
    }
}

fn starts_cluster(area: DataArea, entries: Entries) -> bool {
    let distance = entries.span.start.checked_sub(area.start);
    distance.is_some_and(|distance| distance % u64::from(area.cluster_size) == 0)
}
