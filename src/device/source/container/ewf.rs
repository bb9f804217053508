//! EnCase's E01, after libewf's "Expert Witness Compression Format". Each segment file is a chain
//! of sections. A `table` section lists chunks, each of which has a checksum, and `table2` repeats it.

use std::sync::{Arc, OnceLock};

use super::chunk::{Encoding, MAX_CHUNK, ends_in_its_sum, inflate, most_stored};
use super::disk::{Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::runs::Runs;
use super::{EWFEXPORT, little};
use crate::device::{Masked, Shared, Span};
use crate::error::Result;

pub const MARK: &[u8] = b"EVF\t\r\n\xff\0";
const FIRST_SECTION: u64 = 13;
const SECTION_HEAD: u64 = 76;
const TABLE_HEAD: u64 = 24;
/// The most of a section that is read at once.
const MAX_SECTION: u64 = 16 << 20;
/// The most of a disk that is looked for without a table. Each opening must decode all of that.
const MAX_UNLISTED: u64 = 4 << 30;
const COMPRESSED: u32 = 1 << 31;

struct Table {
    file: Arc<ContainerFile>,
    first_chunk: u64,
    count: u64,
    /// What the offsets in the entries count from.
    base: u64,
    /// Where the entries start, in each copy.
    copies: Vec<u64>,
    /// The first of those that has its checksum, once one was needed.
    sound_copy: OnceLock<Option<u64>>,
}

#[derive(Default)]
struct Ewf {
    len: u64,
    sector_size: u64,
    chunk_size: u64,
    /// ASR's SMART writes no checksum after a table's entries.
    is_smart: bool,
    tables: Vec<Table>,
    /// What could not be read when the image was made, and is stored as zeros.
    unread: Vec<Span>,
    /// Where the chunks start whose table has not come yet, in the segment that is being read.
    unlisted: Option<u64>,
}

/// How a segment file ends.
#[derive(PartialEq)]
enum Ending {
    Next,
    Done,
    Broken,
}

fn segment_number(file: &ContainerFile) -> Option<u64> {
    let head = file.device.bytes(Span::new(0, FIRST_SECTION));
    head.starts_with(MARK).then(|| little(&head, 9, 2))
}

/// After E01 to E99 come EAA to EZZ, then FAA. The case is that of the first segment.
fn segment_name(first: &ContainerFile, number: u64) -> Vec<u8> {
    let extension = first.path.extension().unwrap_or_default().as_encoded_bytes();
    let letter = extension.first().copied().filter(|_| extension.len() == 3).unwrap_or(b'E');
    let a = if letter.is_ascii_lowercase() { b'a' } else { b'A' };
    let extension = match number.checked_sub(100) {
        None => [letter, b'0' + (number / 10) as u8, b'0' + (number % 10) as u8],
        Some(n) => {
            [letter.wrapping_add((n / 676) as u8), a + (n / 26 % 26) as u8, a + (n % 26) as u8]
        }
    };
    [first.path.file_stem().unwrap_or_default().as_encoded_bytes(), b".", &extension].concat()
}

pub fn open(first: &Arc<ContainerFile>, _depth: usize) -> Result<Shared> {
    if let Some(number @ 2..) = segment_number(first) {
        let what = format!("segment {number} of an E01 image");
        return Err(first.declined(&what, "open the first segment, whose name ends in .E01"));
    }
    let (mut ewf, mut last, mut files) = (Ewf::default(), first.clone(), vec![first.clone()]);
    while ewf.read_segment(&last) == Ending::Next {
        let number = files.len() as u64 + 1;
        last = first.beside(&segment_name(first, number), "segment")?;
        if segment_number(&last) != Some(number) || !same_set(first, &last) {
            let what = format!("not segment {number} of {}", first.name());
            return Err(last.declined(&what, "put the right file in its place"));
        }
        files.push(last.clone());
    }
    if ewf.chunk_size == 0 {
        return Err(first.damaged("E01", "the section that gives its size is lost"));
    }
    if ewf.chunk_size > MAX_CHUNK {
        return Err(first.declined("an E01 image with chunks of over 16 MiB", EWFEXPORT));
    }
    let unread = Span::merged(std::mem::take(&mut ewf.unread));
    let rest = ewf.after_tables(&last);
    let copy = VirtualDisk::open(ewf.len, ChunkMap { ewf, rest }, files)?;
    Ok(Arc::new(Masked { copy, unread }))
}

/// The name and the body of each section, up to the first that is damaged.
fn sections(file: &ContainerFile) -> impl Iterator<Item = (Vec<u8>, Span)> {
    let mut next = Some(FIRST_SECTION);
    std::iter::from_fn(move || {
        let at = next?;
        let head = file.exact(Span::new(at, SECTION_HEAD)).filter(|head| ends_in_its_sum(head))?;
        next = Some(little(&head, 16, 8)).filter(|&next| next > at);
        let name = head[..16].iter().copied().take_while(|&byte| byte != 0).collect();
        Some((name, Span::between(at + SECTION_HEAD, next.unwrap_or(0))))
    })
}

/// The first segment's `volume` or `disk` section, or its copy in a `data` section.
fn volume_section(file: &ContainerFile) -> Option<Vec<u8>> {
    let bodies =
        sections(file).filter(|(name, _)| matches!(&name[..], b"volume" | b"disk" | b"data"));
    let mut bodies =
        bodies.filter_map(|(_, body)| file.exact(Span::new(body.start, body.len.min(1052))));
    bodies.find(|body| ends_in_its_sum(body))
}

/// The segments of one image share an identifier, unless it is zeros or their format has none.
fn same_set(one: &ContainerFile, other: &ContainerFile) -> bool {
    let identifier = |file| Some(little(&volume_section(file)?, 64, 8)).filter(|&id| id != 0);
    identifier(one).zip(identifier(other)).is_none_or(|(one, other)| one == other)
}

impl Ewf {
    fn chunk_count(&self) -> u64 {
        self.tables.last().map_or(0, |table| table.first_chunk + table.count)
    }

    fn read_segment(&mut self, file: &Arc<ContainerFile>) -> Ending {
        if self.chunk_size == 0 && self.read_volume(file).is_none() {
            return Ending::Broken;
        }
        // Without a table's count, the chunks after it would get the wrong numbers.
        let mut awaits_copy = false;
        self.unlisted = None;
        for (name, body) in sections(file) {
            match &name[..] {
                b"table2" if !awaits_copy => {
                    if let Some(table) =
                        self.tables.last_mut().filter(|it| Arc::ptr_eq(&it.file, file))
                    {
                        table.copies.push(body.start + TABLE_HEAD);
                    }
                }
                b"table2" if self.add_table(file, body).is_some() => awaits_copy = false,
                _ if awaits_copy => break,
                b"table" => awaits_copy = self.add_table(file, body).is_none(),
                b"sectors" if self.unlisted.is_some() => break,
                b"sectors" => self.unlisted = Some(body.start),
                b"error2" => self.add_errors(file, body),
                b"next" => return Ending::Next,
                b"done" => return Ending::Done,
                _ => {}
            }
        }
        Ending::Broken
    }

    fn read_volume(&mut self, file: &ContainerFile) -> Option<()> {
        let volume = volume_section(file)?;
        self.is_smart = volume.len() < 1052;
        self.sector_size = little(&volume, 12, 4);
        let sectors = little(&volume, 16, if self.is_smart { 4 } else { 8 });
        self.len = sectors.saturating_mul(self.sector_size);
        self.chunk_size = little(&volume, 8, 4) * self.sector_size;
        (1..=MAX_CHUNK).contains(&self.chunk_size).then_some(())
    }

    fn add_table(&mut self, file: &Arc<ContainerFile>, body: Span) -> Option<()> {
        let head =
            file.exact(Span::new(body.start, TABLE_HEAD)).filter(|it| ends_in_its_sum(it))?;
        let count =
            Some(little(&head, 0, 4)).filter(|count| 4 * count <= body.len.min(MAX_SECTION))?;
        let copies = vec![body.start + TABLE_HEAD];
        let (file, first_chunk, base) = (file.clone(), self.chunk_count(), little(&head, 8, 8));
        self.tables.push(Table {
            file,
            first_chunk,
            count,
            base,
            copies,
            sound_copy: OnceLock::new(),
        });
        self.unlisted = None;
        Some(())
    }

    /// The disk past the chunks that tables list. A table follows its chunks, so a file that is cut
    /// short has lost its last. But the chunks lie in order, and each ends in a checksum.
    fn after_tables(&self, file: &Arc<ContainerFile>) -> Runs {
        let lost = file.lost("is cut short or damaged, so the list of chunks ends early");
        let (listed, mut runs) =
            (self.chunk_count().saturating_mul(self.chunk_size), Runs::default());
        runs.push(listed, lost.clone());
        let (size, mut next) = (self.chunk_size, self.unlisted);
        while let Some(at) =
            next.filter(|_| runs.end() < self.len.min(listed.saturating_add(MAX_UNLISTED)))
        {
            let needed = size.min(self.len - runs.end()) as usize;
            let present = Span::between(at, file.device.len().min(at + most_stored(size)));
            let Some(bytes) = file.exact(present) else { break };
            let (encoding, len) = match Encoding::Summed.decode(&bytes, needed, size as usize) {
                Some(data) => (Encoding::Summed, data.len() as u64 + 4),
                None => match inflate(&bytes, true, size as usize) {
                    Some((data, len)) if data.len() >= needed => (Encoding::Zlib, len),
                    _ => break,
                },
            };
            let stored = Span::new(at, len);
            runs.push(size, Place::Chunk { file: file.clone(), stored, encoding, size });
            next = Some(stored.end());
        }
        runs.push(self.len.saturating_sub(runs.end()), lost);
        runs
    }

    /// After a head of 520 bytes, each entry is a first sector and a count.
    fn add_errors(&mut self, file: &ContainerFile, body: Span) {
        let bytes = file.device.bytes(Span::new(body.start, body.len.min(MAX_SECTION)));
        let entries = bytes.get(520..).unwrap_or_default().chunks_exact(8);
        for entry in entries.take(little(&bytes, 0, 4) as usize) {
            let [start, len] = [0, 4].map(|at| little(entry, at, 4) * self.sector_size);
            self.unread.extend(Span::new(start, len).intersection(Span::new(0, self.len)));
        }
    }

    fn place(&self, table: &Table, index: u64) -> Result<Place, Place> {
        let file = &table.file;
        let is_sound = |&at: &u64| {
            self.is_smart
                || file
                    .exact(Span::new(at, 4 * table.count + 4))
                    .is_some_and(|it| ends_in_its_sum(&it))
        };
        let entries = table.sound_copy.get_or_init(|| table.copies.iter().copied().find(is_sound));
        let entries =
            entries.ok_or_else(|| file.lost("has a table of chunks that fails its checksum"))?;
        let entry = |index| file.entry(entries, index).map(u32::from_le_bytes);
        let offset = |entry: u32| table.base.saturating_add((entry & !COMPRESSED).into());
        let own = entry(index)?;
        // A chunk ends where the next starts. The last is at most a little longer than its data.
        let mut stored = Span::new(offset(own), most_stored(self.chunk_size));
        if index + 1 < table.count {
            stored.len = stored.len.min(offset(entry(index + 1)?).wrapping_sub(stored.start));
        }
        let encoding = if own & COMPRESSED == 0 { Encoding::Summed } else { Encoding::Zlib };
        Ok(Place::Chunk { file: file.clone(), stored, encoding, size: self.chunk_size })
    }
}

struct ChunkMap {
    ewf: Ewf,
    /// Has the chunks that no table lists.
    rest: Runs,
}

impl BlockMap for ChunkMap {
    fn locate(&self, at: u64) -> Block {
        let Ewf { tables, chunk_size, .. } = &self.ewf;
        let (chunk, number) = (block_around(at, *chunk_size), at / chunk_size);
        match tables.get(tables.partition_point(|it| it.first_chunk + it.count <= number)) {
            Some(table) => {
                let (Ok(place) | Err(place)) = self.ewf.place(table, number - table.first_chunk);
                (chunk, place)
            }
            None => self.rest.locate(at),
        }
    }
}
