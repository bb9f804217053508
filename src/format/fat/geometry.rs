//! Where the parts of a FAT volume lie.

use super::layout::{bpb, bpb32, entry};
use crate::device::{Device, Span};
use crate::model::{Extent, FieldDef, NodeId, Units, Volume};
use crate::recover::chains::Next;

/// The specification stops at 4096, but mkfs.fat and Atari's hard disks go on.
pub const SECTOR_SIZES: [u32; 7] = [512, 1024, 2048, 4096, 8192, 16_384, 32_768];
pub const MAX_PER_CLUSTER: u32 = 128;
/// FreeDOS and Enhanced DR-DOS also make clusters of this many sectors. The field then holds 0.
pub const FREEDOS_PER_CLUSTER: u32 = 256;
pub const FIRST_CLUSTER: u32 = 2;
pub const MAX_SLOTS: u32 = 65_536;
pub const SLOT: u64 = entry::SIZE as u64;

/// Every size that a cluster can have.
pub fn cluster_sizes() -> impl Iterator<Item = u32> {
    let [smallest, .., largest] = SECTOR_SIZES;
    (smallest.ilog2()..=(largest * MAX_PER_CLUSTER).ilog2()).map(|shift| 1 << shift)
}

/// How wide the entries of the table are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Width {
    Fat12 = 12,
    Fat16 = 16,
    Fat32 = 32,
}

impl Width {
    pub const ALL: [Self; 3] = [Self::Fat12, Self::Fat16, Self::Fat32];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fat12 => "fat12",
            Self::Fat16 => "fat16",
            Self::Fat32 => "fat32",
        }
    }

    /// The cluster counts that the specification gives this type.
    pub fn counts(self) -> std::ops::RangeInclusive<u32> {
        match self {
            Self::Fat12 => 1..=4084,
            Self::Fat16 => 4085..=65_524,
            Self::Fat32 => 65_525..=0x0FFF_FFF5,
        }
    }

    /// The bits of an entry that count, which is also the usual end mark.
    pub fn mask(self) -> u32 {
        (1 << (self as u32).min(28)) - 1
    }

    /// The bits of entry 1 that are cleared on a dirty volume and after an I/O error.
    pub fn state_bits(self) -> [u32; 2] {
        let top = self.mask() / 2 + 1;
        if self == Self::Fat12 { [0, 0] } else { [top, top / 2] }
    }

    /// The bytes that hold the entries of `clusters`, counted from the start of a table.
    pub fn span(self, clusters: Extent) -> Span {
        let bit = |cluster: u32| u64::from(cluster) * self as u64;
        Span::between(bit(clusters.start) / 8, bit(clusters.end()).div_ceil(8))
    }

    fn word(self, index: u32) -> (FieldDef, u32) {
        let Span { start, len } = self.span(Extent::unit(index));
        let shift = if self == Self::Fat12 { index % 2 * 4 } else { 0 };
        (FieldDef { at: start as usize, len: len as usize, ..bpb::TOTAL32 }, shift)
    }

    /// Entry `index` of `table`, which starts with an even entry.
    pub fn get(self, table: &[u8], index: u32) -> u32 {
        let (word, shift) = self.word(index);
        word.get32(table) >> shift & self.mask()
    }

    /// Keeps FAT32's top four bits, and the half byte that FAT12 shares with a neighbour.
    pub fn set(self, table: &mut [u8], index: u32, value: u32) {
        let (word, shift) = self.word(index);
        word.set(table, word.get32(table) & !(self.mask() << shift) | value << shift);
    }

    #[inline]
    pub fn meaning(self, value: u32) -> Next {
        match value {
            0 => Next::Free,
            _ if self.is_end_mark(value) => Next::End,
            _ if self.is_bad_mark(value) => Next::Bad,
            _ => Next::Unit(value),
        }
    }

    pub fn is_bad_mark(self, value: u32) -> bool {
        value == self.mask() - 8
    }

    pub fn is_end_mark(self, value: u32) -> bool {
        value > self.mask() - 8
    }
}

/// Sizes count sectors, as in the boot sector.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub sector_size: u32,
    pub per_cluster: u32,
    pub reserved: u32,
    pub fats: u32,
    pub fat_size: u32,
    pub root_slots: u32,
    pub total: u32,
    /// FAT32's root cluster; `None` where the root is a fixed region.
    pub root: Option<u32>,
}

impl Geometry {
    /// What a boot sector says, sound or not.
    pub fn stated(boot: &[u8]) -> Self {
        let is_fat32 = bpb::FAT_SIZE16.get(boot) == 0;
        let either = |small: FieldDef, large: FieldDef| match small.get32(boot) {
            0 => large.get32(boot),
            value => value,
        };
        Self {
            sector_size: bpb::SECTOR_SIZE.get32(boot),
            per_cluster: match bpb::PER_CLUSTER.get32(boot) {
                0 => FREEDOS_PER_CLUSTER,
                sectors => sectors,
            },
            reserved: bpb::RESERVED.get32(boot),
            fats: bpb::FATS.get32(boot),
            fat_size: either(bpb::FAT_SIZE16, bpb32::FAT_SIZE),
            root_slots: bpb::ROOT_SLOTS.get32(boot),
            total: either(bpb::TOTAL16, bpb::TOTAL32),
            root: is_fat32.then(|| bpb32::ROOT.get32(boot)),
        }
    }

    /// The values that say this, as close to `boot` as they can be.
    pub fn fields(&self, boot: &[u8]) -> Vec<(FieldDef, u64)> {
        let (small, large) = (bpb::TOTAL16.get32(boot), bpb::TOTAL32.get32(boot));
        let is_small = self.total <= 0xFFFF && !self.is_fat32();
        let totals = match (small == self.total, large == self.total) {
            (true, true) => [small, large],
            (false, true) => [0, large],
            (true, false) => [small, 0],
            _ if is_small && (small != 0 || large == 0) => [self.total, 0],
            _ => [0, self.total],
        };
        let mut fields = vec![
            (bpb::SECTOR_SIZE, self.sector_size),
            (bpb::PER_CLUSTER, self.per_cluster % FREEDOS_PER_CLUSTER),
            (bpb::RESERVED, self.reserved),
            (bpb::FATS, self.fats),
            (bpb::ROOT_SLOTS, self.root_slots),
            (bpb::TOTAL16, totals[0]),
            (bpb::FAT_SIZE16, if self.is_fat32() { 0 } else { self.fat_size }),
        ];
        // Before DOS 3.31 the boot code began where the 32-bit count now is.
        if totals[0] == 0 || self.is_fat32() {
            fields.push((bpb::TOTAL32, totals[1]));
        }
        if let Some(root) = self.root {
            fields.extend([(bpb32::FAT_SIZE, self.fat_size), (bpb32::ROOT, root)]);
        }
        fields.into_iter().map(|(field, value)| (field, value.into())).collect()
    }

    /// How many fields of `boot` say otherwise.
    pub fn distance(&self, boot: &[u8]) -> usize {
        self.fields(boot).iter().filter(|(field, value)| field.get(boot) != *value).count()
    }

    /// How many fields of `boot` still say this, not counting zeros. A root size or a sector count
    /// can be made to fit whatever it is, so none counts unless a field that places the FATs agrees.
    pub fn agreement(&self, boot: &[u8]) -> usize {
        let anchors = [bpb::SECTOR_SIZE, bpb::RESERVED, bpb::FAT_SIZE16, bpb32::FAT_SIZE];
        let mut fields = self.fields(boot);
        fields.retain(|(field, value)| *value != 0 && field.get(boot) == *value);
        let is_anchor = |(field, _): &(FieldDef, u64)| anchors.iter().any(|a| a.at == field.at);
        if fields.iter().any(is_anchor) { fields.len() } else { 0 }
    }

    pub fn write_to(&self, boot: &mut [u8]) {
        for (field, value) in self.fields(boot) {
            field.set(boot, value);
        }
    }

    /// Whether the table is no larger than a formatter would make it. Formatters size it before
    /// they take off the metadata, which a sixteenth allows for, and round it up to a cluster.
    pub fn has_tight_table(&self) -> bool {
        self.spare_table_bytes() <= u64::from(self.cluster_size())
    }

    /// By how much the table is larger than its clusters need, beyond that sixteenth.
    pub fn spare_table_bytes(&self) -> u64 {
        let needed = self.width().span(Extent::new(0, self.clusters().end())).len;
        self.fat(0).len.saturating_sub(needed + needed / 16)
    }

    /// The bytes in the whole volume.
    pub fn length(&self) -> u64 {
        self.bytes(self.total)
    }

    /// Whether the regions can be laid out. The other methods need that.
    pub fn has_shape(&self) -> bool {
        SECTOR_SIZES.contains(&self.sector_size)
            && self.per_cluster.is_power_of_two()
            && self.per_cluster <= FREEDOS_PER_CLUSTER
            && (1..=0xFFFF).contains(&self.reserved)
            && (1..=0xFF).contains(&self.fats)
            && self.fat_size > 0
            && (self.is_fat32() || self.fat_size <= 0xFFFF && self.root_slots <= 0xFFFF)
            && self.is_fat32() == (self.root_slots == 0)
    }

    pub fn is_valid(&self) -> bool {
        self.has_shape()
            && (1..=self.max_clusters(self.width())).contains(&self.count())
            && self.root.is_none_or(|root| self.clusters().contains(root))
    }

    /// How many clusters the table has entries for, and the type allows.
    pub fn max_clusters(&self, width: Width) -> u32 {
        let entries = self.bytes(self.fat_size) * 8 / width as u64;
        (entries - u64::from(FIRST_CLUSTER)).min((*width.counts().end()).into()) as u32
    }

    /// This geometry, ending within `bytes` and within what a table of `width` can describe.
    pub fn filling(self, bytes: u64, width: Width) -> Self {
        let size = u64::from(self.cluster_size());
        let end = self.data_start() + (u64::from(self.max_clusters(width)) + 1) * size - 1;
        let total = u32::try_from(bytes.min(end) / u64::from(self.sector_size));
        Self { total: total.unwrap_or(u32::MAX), ..self }
    }

    pub fn is_fat32(&self) -> bool {
        self.root.is_some()
    }

    pub fn width(&self) -> Width {
        match self.root {
            Some(_) => Width::Fat32,
            None if self.count() < *Width::Fat16.counts().start() => Width::Fat12,
            None => Width::Fat16,
        }
    }

    pub fn bytes(&self, sectors: u32) -> u64 {
        u64::from(sectors) * u64::from(self.sector_size)
    }

    pub fn sector(&self, number: u32) -> Span {
        Span::new(self.bytes(number), self.bytes(1))
    }

    pub fn cluster_size(&self) -> u32 {
        self.sector_size * self.per_cluster
    }

    pub fn fat(&self, copy: u32) -> Span {
        let len = self.bytes(self.fat_size);
        Span::new(self.bytes(self.reserved) + u64::from(copy) * len, len)
    }

    /// The bytes of the entries of `clusters` in one copy of the table.
    pub fn entries(&self, copy: u32, clusters: Extent) -> Span {
        self.width().span(clusters).shifted(self.fat(copy).start)
    }

    /// Empty on FAT32.
    pub fn fixed_root(&self) -> Span {
        Span::new(self.fat(self.fats).start, u64::from(self.root_slots) * SLOT)
    }

    pub fn data_start(&self) -> u64 {
        self.fixed_root().end().next_multiple_of(self.sector_size.into())
    }

    pub fn count(&self) -> u32 {
        let data = self.bytes(self.total).saturating_sub(self.data_start());
        (data / u64::from(self.cluster_size())) as u32
    }

    pub fn clusters(&self) -> Extent {
        Extent::new(FIRST_CLUSTER, self.count())
    }

    pub fn units(&self) -> Units {
        let (size, range) = (self.cluster_size(), self.clusters());
        Units { noun: "cluster", size, range, origin: self.data_start() }
    }

    pub fn is_fixed_root(&self, dir: NodeId) -> bool {
        dir == NodeId::ROOT && !self.is_fat32()
    }

    /// Where the slots of a directory lie, in order.
    pub fn slot_spans(&self, volume: &Volume, dir: NodeId) -> Vec<Span> {
        if self.is_fixed_root(dir) {
            return vec![self.fixed_root()];
        }
        volume.extents(dir).iter().map(|&run| volume.units.span(run)).collect()
    }

    pub fn slot_at(&self, volume: &Volume, dir: NodeId, slot: u32) -> Option<u64> {
        match u64::from(slot) * SLOT {
            at if self.is_fixed_root(dir) => Some(self.fixed_root().start + at),
            _ if dir == NodeId::NONE => None,
            at => volume.offset_in(dir, at),
        }
    }

    /// Where a node's entry starts. The root and orphans have none.
    pub fn entry_at(&self, volume: &Volume, node: NodeId) -> Option<u64> {
        self.slot_at(volume, volume[node].parent(), volume[node].slot)
    }
}

/// Reads the slots of `spans` into `buffer`.
pub fn read_spans(device: &dyn Device, spans: &[Span], buffer: &mut Vec<u8>) {
    buffer.resize(spans.iter().map(|span| span.len as usize).sum(), 0);
    let mut rest = &mut buffer[..];
    for joined in spans.chunk_by(|a, b| a.end() == b.start) {
        let (part, after) = rest.split_at_mut(joined.iter().map(|span| span.len as usize).sum());
        device.read(joined[0].start, part);
        rest = after;
    }
}
