//! Where the regions of an xv6 volume lie, by its superblock or else by the evidence.

use super::layout::{INODE, MAGIC, inode, magic, superblock};
use crate::device::{Device, Span, all_zero};
use crate::format::Likelihood;
use crate::format::inodes::{Bitmap, DirectoryStyle, Entry, Params};
use crate::model::{Extent, FieldDef, Kind, Units};

pub const LOG_START: u32 = 2;
pub const MAX_INODES: u32 = 1 << 16;
pub const STOCK_INODES: u32 = 200;
/// How far in the inodes are looked for when the superblock does not say.
const LONGEST_LOG: u32 = 300;
/// What the root or the bitmap being in its place is worth, against one word of the superblock.
const WITNESS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Riscv,
    X86,
    NoLog,
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Riscv, Self::X86, Self::NoLog];

    pub fn name(self) -> &'static str {
        match self {
            Self::Riscv => "riscv",
            Self::X86 => "x86",
            Self::NoLog => "no-log",
        }
    }

    pub fn block_size(self) -> u32 {
        if self == Self::Riscv { 1024 } else { 512 }
    }

    pub fn offset(self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.block_size())
    }

    /// The superblock's words after the magic.
    pub fn words(self) -> Span {
        let magic = if self == Self::Riscv { magic::SIZE as u64 } else { 0 };
        Span::new(self.offset(1) + magic, superblock::SIZE as u64)
    }

    fn inodes_per_block(self) -> u32 {
        self.block_size() / inode::SIZE as u32
    }

    fn bitmap_blocks(self, size: u32) -> u32 {
        size / (8 * self.block_size()) + 1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub dialect: Dialect,
    pub size: u32,
    pub inodes: u32,
    pub inode_start: u32,
    pub bitmap_start: u32,
    pub data_start: u32,
}

impl Geometry {
    /// The layout that mkfs makes.
    pub fn of_mkfs(dialect: Dialect, size: u32, inodes: u32, inode_start: u32) -> Self {
        let bitmap_start = inode_start.saturating_add(inodes / dialect.inodes_per_block() + 1);
        let data_start = bitmap_start.saturating_add(dialect.bitmap_blocks(size));
        Self { dialect, size, inodes, inode_start, bitmap_start, data_start }
    }

    fn stated(dialect: Dialect, words: &[u8]) -> Self {
        let (size, inodes) = (superblock::BLOCKS.get32(words), superblock::INODES.get32(words));
        let data_start = size.saturating_sub(superblock::DATA_BLOCKS.get32(words));
        if dialect == Dialect::NoLog {
            return Self { data_start, ..Self::of_mkfs(dialect, size, inodes, LOG_START) };
        }
        let (inode_start, bitmap_start) =
            (superblock::INODE_START.get32(words), superblock::BITMAP_START.get32(words));
        Self { dialect, size, inodes, inode_start, bitmap_start, data_start }
    }

    pub fn log_blocks(&self) -> u32 {
        self.inode_start.saturating_sub(LOG_START)
    }

    /// The bytes of the blocks from `start` up to `end`.
    pub fn blocks(&self, start: u32, end: u32) -> Span {
        Span::between(self.dialect.offset(start), self.dialect.offset(end))
    }

    fn inode_room(&self) -> u64 {
        self.blocks(self.inode_start, self.bitmap_start).len / inode::SIZE as u64
    }

    pub fn is_valid(&self) -> bool {
        let has_its_log = if self.dialect == Dialect::NoLog {
            self.inode_start == LOG_START
        } else {
            self.log_blocks() >= 2
        };
        has_its_log
            && (2..=MAX_INODES).contains(&self.inodes)
            && self.inode_room() >= self.inodes.into()
            && self.blocks(self.bitmap_start, self.data_start).len * 8 >= self.size.into()
            && self.data_start < self.size
    }

    /// What the superblock should say.
    pub fn words(&self) -> [(FieldDef, u64); 7] {
        let logged = |value: u32| if self.dialect == Dialect::NoLog { 0 } else { value };
        [
            (superblock::BLOCKS, self.size),
            (superblock::DATA_BLOCKS, self.size - self.data_start),
            (superblock::INODES, self.inodes),
            (superblock::LOG_BLOCKS, self.log_blocks()),
            (superblock::LOG_START, logged(LOG_START)),
            (superblock::INODE_START, logged(self.inode_start)),
            (superblock::BITMAP_START, logged(self.bitmap_start)),
        ]
        .map(|(field, value)| (field, value.into()))
    }

    pub fn params(&self) -> Params {
        let range = Extent::between(self.data_start, self.size);
        Params {
            title: "xv6",
            units: Units {
                noun: "block",
                size: self.dialect.block_size(),
                range,
                origin: self.dialect.offset(self.data_start),
            },
            block_bitmap: Bitmap {
                span: self.blocks(self.bitmap_start, self.data_start),
                bits: self.size,
            },
            fields: &INODE,
            table: self.dialect.offset(self.inode_start),
            numbers: Extent::between(1, self.inodes),
            inode_bitmap: None,
            log: self.blocks(LOG_START, self.inode_start),
            has_index: true,
            directory_style: DirectoryStyle::Slotted,
            longest_name: 14,
            lax_directory_links: self.dialect == Dialect::NoLog,
        }
    }

    fn has_root(&self, device: &dyn Device) -> bool {
        root_block(device, self.dialect, self.inode_start)
            .is_some_and(|block| (self.data_start..self.size).contains(&block))
    }

    /// Whether the bitmap starts by marking the blocks before the data.
    fn has_bitmap(&self, device: &dyn Device) -> bool {
        let marks = Span::new(
            self.dialect.offset(self.bitmap_start),
            u64::from(self.data_start / 8).clamp(1, 64),
        );
        let bytes = device.bytes(marks);
        bytes.iter().all(|&byte| byte == 0xFF)
            || self.data_start < 8 && bytes[0].trailing_ones() >= self.data_start
    }

    fn witnesses(&self, device: &dyn Device) -> usize {
        usize::from(self.has_root(device)) + usize::from(self.has_bitmap(device))
    }

    /// How many of the superblock's words agree. Zeros agree with too much to count.
    fn agreement(&self, device: &dyn Device) -> usize {
        let words = device.bytes(self.dialect.words());
        let agrees = self.words().map(|(field, value)| field.get(&words) == value);
        let stated =
            if self.dialect == Dialect::NoLog && !agrees[..3].contains(&true) { 0 } else { 7 };
        agrees[..stated].iter().filter(|&&agrees| agrees).count()
            + usize::from(self.dialect == Dialect::Riscv && has_magic(device))
    }

    fn score(&self, device: &dyn Device) -> usize {
        let fills_image =
            device.len() / u64::from(self.dialect.block_size()) == u64::from(self.size);
        self.agreement(device) + usize::from(fills_image) + WITNESS * self.witnesses(device)
    }

    /// A count of inodes that is too low still fits its blocks, but leaves live inodes out.
    fn with_all_inodes(self, device: &dyn Device) -> Self {
        let most = self.inode_room().saturating_sub(1).min(MAX_INODES.into()) as u32;
        let params = self.params();
        let rest = device.bytes(Span::between(
            params.inode_span(self.inodes).start,
            params.inode_span(most).start,
        ));
        let is_live = |bytes: &[u8]| {
            params.kind_of(inode::KIND.get(bytes)).is_some()
                && (1..256).contains(&inode::LINKS.get(bytes))
        };
        match rest.chunks(inode::SIZE).rposition(is_live) {
            Some(last) => Self {
                inodes: inodes_for(
                    self.dialect,
                    self.inode_start,
                    self.bitmap_start,
                    self.inodes + last as u32 + 1,
                ),
                ..self
            },
            None => self,
        }
    }
}

fn has_magic(device: &dyn Device) -> bool {
    magic::WORD.get(&device.bytes(magic::WORD.span(Dialect::Riscv.offset(1)))) == MAGIC
}

/// A count of at least `least` inodes for which mkfs would put the bitmap at `bitmap_start`.
fn inodes_for(dialect: Dialect, inode_start: u32, bitmap_start: u32, least: u32) -> u32 {
    let room = bitmap_start.saturating_sub(inode_start).saturating_mul(dialect.inodes_per_block());
    let fitting = room.saturating_sub(dialect.inodes_per_block()).max(least)..room;
    if fitting.contains(&STOCK_INODES) {
        STOCK_INODES
    } else {
        room.saturating_sub(1).min(MAX_INODES)
    }
}

/// The root's first block, if the inodes start at `inode_start` and its `.` bears that out.
fn root_block(device: &dyn Device, dialect: Dialect, inode_start: u32) -> Option<u32> {
    let bytes = device.bytes(Span::new(dialect.offset(inode_start), 2 * inode::SIZE as u64));
    let (unused, root) = bytes.split_at(inode::SIZE);
    let block = inode::ADDRESS_0.get32(root);
    let is_directory = INODE.codes.contains(&(Kind::Dir, inode::KIND.get(root)));
    let names_itself = || {
        Entry::read_all(device, Span::new(dialect.offset(block), 16))
            .iter()
            .all(|dot| dot.name() == b"." && dot.number() == 1)
    };
    (is_directory && all_zero(unused) && block > inode_start && names_itself()).then_some(block)
}

/// The layouts that mkfs could have made, from any of the words and from the places of things.
fn candidates(device: &dyn Device, dialect: Dialect) -> Vec<Geometry> {
    let words = device.bytes(dialect.words());
    let stated = Geometry::stated(dialect, &words);
    let present = u32::try_from(device.len() / u64::from(dialect.block_size())).unwrap_or(u32::MAX);
    let mut starts = vec![stated.inode_start];
    if dialect != Dialect::NoLog {
        starts.push(superblock::LOG_BLOCKS.get32(&words).saturating_add(LOG_START));
        // The log may hold copies of the root's inode, so the last one is the real one.
        starts.extend(
            (LOG_START..LONGEST_LOG.min(present))
                .rfind(|&start| root_block(device, dialect, start).is_some()),
        );
    }
    let mut all = vec![stated];
    for start in starts {
        for size in [stated.size, present] {
            let data_starts =
                [Some(stated.data_start), root_block(device, dialect, start)].into_iter().flatten();
            let bitmaps = data_starts
                .map(|data| data.saturating_sub(dialect.bitmap_blocks(size)))
                .chain([stated.bitmap_start]);
            let counts = [stated.inodes]
                .into_iter()
                .chain(bitmaps.map(|bitmap| inodes_for(dialect, start, bitmap, 0)));
            all.extend(counts.map(|inodes| Geometry::of_mkfs(dialect, size, inodes, start)));
        }
    }
    let data_blocks = superblock::DATA_BLOCKS.get32(&words);
    let by_data = |known: &Geometry| Geometry {
        size: known.data_start.saturating_add(data_blocks),
        ..*known
    };
    all.extend(all.iter().map(by_data).collect::<Vec<_>>());
    all
}

/// Whether enough of the image is there to read, which also bounds the memory that a check takes.
fn is_readable(geometry: &Geometry, device: &dyn Device) -> bool {
    geometry.is_valid()
        && device.len() > geometry.dialect.offset(geometry.inode_start).max(geometry.size.into())
}

/// What the superblock says, if mkfs would have said the same.
fn undisputed(device: &dyn Device) -> Option<Geometry> {
    Dialect::ALL.into_iter().find_map(|dialect| {
        let stated = Geometry::stated(dialect, &device.bytes(dialect.words()));
        let is_whole = is_readable(&stated, device)
            && stated.agreement(device) == 7 + usize::from(dialect == Dialect::Riscv);
        (is_whole
            && stated == Geometry::of_mkfs(dialect, stated.size, stated.inodes, stated.inode_start))
        .then_some(stated)
    })
}

pub fn infer(device: &dyn Device) -> Option<Geometry> {
    let weighed = || {
        let all = Dialect::ALL.into_iter().flat_map(|dialect| candidates(device, dialect));
        let likely = all.filter(|geometry| {
            is_readable(geometry, device)
                && (geometry.witnesses(device) > 0 || geometry.agreement(device) >= 6)
        });
        likely.min_by_key(|geometry| std::cmp::Reverse(geometry.score(device)))
    };
    Some(undisputed(device).or_else(weighed)?.with_all_inodes(device))
        .filter(|geometry| geometry.score(device) > WITNESS + 1 || geometry.has_root(device))
}

pub fn probe(device: &dyn Device) -> Likelihood {
    if undisputed(device).is_some() {
        return Likelihood::Sure;
    }
    match infer(device).map(|geometry| (geometry.witnesses(device), geometry.agreement(device))) {
        Some((2, 7..)) => Likelihood::Sure,
        Some((2, _) | (1, 5..)) => Likelihood::Damaged,
        _ if has_magic(device) => Likelihood::Damaged,
        _ => Likelihood::No,
    }
}
