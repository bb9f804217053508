//! Other sizes of a FAT volume: which geometry it gets, and what its boot code allows.

mod tables;

use super::boot::check::BootSector;
use super::boot::code::BootCode;
use super::boot::sector::{self, SHORT_JUMP};
use super::create::{FAT32_RESERVED, safe_counts};
use super::directory::names;
use super::directory::slot::{RawSlot, Slot};
use super::geometry::{FIRST_CLUSTER, Geometry, SLOT, Width};
use super::layout::{BOOT_SIZE, SYSTEM, bpb};
use super::write::BOOT_FILES;
use crate::device::Span;
use crate::editor::resize::{NewGeometry, Resizer};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::NodeId;
use crate::text;
use tables::NewFat;

pub struct FatResizer<'a> {
    analysis: &'a Analysis,
    boot: &'a BootSector,
    sector: Vec<u8>,
    code: BootCode,
    pinned: Vec<NodeId>,
}

impl<'a> FatResizer<'a> {
    pub fn new(analysis: &'a Analysis, boot: &'a BootSector) -> Result<Self> {
        let (volume, geometry) = (&analysis.volume, boot.geometry);
        let sector = sector::read(analysis.device.as_ref(), 0);
        let made_for = sector::other_machine(&sector, &geometry)
            .or((Geometry::stated(&sector) != geometry).then_some("DOS 1.x"));
        if let Some(system) = made_for {
            return Err(Error::refused(format!(
                "the boot sector is made for {system}, and would not work with another size; copy \
                 the files to a new volume"
            )));
        }
        let in_root = volume.children(NodeId::ROOT);
        let has_file =
            |name: &[u8]| in_root.iter().any(|&id| volume.name(id).eq_ignore_ascii_case(name));
        let code = BootCode::of(&sector, geometry.is_fat32(), has_file);
        let is_boot_file = |id| {
            let short = names::as_short(&volume.name(id).to_ascii_uppercase());
            short.is_some_and(|(name, _)| BOOT_FILES.contains(&&name))
        };
        let is_system = |id| {
            let mut slot = RawSlot::default();
            geometry.entry_at(volume, id).inspect(|&at| analysis.device.read(at, &mut slot));
            Slot(&slot).attributes() & SYSTEM != 0
        };
        // Cameras and Windows give the system attribute to ordinary files too, so it counts only
        // on a volume that boots.
        let mut pinned: Vec<NodeId> = match code {
            BootCode::Loader => {
                volume.ids().filter(|&id| is_boot_file(id) || is_system(id)).collect()
            }
            _ => in_root.iter().copied().filter(|&id| is_boot_file(id)).collect(),
        };
        pinned.retain(|&id| !volume[id].is_dir());
        Ok(Self { analysis, boot, sector, code, pinned })
    }

    /// The geometry of this width with the smallest tables for `len` bytes. Its data starts a
    /// whole number of clusters from where it does now. It is shorter than `len` if the type ends.
    fn fitted(&self, len: u64, width: Width) -> Geometry {
        let old = self.boot.geometry;
        let mut new = old;
        if width == Width::Fat32 && !old.is_fat32() {
            (new.reserved, new.root_slots, new.root) = (FAT32_RESERVED, 0, Some(FIRST_CLUSTER));
        }
        let (sector, per_cluster) = (u64::from(old.sector_size), u64::from(old.per_cluster));
        let (fats, bits) = (u64::from(old.fats), width as u64);
        let fixed = u64::from(new.reserved) + (u64::from(new.root_slots) * SLOT).div_ceil(sector);
        let shared = (len / sector).min(u32::MAX.into()).saturating_sub(fixed);
        // Each sector of a table describes 8 * sector / bits clusters, and takes `fats` sectors.
        let entries = shared + u64::from(FIRST_CLUSTER) * per_cluster;
        let needed = (entries * bits).div_ceil(8 * sector * per_cluster + fats * bits);
        let most = (u64::from(width.counts().end() + FIRST_CLUSTER) * bits).div_ceil(8 * sector);
        let fat_size = needed.min(most);
        let padding =
            (old.data_start() / sector).wrapping_sub(fixed + fats * fat_size) % per_cluster;
        new.fat_size = (fat_size + padding / fats) as u32;
        new.reserved += (padding % fats) as u32;
        new.filling(len, width)
    }

    /// The fewest clusters that keep a volume of this width that width for every driver.
    fn fewest(&self, width: Width) -> u32 {
        let (old, safe) = (self.boot.geometry, *safe_counts(width).start());
        match width == old.width() {
            // mkfs.fat makes FAT32 with too few clusters, if asked to.
            true if !width.counts().contains(&old.count()) => 1,
            true => safe.min(old.count()),
            false => safe,
        }
    }

    /// The narrowest type that fills `len`, and no narrower than the volume is. Between two types
    /// there are a few sizes that neither fills; those get the narrower one.
    fn grown(&self, len: u64) -> Result<Geometry> {
        let mut width = self.boot.geometry.width();
        let mut geometry = self.fitted(len, width);
        while geometry.length() < len {
            let Some(wider) = Width::ALL.into_iter().find(|&other| other as u32 > width as u32)
            else {
                let (cluster, most) = (geometry.cluster_size().into(), geometry.length());
                let (cluster, most) = (text::size(cluster), text::size(most));
                return Err(Error::refused(format!(
                    "FAT32 with clusters of {cluster} has at most {most}"
                )));
            };
            let widened = self.fitted(len, wider);
            if widened.count() < self.fewest(wider) {
                break;
            }
            (geometry, width) = (widened, wider);
        }
        Ok(geometry)
    }

    fn require_working_boot_code(&self, new: &Geometry) -> Result<()> {
        let old = self.boot.geometry;
        let after_sector = Span::between(BOOT_SIZE as u64, old.fat(0).start);
        // FAT32's fields lie where the code of the others starts, and it needs the reserved sectors.
        let breaks = if new.is_fat32() && !old.is_fat32() {
            self.code != BootCode::Idle || !self.analysis.device.is_zero(after_sector)
        } else {
            new.width() != old.width() && self.code == BootCode::Loader
        };
        if breaks {
            let [old, new] = [&old, new].map(|it| it.width().name().to_uppercase());
            return Err(Error::refused(format!(
                "the volume would become {new}, and that would break its boot code, which is \
                 written for {old}"
            )));
        }
        let code_start = usize::from(self.sector[1]) + 2;
        let field = bpb::HIDDEN.at..bpb::TOTAL32.at + bpb::TOTAL32.len;
        if new.total > 0xFFFF && self.sector[0] == SHORT_JUMP && field.contains(&code_start) {
            return Err(Error::refused(
                "the boot code is from before DOS 3.31, and lies where a larger sector count would go",
            ));
        }
        Ok(())
    }
}

impl Resizer for FatResizer<'_> {
    fn length(&self) -> u64 {
        self.boot.geometry.length()
    }

    fn sector_size(&self) -> u64 {
        self.boot.geometry.sector_size.into()
    }

    fn pinned(&self) -> &[NodeId] {
        &self.pinned
    }

    fn geometries(&self, len: u64) -> Result<Vec<Box<dyn NewGeometry + '_>>> {
        let (old, width) = (self.boot.geometry, self.boot.geometry.width());
        let is_growing = len > old.length();
        let fitted = if is_growing { self.grown(len)? } else { self.fitted(len, width) };
        // Tables that stay as they are keep every cluster's number, which is worth some waste.
        let same_tables = old.filling(len, width);
        let may_stay = if is_growing {
            same_tables.count() >= fitted.count()
        } else {
            old.data_start().saturating_sub(fitted.data_start()) <= len / 32
        };
        let mut geometries: Vec<Box<dyn NewGeometry>> = Vec::new();
        for new in may_stay.then_some(same_tables).into_iter().chain([fitted]) {
            let has_narrowed = (new.width() as u32) < width as u32;
            if has_narrowed || !new.has_shape() || new.count() < self.fewest(new.width()) {
                continue;
            }
            match self.require_working_boot_code(&new) {
                Ok(()) => geometries.push(Box::new(NewFat { from: self, new })),
                Err(refusal) if geometries.is_empty() => return Err(refusal),
                Err(_) => {}
            }
        }
        if geometries.is_empty() {
            let (name, fewest) = (width.name().to_uppercase(), self.fewest(width));
            return Err(Error::refused(format!(
                "{name} needs at least {}, and a volume that shrinks keeps its type",
                text::count(fewest, "cluster")
            )));
        }
        Ok(geometries)
    }
}
