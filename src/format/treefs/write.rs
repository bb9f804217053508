//! Changing a treefs image. Edits only change the model and put content past the end; `recompute`
//! then writes the whole stream again, as the original does when it is unmounted.

use foldhash::HashMap;

use super::layout::{self, Record, TIMES, tail};
use crate::device::{Clip, Device, Overlay, Span};
use crate::editor::{FreeSpace, Link, Packing, Rules, WorkingCopy, Writer};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{CreateOptions, byte_names};
use crate::model::{Extent, NodeId, Time, Times};
use crate::text;

/// Bytes are numbered in 32 bits, and an edit needs as many again to work in.
pub const LONGEST_IMAGE: u64 = i32::MAX as u64;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    request.dialect_among(&[])?;
    request.refuse_label()?;
    if request.unit_size.is_some() {
        return Err(Error::refused("treefs has no blocks").hint(Hint::Omit(Setting::ClusterSize)));
    }
    // The image is as long as its records, whatever size was asked for.
    Ok(Overlay::blank(0))
}

fn too_large(what: &str) -> Error {
    Error::no_room(format!(
        "{what} is too large: a treefs image can have up to {}",
        text::size(LONGEST_IMAGE)
    ))
}

pub struct TreefsWriter {
    times: HashMap<NodeId, [u8; TIMES]>,
    fixed_length: Option<u64>,
}

impl TreefsWriter {
    pub fn new(
        device: &dyn Device,
        records: &[(Record, NodeId)],
        fixed_length: Option<u64>,
    ) -> Self {
        let times_of = |(record, node): &(Record, NodeId)| {
            let mut times = [0; TIMES];
            device.read(record.tail().start, &mut times);
            (*node, times)
        };
        Self { times: records.iter().rev().map(times_of).collect(), fixed_length }
    }

    fn times(&mut self, node: NodeId, now: Time) -> &mut [u8; TIMES] {
        self.times.entry(node).or_insert_with(|| {
            let mut times = [0; TIMES];
            for time in [tail::ACCESSED, tail::MODIFIED] {
                time.set(&mut times, now.unix() as u64);
            }
            times
        })
    }
}

impl Writer for TreefsWriter {
    fn rules(&self) -> Rules {
        Rules {
            found_directory: "lost+found",
            packing: Packing::Nothing,
            root_is_pinned: false,
            contiguous_directories: false,
            free_is_zero: false,
            kinds_share_names: false,
        }
    }

    fn room_to_grow(&self, after: u32) -> Option<Extent> {
        Some(Extent::between(after, u32::MAX - 1))
    }

    fn max_len(&self) -> Option<u64> {
        Some(self.fixed_length.unwrap_or(LONGEST_IMAGE))
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        byte_names::fault(name, usize::MAX, "treefs")
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        byte_names::legal(name, suffix, usize::MAX)
    }

    /// The original loader overruns its buffer on a name or path of 24, 40, 56... bytes.
    fn is_reserved_name(&self, work: &WorkingCopy, dir: NodeId, name: &[u8]) -> bool {
        let above = if dir == NodeId::ROOT { 0 } else { work.volume.path(dir).len() };
        [name.len(), above + 1 + name.len()].iter().any(|&length| length >= 24 && length % 16 == 8)
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        (size <= LONGEST_IMAGE).then_some(size as u32).ok_or_else(|| too_large(&text::size(size)))
    }

    fn directory_units(&mut self, _: &WorkingCopy, _: NodeId, _: Option<&[u8]>) -> Result<u32> {
        Ok(0)
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        self.times(node, work.now);
        Ok(())
    }

    fn delete_node(&mut self, _: &mut WorkingCopy, _: NodeId) {}

    fn add_entry(&mut self, _: &mut WorkingCopy, _: NodeId) -> Result<()> {
        Ok(())
    }

    fn remove_entry(&mut self, _: &mut WorkingCopy, _: NodeId) {}

    fn link(&mut self, _: &mut WorkingCopy, _: NodeId, _: Link) {}

    fn release(&mut self, _: &mut WorkingCopy, _: Extent) {}

    fn write_node(&mut self, _: &mut WorkingCopy, _: NodeId) {}

    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        tail::MODIFIED.set(self.times(node, work.now), time.unix() as u64);
    }

    fn set_accessed(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        tail::ACCESSED.set(self.times(node, work.now), time.unix() as u64);
    }

    fn cached_times(&self, node: NodeId) -> Option<Times> {
        // The root has no record to keep its times in.
        if node == NodeId::ROOT {
            return Some(Times::default());
        }
        self.times.get(&node).map(|bytes| layout::decode_times(bytes))
    }

    fn rebuild_directory(&mut self, _: &mut WorkingCopy, _: NodeId) -> Result<()> {
        Ok(())
    }

    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()> {
        // All content is lifted before any is put down, since a record may land on another's.
        let (mut placed, mut end) = (Vec::new(), 0);
        let (mut path, mut parent_ends) = (Vec::new(), vec![0]);
        for (node, depth) in work.volume.walk(NodeId::ROOT) {
            parent_ends.truncate(depth);
            path.truncate(parent_ends[depth - 1]);
            path.push(b'/');
            path.extend(work.volume.name(node));
            parent_ends.push(path.len());
            let (kind, size) = (work.volume[node].kind, work.volume[node].size);
            let header = layout::encode(kind, &path, self.times(node, work.now), size);
            let place = Span::new(end + header.len() as u64, size);
            let sources = work.volume.extents(node).iter().map(|&run| work.volume.units.span(run));
            let content = sources.clone().ne([place]).then(|| {
                let mut clip = Clip::default();
                for source in sources {
                    clip.append(work.image.cut(source));
                }
                clip
            });
            placed.push((node, header, place, content));
            end = place.end();
            if end > LONGEST_IMAGE {
                return Err(too_large("the tree"));
            }
        }
        for (node, header, place, content) in placed {
            let span = Span::new(place.start - header.len() as u64, header.len() as u64);
            if span.end() > work.image.len() || work.image.bytes(span) != header {
                work.image.write(span.start, &header);
            }
            if let Some(clip) = content {
                work.image.paste(place.start, clip);
            }
            let run =
                Some(Extent::new(place.start as u32, place.len as u32)).filter(|run| run.len > 0);
            work.volume.set_extents(node, run.as_slice());
        }
        work.image.set_len(end);
        work.image.set_len(end.max(self.fixed_length.unwrap_or(0)));
        work.free = FreeSpace::new(self.room_to_grow(end as u32).as_slice());
        Ok(())
    }
}
