//! Reading a log's entries, and holding them against the image.

use super::index::Index;
use super::layout::{self, Entry, HEADER_LEN, Super};
use super::{LoggedWrite, Patch, WriteLog};
use crate::device::{Device, Shared, Span, all_zero};
use crate::error::{Error, Result};
use crate::text;

/// From a disk's least to the most that QEMU takes.
const SECTOR_SIZES: std::ops::RangeInclusive<u64> = 512..=1 << 23;
/// A mark is a name. This is the most that fits in a sector of 512 bytes.
const MAX_MARK_LEN: u64 = 480;

fn header_at(file: &dyn Device, at: u64) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    file.read(at, &mut header);
    header
}

fn read_super(file: &dyn Device, name: &str) -> Result<Super> {
    let header = header_at(file, 0);
    let problem = match Super::decode(&header) {
        None if file.len() == 0 => "is empty, so nothing was logged; record it again".into(),
        None if all_zero(&header) => "has no header. QEMU writes that at the first flush, so quit \
            QEMU instead of killing it, or give it log-super-update-interval=1"
            .into(),
        None => "is not a write log; make one with `dufs-inspect record`, QEMU's blklogwrites or \
            Linux's dm-log-writes"
            .into(),
        Some(Super { version, .. }) if version != layout::VERSION => {
            format!("is a write log of version {version}, but only version 1 can be read")
        }
        Some(Super { sector_size: size, .. })
            if !SECTOR_SIZES.contains(&size) || !size.is_power_of_two() =>
        {
            format!("is damaged: it gives {size} as its sector size; record it again")
        }
        Some(found) => return Ok(found),
    };
    Err(Error::unrecognised(format!("{name} {problem}")))
}

/// A log that is being read, and what the entries so far say of the next write.
struct Parser<'a> {
    log: WriteLog,
    name: &'a str,
    /// Where the next entry is.
    at: u64,
    is_flushed: bool,
    marks: Vec<String>,
}

impl WriteLog {
    /// Indexes `file`, a log of writes to `base`. `name` is the log's, for messages.
    pub fn open(file: Shared, name: &str, base: Shared) -> Result<Self> {
        let Super { entries, sector_size, .. } = read_super(file.as_ref(), name)?;
        let (final_len, flushes) = (base.len(), 0);
        let (warning, writes, patches, index, written) = Default::default();
        let log = Self {
            sector_size,
            flushes,
            warning,
            file,
            base,
            writes,
            patches,
            index,
            written,
            final_len,
        };
        let mut parser = Parser { log, name, at: sector_size, is_flushed: false, marks: vec![] };
        let mut read = 0;
        while read < entries && parser.read_entry()? {
            read += 1;
        }
        let warning = parser.warning(read, entries);
        let mut log = Self { warning, ..parser.log };
        log.require_readable()?;
        log.index = Index::of(log.patches.iter().map(|patch| patch.span));
        let with_data = log.patches.iter().filter(|patch| patch.data.is_some());
        log.written = Span::merged(with_data.map(|patch| patch.span).collect());
        Ok(log)
    }
}

impl Parser<'_> {
    fn entry_at(&self, at: u64) -> Entry {
        Entry::decode(&header_at(self.log.file.as_ref(), at))
    }

    /// Returns whether there was a whole entry.
    fn read_entry(&mut self) -> Result<bool> {
        let (size, entry) = (self.log.sector_size, self.entry_at(self.at));
        let (data, file_len) = (self.at + size, self.log.file.len());
        // One blank entry is a write of no bytes. More are a part that was never written.
        if data > file_len || entry.is_blank() && self.entry_at(data).is_blank() {
            return Ok(false);
        }
        if !entry.has_known_flags() {
            return Err(self.damaged(&format!("the unknown flags {:#x}", entry.flags)));
        }
        let span = self.span_of(entry)?;
        let is_discard = entry.has(layout::DISCARD);
        let end = if is_discard { data } else { data + entry.sectors * size };
        if end > file_len {
            return Ok(false);
        }
        if entry.has(layout::FLUSH) {
            self.is_flushed = true;
            self.log.flushes += 1;
        }
        if entry.has(layout::MARK) {
            self.read_mark(entry)?;
        }
        if let Some(span) = span {
            self.log.writes.push(LoggedWrite {
                span,
                is_discard,
                is_fua: entry.has(layout::FUA),
                follows_flush: std::mem::take(&mut self.is_flushed),
                marks: std::mem::take(&mut self.marks),
                patch: self.log.patches.len(),
                image_len: self.log.final_len,
            });
            self.log.patches.push(Patch { span, data: (!is_discard).then_some(data) });
        }
        self.at = end;
        Ok(true)
    }

    /// The bytes of the image that an entry changes. Its last sector may be the image's short one.
    fn span_of(&self, entry: Entry) -> Result<Option<Span>> {
        let (size, len) = (self.log.sector_size, self.log.final_len);
        if entry.sectors == 0 {
            return Ok(None);
        }
        let (first, end) = (entry.first_sector, entry.first_sector.saturating_add(entry.sectors));
        if end <= len.div_ceil(size) {
            return Ok(Some(Span::between(first * size, len.min(end * size))));
        }
        Err(Error::refused(format!(
            "{} does not fit the image: write {} reaches sector {}, but the image has {} of {size} \
             bytes. Name the image that the log was recorded on",
            self.name,
            self.log.count() + 1,
            end - 1,
            text::count(len.div_ceil(size), "sector"),
        )))
    }

    fn read_mark(&mut self, entry: Entry) -> Result<()> {
        let place = Span::new(self.at + HEADER_LEN as u64, entry.data_len.min(MAX_MARK_LEN));
        let bytes = self.log.file.bytes(place);
        let mark = text::escape(bytes.split(|&byte| byte == 0).next().unwrap_or_default());
        if let Some(len) = layout::length_in(&mark) {
            if len > layout::MAX_IMAGE_LEN {
                return Err(self.damaged(&format!("the impossible length {len}")));
            }
            // What is cut off must not show again if the image grows later.
            if len < self.log.final_len {
                let span = Span::between(len, self.log.final_len);
                self.log.patches.push(Patch { span, data: None });
            }
            self.log.final_len = len;
        }
        self.marks.push(mark);
        Ok(())
    }

    fn damaged(&self, what: &str) -> Error {
        let (name, at) = (self.name, self.at);
        Error::unrecognised(format!(
            "{name} is damaged: the entry at offset {at} has {what}. Record it again, or cut a \
             copy of it to {at} bytes to use the entries before that"
        ))
    }

    fn warning(&self, read: u64, stated: u64) -> Option<String> {
        let (name, writes) = (self.name, text::count(self.log.count(), "write"));
        if read < stated {
            let stated = text::count(stated, "entry");
            return Some(format!(
                "{name} is cut short: it has only {read} of its {stated} in full, with {writes}"
            ));
        }
        let (old_len, new_len) = (self.log.base.len(), self.log.final_len);
        if self.log.count() == 0 && old_len != new_len {
            return Some(format!(
                "{name} has no write, but changes the image's length from {old_len} to {new_len} \
                 bytes. Its only state has the new length, even where it is called 'before the log'"
            ));
        }
        // Linux and QEMU update the count only now and then, and neither clears an old log. So
        // what follows may be this run's last writes, or another run's.
        let next = self.entry_at(self.at);
        (!next.is_blank() && next.has_known_flags() && self.span_of(next).is_ok()).then(|| {
            format!(
                "{name} has more entries than its header counts, so only the first {writes} can \
                 be used. The recording was killed, or the file held a longer log before"
            )
        })
    }
}
