//! Other sizes of a DUFS volume.
//!
//! The cluster count alone sets the length of both tables, and nothing is aligned. So the data
//! can stay in place only if the count changes by certain steps.

use foldhash::{HashMap, HashSet};

use super::geometry::{Geometry, HEADER, PER_CLUSTER};
use super::layout::{NONE, encode_link, header, list_head, list_slot, record};
use crate::device::{Clip, Overlay, Span};
use crate::editor::resize::{ChainTable, NeededRun, NewGeometry, Outline, Renumbering, Resizer};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{NodeId, Runs};

pub struct DufsResizer<'a> {
    pub analysis: &'a Analysis,
    pub geometry: Geometry,
}

impl DufsResizer<'_> {
    /// The largest count up to `most` at which the data area starts a whole number of clusters
    /// from where it does now, unless that gives up too much of the room.
    fn aligned_count(&self, most: u32) -> Option<u32> {
        let Geometry { cluster_size, count } = self.geometry;
        let size = u64::from(cluster_size);
        let common =
            (1..=PER_CLUSTER).rfind(|&n| PER_CLUSTER.is_multiple_of(n) && size % n == 0)?;
        let change = i64::from(most) - i64::from(count);
        let given_up = change.rem_euclid((size / common) as i64);
        let is_little = given_up <= i64::from(most) / 64 && given_up <= change.abs() / 8;
        is_little.then(|| most - given_up as u32)
    }
}

impl Resizer for DufsResizer<'_> {
    fn length(&self) -> u64 {
        self.geometry.full_size().min(self.analysis.device.len())
    }

    fn sector_size(&self) -> u64 {
        1
    }

    fn geometries(&self, len: u64) -> Result<Vec<Box<dyn NewGeometry + '_>>> {
        let filling = Geometry::filling(len, self.geometry.cluster_size);
        if filling.count < 2 {
            return Err(Error::refused("DUFS needs at least two clusters"));
        }
        if len - filling.full_size() >= PER_CLUSTER + u64::from(filling.cluster_size) {
            return Err(Error::refused(format!("DUFS has at most {} clusters", filling.count)));
        }
        let counts = self.aligned_count(filling.count).into_iter().chain([filling.count]);
        let resized = |count| {
            Box::new(NewDufs::new(self, Geometry { count, ..filling })) as Box<dyn NewGeometry>
        };
        Ok(counts.map(resized).collect())
    }
}

struct NewDufs<'a> {
    analysis: &'a Analysis,
    old: Geometry,
    new: Geometry,
    /// The new numbers of the records that lie past the end of the new table.
    moved_records: HashMap<u32, u32>,
    first_free_record: Option<u32>,
}

impl<'a> NewDufs<'a> {
    /// Every record has a cluster, so there are enough records if there are enough clusters.
    fn new(resizer: &DufsResizer<'a>, new: Geometry) -> Self {
        let volume = &resizer.analysis.volume;
        let numbers = || volume.ids().map(|id| volume[id].number);
        let taken: HashSet<u32> = numbers().collect();
        let mut free = (1..new.count).filter(|number| !taken.contains(number));
        let moved_records = numbers().filter(|&n| n >= new.count).zip(&mut free).collect();
        let (analysis, old) = (resizer.analysis, resizer.geometry);
        Self { analysis, old, new, moved_records, first_free_record: free.next() }
    }

    fn number(&self, old: u32) -> u32 {
        self.moved_records.get(&old).copied().unwrap_or(old)
    }

    fn write_links(&self, image: &mut Overlay, numbers: &Renumbering) {
        let volume = &self.analysis.volume;
        let nodes = (0..volume.node_count() as u32).map(NodeId);
        let owners: Vec<u32> = nodes.map(|id| self.number(volume[id].number)).collect();
        let table = ChainTable::new(volume, numbers, |_| true);
        let table = table.encoded(self.new.count, encode_link(0, 0, NONE), move |run, cluster| {
            let (next, previous) = (run.next_of(cluster), run.previous_of(cluster));
            encode_link(next.unwrap_or(NONE), previous.unwrap_or(NONE), owners[run.node.index()])
        });
        image.paste(self.new.link_at(0), Clip::of(&table, Span::new(0, table.len())));
    }

    fn write_records(&self, image: &mut Overlay, numbers: &Renumbering) {
        let volume = &self.analysis.volume;
        let mut nodes: Vec<NodeId> = volume.ids().collect();
        nodes.sort_by_key(|&id| self.number(volume[id].number));
        image.zero(self.new.records());
        for node in nodes {
            let mut bytes = self.analysis.device.bytes(self.old.record_span(volume[node].number));
            let parent = self.number(record::PARENT.get32(&bytes));
            record::PARENT.set(&mut bytes, parent);
            record::FIRST.set(&mut bytes, numbers.first_unit(volume, node).unwrap_or(NONE));
            image.write(self.new.record_at(self.number(volume[node].number)), &bytes);
        }
    }
}

impl NewGeometry for NewDufs<'_> {
    fn outline(&self) -> Outline {
        let volume = &self.analysis.volume;
        // The library looks for the root at cluster 0, and misreads a fragmented directory.
        let needed = |node| NeededRun {
            node,
            len: volume.extents(node).total(),
            start: (node == NodeId::ROOT).then_some(0),
            is_new: false,
        };
        let directories = volume.ids().filter(|&id| volume[id].is_dir()).map(needed);
        Outline {
            format: volume.format,
            len: self.new.full_size(),
            units: self.new.units(),
            needed_runs: directories.filter(|run| run.len > 1 || run.start.is_some()).collect(),
            notes: Vec::new(),
        }
    }

    fn renumber(&mut self, directory: &mut [u8], _: &Renumbering) {
        let count = list_head::COUNT.get32(directory) as usize;
        for slot in directory.chunks_exact_mut(list_slot::SIZE).skip(1).take(count) {
            let number = self.number(list_slot::CHILD.get32(slot));
            list_slot::CHILD.set(slot, number);
        }
    }

    fn write_tables(&mut self, image: &mut Overlay, numbers: &Renumbering) {
        let mut head = self.analysis.device.bytes(Span::new(0, HEADER));
        header::VOLUME_SIZE.set(&mut head, self.new.full_size());
        header::COUNT.set(&mut head, self.new.count);
        header::FREE_COUNT.set(&mut head, numbers.free.total());
        header::CLUSTER_HINT.set(&mut head, numbers.free.first().map_or(1, |run| run.start));
        header::RECORD_HINT.set(&mut head, self.first_free_record.unwrap_or(1));
        image.write(0, &head);
        self.write_links(image, numbers);
        self.write_records(image, numbers);
    }
}
