//! Making and changing DUFS volumes.

use foldhash::HashMap;

use super::geometry::{Geometry, MAX_CLUSTER_SIZE, is_cluster_size};
use super::layout::{
    HEAD_MARK, KIND_DIRECTORY, KIND_FILE, NONE, TAIL_MARK, encode_link, encode_name, header,
    is_forbidden, make_root, name_fault, record, stamp,
};
use crate::device::{Overlay, Span};
use crate::editor::{Link, Packing, Rules, WorkingCopy, Writer, replace_forbidden, with_suffix};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::CreateOptions;
use crate::model::{Extent, Flags, NodeId, Time, Volume};
use crate::text;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    request.dialect_among(&[])?;
    let cluster_size = request.unit_size.unwrap_or(if request.size < 4 << 20 { 512 } else { 4096 });
    if !is_cluster_size(cluster_size.into()) {
        let most = text::size(MAX_CLUSTER_SIZE.into());
        return Err(Error::refused(format!(
            "a DUFS cluster is a multiple of 4 bytes, up to {most}"
        ))
        .hint(Hint::Change(Setting::ClusterSize)));
    }
    let geometry = Geometry::filling(request.size, cluster_size);
    if geometry.count < 2 {
        let least = Geometry { cluster_size, count: 2 }.full_size();
        return Err(Error::refused(format!("with such clusters DUFS needs {least} bytes or more"))
            .hint(Hint::Increase(Setting::Size)));
    }
    let name = request.label.unwrap_or("volume").as_bytes();
    if let Some(fault) = name_fault(&header::NAME, name) {
        return Err(Error::refused(format!("the label {fault}")).hint(Hint::Change(Setting::Label)));
    }
    let mut head = [0; header::SIZE];
    header::HEAD.set_bytes(&mut head, HEAD_MARK);
    header::NAME.set_bytes(&mut head, &encode_name(&header::NAME, name));
    header::CLUSTER_SIZE.set(&mut head, cluster_size);
    header::VOLUME_SIZE.set(&mut head, geometry.full_size());
    header::COUNT.set(&mut head, geometry.count);
    header::CLUSTER_HINT.set(&mut head, 1u32);
    header::FREE_COUNT.set(&mut head, geometry.count - 1);
    header::RECORD_HINT.set(&mut head, 1u32);
    header::TAIL.set_bytes(&mut head, TAIL_MARK);
    let mut root = [0; record::SIZE];
    make_root(&mut root, name, stamp(request.now));

    let mut image = Overlay::blank(request.size);
    image.write(0, &head);
    image.write(header::CREATED_DATE.at as u64, &stamp(request.now));
    image.write(geometry.link_at(0), &encode_link(NONE, NONE, 0));
    image.write_table(geometry.link_at(1), geometry.count - 1, |_| encode_link(0, 0, NONE));
    image.write(geometry.record_at(0), &root);
    Ok(image)
}

pub struct DufsWriter {
    geometry: Geometry,
    baked: bool,
    by_number: HashMap<u32, NodeId>,
    /// No record below this one is free.
    lowest_free: u32,
}

impl DufsWriter {
    pub fn new(geometry: Geometry, volume: &Volume, baked: bool) -> Self {
        let recorded = volume.ids().filter(|&id| !volume[id].flags.has(Flags::UNRECORDED));
        Self {
            geometry,
            baked,
            by_number: recorded.map(|id| (volume[id].number, id)).collect(),
            lowest_free: 1,
        }
    }

    fn base(&self, work: &WorkingCopy, node: NodeId) -> u64 {
        self.geometry.record_at(work.volume[node].number)
    }

    fn free_record(&mut self) -> Option<u32> {
        self.lowest_free =
            (self.lowest_free..self.geometry.count).find(|n| !self.by_number.contains_key(n))?;
        Some(self.lowest_free)
    }

    /// Writes a node's place in its record and in its parent's list.
    fn place(&self, work: &mut WorkingCopy, node: NodeId, slot: u32) {
        let (base, dir) = (self.base(work, node), work.volume[node].parent());
        work.volume[node].slot = slot;
        work.set(&record::PARENT, base, work.volume[dir].number);
        work.set(&record::SLOT, base, slot);
        set_word(work, dir, slot, work.volume[node].number);
    }
}

fn set_word(work: &mut WorkingCopy, dir: NodeId, index: u32, value: u32) {
    work.write_in(dir, 4 * u64::from(index), &value.to_be_bytes());
}

impl Writer for DufsWriter {
    fn rules(&self) -> Rules {
        Rules {
            found_directory: "lost+found",
            packing: Packing::ByNumber,
            root_is_pinned: true,
            contiguous_directories: true,
            free_is_zero: true,
            kinds_share_names: true,
        }
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        name_fault(&record::NAME, name)
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        // A rename that was cut off leaves the end of the old name behind the new one.
        let name = name.split(|&byte| byte == 0).find(|part| !part.is_empty()).unwrap_or_default();
        with_suffix(&replace_forbidden(name, is_forbidden), suffix, |name| {
            self.name_fault(name).is_none()
        })
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        Ok(self.geometry.file_clusters(size))
    }

    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32> {
        Ok(self
            .geometry
            .directory_clusters(work.volume.children(dir).len() + usize::from(adding.is_some())))
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let number = self.free_record().ok_or_else(|| {
            Error::no_room(
                "no space: every record is in use; remove something or use a larger volume",
            )
        })?;
        self.by_number.insert(number, node);
        work.volume[node].number = number;
        let mut bytes = [0; record::SIZE];
        record::KIND
            .set(&mut bytes, if work.volume[node].is_dir() { KIND_DIRECTORY } else { KIND_FILE });
        let base = self.base(work, node);
        work.image.write(base, &bytes);
        work.image.write(record::CREATED_DATE.span(base).start, &stamp(work.now));
        self.set_modified(work, node, work.now);
        Ok(())
    }

    fn delete_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let number = work.volume[node].number;
        self.by_number.remove(&number);
        self.lowest_free = self.lowest_free.min(number);
        work.image.write(self.base(work, node), &[0; record::SIZE]);
    }

    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let dir = work.volume[node].parent();
        let count = work.volume.children(dir).len() as u32;
        work.image
            .write(self.base(work, node), &encode_name(&record::NAME, work.volume.name(node)));
        self.place(work, node, count);
        set_word(work, dir, 0, count);
        Ok(())
    }

    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let dir = work.volume[node].parent();
        let siblings = work.volume.children(dir);
        let count = siblings.len() as u32;
        if let Some(&last) = siblings.iter().rev().find(|&&id| work.volume[id].slot == count) {
            self.place(work, last, work.volume[node].slot);
        }
        set_word(work, dir, count, 0);
        set_word(work, dir, 0, count - 1);
    }

    fn link(&mut self, work: &mut WorkingCopy, node: NodeId, link: Link) {
        let owner = work.volume[node].number;
        work.image.write_table(
            self.geometry.link_at(link.extent.start),
            link.extent.len,
            move |index| {
                encode_link(
                    link.next_of(index).unwrap_or(NONE),
                    link.previous_of(index).unwrap_or(NONE),
                    owner,
                )
            },
        );
    }

    fn release(&mut self, work: &mut WorkingCopy, extent: Extent) {
        work.image.write_table(self.geometry.link_at(extent.start), extent.len, |_| {
            encode_link(0, 0, NONE)
        });
    }

    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let base = self.base(work, node);
        work.set(&record::FIRST, base, work.volume.first_unit(node).unwrap_or(NONE));
        work.set(&record::LENGTH, base, work.volume[node].size);
    }

    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        work.image.write(record::EDITED_DATE.span(self.base(work, node)).start, &stamp(time));
    }

    fn rebuild_directory(&mut self, work: &mut WorkingCopy, dir: NodeId) -> Result<()> {
        let mut children = work.volume.children(dir).to_vec();
        children.sort_by_key(|&child| work.volume[child].slot);
        work.zero_in(dir, Span::new(0, u64::MAX));
        set_word(work, dir, 0, children.len() as u32);
        for (slot, child) in (1..).zip(children) {
            self.place(work, child, slot);
        }
        Ok(())
    }

    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()> {
        work.set(&header::FREE_COUNT, 0, work.free.total());
        let hint = work.get(&header::CLUSTER_HINT, 0) as u32;
        let first_free = work.free.runs().next();
        if work.free.run_at(hint).is_none()
            && let Some(run) = first_free
        {
            work.set(&header::CLUSTER_HINT, 0, run.start);
        }
        let hint = work.get(&header::RECORD_HINT, 0) as u32;
        if (hint >= self.geometry.count || self.by_number.contains_key(&hint))
            && let Some(number) = self.free_record()
        {
            work.set(&header::RECORD_HINT, 0, number);
        }
        Ok(())
    }

    fn mark_defragmented(&mut self, work: &mut WorkingCopy, moved: bool) {
        if moved || (!self.baked && work.get(&header::DEFRAGMENTED_DATE, 0) == 0) {
            work.image.write(header::DEFRAGMENTED_DATE.at as u64, &stamp(work.now));
        }
    }
}
