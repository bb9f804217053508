//! What holds a volume, and follows its size: a partition, an image file or a whole device.

use std::sync::Arc;

use crate::device::source::Medium;
use crate::device::{CHUNK, Clip, Device, Overlay, Shared, Span};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::disk::{self, Location, Selection};
use crate::write::plan::{Change, never_written, proof};

/// More than any host allows for a file, and far from overflowing.
const LONGEST_FILE: u64 = 1 << 60;

const FIXED_VHD: &str = "the disk of a fixed VHD ends before that. To make it larger, convert it \
    first with `qemu-img convert -f vpc -O raw`";

enum Holder {
    Partition {
        number: u32,
        is_last: bool,
    },
    File,
    Device,
    /// A volume at an offset, with data behind it that may be another volume.
    Enclosed,
    /// A file with no table, in which another volume follows.
    Joined,
    /// A fixed VHD, whose footer must stay at the end and states its size.
    Vhd,
}

pub struct Room<'a> {
    image: &'a Shared,
    holder: Holder,
    start: u64,
    volume_len: u64,
    /// The bytes of the partition, or from the volume's start to the image's end.
    pub len: u64,
    /// All the room that there is without making the image longer.
    pub most: u64,
    /// What the partition table counts in; 1 without one.
    pub sector_size: u64,
    /// The structures of the partition table, in the image.
    table: Vec<Span>,
}

impl<'a> Room<'a> {
    pub fn of(image: &'a Shared, location: &Location, volume_len: u64) -> Result<Self> {
        if let Some(what) = location.read_only {
            return Err(never_written(what));
        }
        let start = location.span.start;
        let before_footer = disk::disk_len(image.as_ref()).saturating_sub(start);
        let (holder, len) = match image.len() - start {
            len if (volume_len..len).contains(&before_footer) => (Holder::Vhd, before_footer),
            len if location.can_grow => (Holder::File, len),
            len => (Holder::Device, len),
        };
        let table = Vec::new();
        let bare = Self { image, holder, start, volume_len, len, most: len, sector_size: 1, table };
        if start == 0 && location.partition.is_none() {
            return Ok(bare.up_to_next_volume());
        }
        // A volume that was named by its offset may be a partition all the same.
        let selection = Selection { partition: location.partition, ..Selection::default() };
        let layout = disk::find_volumes(image, Medium::File, &selection).ok();
        let layout = layout.filter(|layout| layout.scheme.is_some());
        let at_start = layout.as_ref().and_then(|layout| layout.location_at(start));
        let found = at_start.filter(|found| found.span.start == start);
        match (location.partition.or(found.and_then(|found| found.partition)), layout) {
            (Some(number), layout) => {
                let disk::Room { span, sector_size, max_len, is_last, .. } =
                    disk::room(image, number)?;
                let holder = Holder::Partition { number, is_last };
                let table = layout.map(|layout| layout.structures).unwrap_or_default();
                Ok(Self { holder, len: span.len, most: max_len, sector_size, table, ..bare })
            }
            (None, Some(_)) => Err(Error::refused(format!(
                "no partition starts at offset {start}, so the volume's neighbours are not known"
            ))
            .hint(Hint::Give(Setting::Partition))),
            (None, None) if bare.has_data_after(volume_len) => {
                Ok(Self { holder: Holder::Enclosed, len: volume_len, most: volume_len, ..bare })
            }
            (None, None) => Ok(bare),
        }
    }

    /// Volumes may have been joined with `cat`. A device is not searched: behind an image that was
    /// written to a used card lie the card's old volumes.
    fn up_to_next_volume(self) -> Self {
        if matches!(self.holder, Holder::Device) {
            return self;
        }
        match disk::first_volume_in(self.image, Span::between(self.volume_len, self.len)) {
            Some(len) => Self { holder: Holder::Joined, len, most: len, ..self },
            None => self,
        }
    }

    fn has_data_after(&self, len: u64) -> bool {
        !self.image.is_zero(Span::between(self.start + len, self.start + self.len))
    }

    pub fn is_partition(&self) -> bool {
        matches!(self.holder, Holder::Partition { .. })
    }

    pub fn is_file(&self) -> bool {
        matches!(self.holder, Holder::File)
    }

    /// The longest that the volume may become.
    pub fn limit(&self) -> u64 {
        if self.is_file() { LONGEST_FILE } else { self.most }
    }

    pub fn require(&self, len: u64) -> Result<()> {
        if len <= self.limit() {
            return Ok(());
        }
        let has_footer = disk::disk_len(self.image.as_ref()) < self.image.len();
        Err(Error::no_room(match self.holder {
            Holder::Partition { is_last: true, .. } if has_footer => FIXED_VHD,
            Holder::Vhd => FIXED_VHD,
            Holder::Joined => {
                "another volume follows in the image file. If it is not needed, cut it off with \
                 `truncate`"
            }
            Holder::Partition { is_last: true, .. } => {
                "the disk ends before that. An image file can be made longer first, with `truncate`"
            }
            Holder::Partition { .. } => "the next partition is in the way, and is never moved",
            Holder::File => "no file can be that long",
            Holder::Device => "the device is not that large",
            Holder::Enclosed => "other data follows the volume, and may be another volume",
        }))
    }

    /// The change to the image that has `volume`, a change to the volume, in `len` bytes of room.
    /// `None` if that changes nothing.
    pub fn resized(
        &self,
        volume: &Change,
        len: u64,
        new_format: Option<&str>,
        notes: &mut Vec<String>,
    ) -> Result<Option<Change>> {
        let mut after = Overlay::new(self.image.clone());
        let shifted = |spans: &[Span]| -> Vec<Span> {
            spans.iter().map(|span| span.shifted(self.start)).collect()
        };
        let mut spare = shifted(&volume.spare);
        match self.holder {
            Holder::Partition { number, .. } => {
                self.write_table(&mut after, number, len, new_format)?
            }
            Holder::File if len < self.len && self.has_data_after(len.max(self.volume_len)) => {
                notes.push(
                    "the image file keeps its length, since other data follows the volume".into(),
                )
            }
            Holder::File => after.set_len(self.start + len),
            Holder::Device if len < self.volume_len => notes.push(
                "the device keeps its size; if it is a partition, name the whole disk to shrink that too"
                    .into(),
            ),
            Holder::Joined | Holder::Vhd if len < self.volume_len => notes.push(
                "the image file keeps its length, since other data follows the volume".into(),
            ),
            Holder::Device | Holder::Enclosed | Holder::Joined | Holder::Vhd => {}
        }
        let source: Shared = volume.after.clone();
        for (span, is_zeros) in volume.after.changes() {
            if span.end() > len {
                return Err(proof::unproved("it would write past the end of the volume"));
            }
            let place = span.shifted(self.start);
            if is_zeros {
                // What a file gains is zeros already.
                after.zero(Span::between(place.start, place.end().min(self.image.len())));
            } else {
                after.paste(place.start, Clip::of(&source, span));
            }
        }
        if after.len() > self.image.len() {
            // With a write to free space, the file is lengthened while the job can still be
            // abandoned. The host may not allow a file that long.
            let last = Span::new(after.len() - 1, 1);
            let byte = after.bytes(last);
            after.write(last.start, &byte);
            spare.push(last);
        }
        if !after.has_changes() && after.len() == self.image.len() {
            return Ok(None);
        }
        Ok(Some(Change {
            after: Arc::new(after),
            watched: Span::merged([shifted(&volume.watched), self.table.clone()].concat()),
            spare: self.without_table(Span::merged(spare)),
            spare_is_zero: volume.spare_is_zero,
            bulk: volume.bulk.map(|span| span.shifted(self.start)),
        }))
    }

    fn write_table(
        &self,
        after: &mut Overlay,
        number: u32,
        len: u64,
        new_format: Option<&str>,
    ) -> Result<()> {
        let write = |after: &mut Overlay, patches: Vec<disk::Patch>| {
            for (at, bytes) in patches {
                if after.bytes(Span::new(at, bytes.len() as u64)) != bytes {
                    after.write(at, &bytes);
                }
            }
            Arc::new(after.clone()) as Shared
        };
        let mut disk = write(after, disk::set_length(self.image, number, len)?);
        if let Some(format) = new_format {
            disk = write(after, disk::set_format(&disk, number, format)?);
        }
        let planned = Span::new(self.start, len.next_multiple_of(self.sector_size));
        match disk::room(&disk, number) {
            Ok(room) if room.span == planned => Ok(()),
            Ok(_) => Err(proof::unproved("the partition would have another length")),
            Err(error) => Err(proof::unproved(error.message())),
        }
    }

    /// On a disk that has grown, the old backup GPT lies in the volume's new room. It must stay
    /// whole until the new one is written, so what is near it goes through the journal.
    fn without_table(&self, spare: Vec<Span>) -> Vec<Span> {
        let behind = self.table.iter().filter(|span| span.start > self.start);
        let near = |span: &Span| Span::between(span.start.saturating_sub(CHUNK), span.end() + 4096);
        let near = Span::merged(behind.map(near).collect());
        let parts = spare.into_iter().flat_map(|span| span.split_by(&near));
        parts.filter(|(_, is_near)| !is_near).map(|(part, _)| part).collect()
    }
}
