//! New volumes and new disks, in memory.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::host_tree::HostEntry;
use super::{Change, edit, proof, spans};
use crate::device::{Clip, Device, Overlay, Shared, Span, Window};
use crate::error::{Error, ErrorKind, Hint, Result, Setting};
use crate::format::disk::{self, NewTable};
use crate::format::{self, CreateOptions, Options};
use crate::model::Time;
use crate::text;

const MIB: u64 = 1 << 20;
const SECTOR: u64 = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VolumeSize {
    Bytes(u64),
    /// A whole number of MiB that holds the content, with a little to spare.
    Auto,
}

/// A volume to be made, and the tree that goes into it.
pub struct NewVolume<'a> {
    /// Its `size` is not used.
    pub options: CreateOptions<'a>,
    pub entries: &'a [HostEntry],
    pub dffs: bool,
    pub headspace: u32,
}

/// A number that follows from the time and `facts`. So under `SOURCE_DATE_EPOCH` it is the same in
/// each build, and still differs between things that are made at one time.
pub fn identifier(now: Time, facts: &[u8]) -> u64 {
    let instant = match now {
        Time::Instant(instant) => instant.as_nanosecond(),
        _ => now.unix().into(),
    };
    let hash = Sha256::new().chain_update(instant.to_le_bytes()).chain_update(facts).finalize();
    u64::from_le_bytes(std::array::from_fn(|at| hash[at]))
}

fn content_len(entry: &HostEntry) -> u64 {
    entry.content.as_ref().map_or(0, |content| content.len())
}

impl NewVolume<'_> {
    /// What tells this volume from others. Where its tree lies on the host must not count.
    pub fn fingerprint(&self, size: u64) -> Vec<u8> {
        let CreateOptions { format, label, hidden_sectors, .. } = self.options;
        let mut hash = Sha256::new().chain_update(format).chain_update(label.unwrap_or(""));
        hash.update(
            [size, hidden_sectors.unwrap_or(0).into()].map(u64::to_le_bytes).as_flattened(),
        );
        for entry in self.entries.iter().skip(1) {
            hash.update(entry.name());
            hash.update(content_len(entry).to_le_bytes());
        }
        hash.finalize().to_vec()
    }

    /// Tells a boot sector that the volume starts at byte `start` of its disk.
    pub fn placed_at(mut self, start: u64) -> Self {
        if format::has_boot_sector(self.options.format) && self.options.hidden_sectors.is_none() {
            self.options.hidden_sectors = u32::try_from(start / SECTOR).ok();
        }
        self
    }

    pub fn plan(&self, size: VolumeSize) -> Result<Arc<Overlay>> {
        match size {
            VolumeSize::Bytes(size) => self.plan_sized(size),
            VolumeSize::Auto => self.plan_fitted(),
        }
    }

    fn plan_sized(&self, size: u64) -> Result<Arc<Overlay>> {
        let mut options = CreateOptions { size, ..self.options };
        if format::has_boot_sector(options.format) && options.serial.is_none() {
            options.serial = Some((identifier(options.now, &self.fingerprint(size)) as u32).max(1));
        }
        edit::create(&options, self.entries, self.dffs, self.headspace)
    }

    /// Only the format knows what its tables and directories take, so sizes are tried, from the
    /// content's own upwards. Each try is in memory, and reads no file.
    fn plan_fitted(&self) -> Result<Arc<Overlay>> {
        let in_units = |unit: u64| -> u64 {
            let headspace = unit.saturating_mul(self.headspace.into());
            let lens =
                self.entries.iter().map(|entry| content_len(entry).max(1).next_multiple_of(unit));
            lens.fold(0, |sum, len| sum.saturating_add(len).saturating_add(headspace))
        };
        let unit = self.options.unit_size.map(|size| u64::from(size).max(1));
        // Past this, something other than the size is full, such as the root directory of FAT16.
        let ample =
            in_units(unit.unwrap_or(0).max(128 << 10)).saturating_mul(2).saturating_add(64 * MIB);
        let grown = |size: u64| (size.min(1 << 60) / 32 * 33 + 1).next_multiple_of(MIB);
        let mut size = grown(in_units(unit.unwrap_or(SECTOR)));
        let mut full = None;
        loop {
            let error = match self.plan_sized(size) {
                Ok(volume) => return Ok(volume),
                Err(error) => error,
            };
            let asks = |wanted| error.hints().any(|hint| hint == wanted);
            if error.kind() == ErrorKind::NoRoom && size < ample {
                full = Some(error);
            } else if asks(Hint::Decrease(Setting::Size)) {
                return Err(full.unwrap_or(error));
            } else if error.kind() == ErrorKind::NoRoom
                || !asks(Hint::Increase(Setting::Size))
                || size >> 60 > 0
            {
                return Err(error);
            }
            // Many small files can take several times their size, and each try enters them all.
            size = grown(if full.is_some() { size + size / 8 } else { size });
        }
    }

    /// Formats the partition `number` of `image`. The change counts from the start of the image.
    ///
    /// The free space keeps its old bytes, as after any quick format, and the change can be undone.
    pub fn plan_in_partition(
        self,
        image: &Shared,
        number: u32,
        size: Option<VolumeSize>,
    ) -> Result<Change> {
        let room = disk::room(image, number)?;
        let (partition, name) = (room.span, self.options.format);
        if partition.end() > image.len() {
            let message = format!(
                "partition {number} passes the end of the image; copy the whole disk again"
            );
            return Err(Error::refused(message));
        }
        if room.sector_size != SECTOR && format::has_boot_sector(name) {
            return Err(Error::refused(format!(
                "this disk has sectors of {} bytes, and a new {name} volume has {SECTOR}; use mkfs",
                room.sector_size
            )));
        }
        let (codepage, dffs, now) = (self.options.codepage, self.dffs, self.options.now);
        let volume = self
            .placed_at(partition.start)
            .plan(size.unwrap_or(VolumeSize::Bytes(partition.len)))?;
        require_fit(volume.len(), partition.len)?;
        let options = Options { format: Some(name), codepage, dffs, ..Options::default() };
        let analysis = proof::reopen_healthy(&options, &volume)?;
        let volume: Shared = volume;

        let (mut cleared, whole) = (Vec::new(), Span::new(0, partition.len));
        let writer = analysis.writer()?;
        if writer.max_len().is_some() || analysis.editor(&volume, now)?.rules.free_is_zero {
            cleared.push(whole);
        } else {
            // The first MiB has the marks of other filesystems, by which blkid would still know them.
            cleared.extend(Span::new(0, MIB).intersection(whole));
            let free =
                Span::merged(spans(analysis.volume.units, analysis.volume.free.iter().copied()));
            let parts = Span::new(0, volume.len()).split_by(&free);
            cleared.extend(parts.into_iter().filter(|(_, is_free)| !is_free).map(|(part, _)| part));
        }
        let mut after = Overlay::new(image.clone());
        for span in
            cleared.into_iter().flat_map(|span| image.data_in(span.shifted(partition.start)))
        {
            after.zero(span);
        }
        paste_data(&mut after, partition.start, &volume);
        for (at, bytes) in disk::set_format(image, number, name)? {
            after.write(at, &bytes);
        }
        let after = Arc::new(after);
        let formatted = Overlay::new(Window::onto(&(after.clone() as Shared), partition));
        proof::reopen_healthy(&options, &Arc::new(formatted))?;
        let metadata =
            analysis.volume.metadata().into_iter().map(|span| span.shifted(partition.start));
        Ok(Change::reversible(after, Span::merged(metadata.collect())))
    }
}

pub fn require_fit(content: u64, partition: u64) -> Result<()> {
    if content <= partition {
        return Ok(());
    }
    let [content, partition] =
        [content, partition].map(|len| format!("{} ({len} bytes)", text::size(len)));
    Err(Error::no_room(format!("the volume has {content}, and its partition only {partition}")))
}

/// Holes stay holes, so that a large, empty volume costs nothing.
fn paste_data(disk: &mut Overlay, start: u64, volume: &Shared) {
    for data in volume.data_in(Span::new(0, volume.len())) {
        disk.paste(start + data.start, Clip::of(volume, data));
    }
}

/// The disk with this table, and a volume in each of its partitions.
pub fn plan_disk(table: &NewTable, volumes: &[Shared]) -> Result<Overlay> {
    let mut disk = Overlay::blank(table.disk_len);
    for (at, bytes) in table.encode()? {
        disk.write(at, &bytes);
    }
    for (partition, volume) in table.partitions.iter().zip(volumes) {
        paste_data(&mut disk, partition.span.start, volume);
    }
    Ok(disk)
}
