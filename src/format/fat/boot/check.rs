//! Checking the boot sector, its backup, FSInfo and the reserved entries of the table.

use super::evidence::starts_table;
use super::locate;
use crate::check::Scan;
use crate::device::{Device, Span};
use crate::error::{Error, Result};
use crate::format::fat::create::boot_sector_for;
use crate::format::fat::geometry::{Geometry, Width};
use crate::format::fat::layout::{
    BOOT_MARK, MIRRORING_OFF, SUMMARY_MARKS, UNKNOWN, USUAL_BACKUP, USUAL_SUMMARY, bpb, bpb32,
    identity, identity_at, is_media_byte, is_summary, summary,
};
use crate::model::{Action, Code, Extent, FieldDef, Finding, Fix, Runs};
use crate::text;

/// With this many wrong fields a boot sector is taken as overwritten, and is replaced whole.
const OVERWRITTEN: usize = 4;

/// The boot sector as it is and as it should be.
#[derive(Clone)]
pub struct Boot {
    pub geometry: Geometry,
    found: Vec<u8>,
    right: Vec<u8>,
    /// Where a whole new sector comes from, if one is needed.
    replaced_by: Option<&'static str>,
}

impl Boot {
    pub fn new(device: &dyn Device, found: &[u8], geometry: Geometry) -> Result<Self> {
        let backup = locate::backup(device, found).filter(|_| geometry.is_fat32());
        let head = device.bytes(Span::new(geometry.fat(0).start, 512));
        let table_media = starts_table(&head).then(|| head[0]);
        let (mut right, replaced_by) = match &backup {
            _ if geometry.distance(found) < OVERWRITTEN => (found.to_vec(), None),
            Some(backup) => (backup.clone(), Some("restore it from the backup")),
            None => (
                boot_sector_for(&geometry, table_media.unwrap_or(0xF8), 0, None),
                Some("write a new one, with the geometry that the tables and directories show"),
            ),
        };
        for (field, value) in geometry.fields(&right) {
            field.set(&mut right, value);
        }
        let backup_media = backup.as_ref().map(|sector| sector[bpb::MEDIA.at]);
        let outvoted = table_media.is_some() && table_media == backup_media;
        if outvoted || !is_media_byte(right[bpb::MEDIA.at]) {
            let other = table_media.or(backup_media).filter(|&byte| is_media_byte(byte));
            bpb::MEDIA.set(&mut right, other.unwrap_or(0xF8));
        }
        let mut boot = Self { geometry, found: found.to_vec(), right, replaced_by };
        if geometry.is_fat32() {
            boot.mend_fat32_fields(device, backup.as_deref())?;
        }
        Ok(boot)
    }

    fn mend_fat32_fields(&mut self, device: &dyn Device, backup: Option<&[u8]>) -> Result<()> {
        let (geometry, right) = (self.geometry, &mut self.right);
        let version = bpb32::VERSION.get(right);
        if version != 0 && backup.is_none_or(|backup| bpb32::VERSION.get(backup) != 0) {
            return Err(Error::unrecognised(format!(
                "this is FAT32 version {}.{}, and only 0.0 is defined; use the system that wrote it",
                version >> 8,
                version & 0xFF
            )));
        }
        bpb32::VERSION.set(right, 0u32);
        let is_sound = |flags: &u32| flags & MIRRORING_OFF == 0 || flags & 15 < geometry.fats;
        let flags = [Some(&right[..]), backup].into_iter().flatten().map(|s| bpb32::FLAGS.get32(s));
        let flags = flags.into_iter().find(is_sound).unwrap_or(0);
        bpb32::FLAGS.set(right, flags);
        // A pointer is mended first, so that no sector of boot code is overwritten for its sake.
        let read = |number| locate::boot_sector(device, geometry.bytes(number));
        let (mut taken, is_damaged) = (0, geometry.distance(&self.found) > 0);
        for (field, usual) in [(bpb32::SUMMARY, USUAL_SUMMARY), (bpb32::BACKUP, USUAL_BACKUP)] {
            let is_there = |sector: &[u8]| match usual {
                USUAL_SUMMARY => is_summary(sector),
                _ => geometry.distance(sector) < OVERWRITTEN,
            };
            let spare = backup.map(|sector| field.get32(sector)).filter(|&n| is_there(&read(n)));
            let stated = match field.get32(right) {
                // Having no backup is a choice, unless the sector shows other damage.
                0 | 0xFFFF if usual == USUAL_SUMMARY || is_damaged => {
                    spare.unwrap_or(field.get32(right))
                }
                stated => stated,
            };
            let is_inside = |&number: &u32| number < geometry.reserved && number != taken;
            if stated != 0 && stated != 0xFFFF {
                let found =
                    [stated, usual].into_iter().filter(is_inside).find(|&n| is_there(&read(n)));
                taken = found.or(Some(stated).filter(is_inside)).unwrap_or(0);
                field.set(right, taken);
            }
        }
        Ok(())
    }

    /// The copies of the table that are in use.
    pub fn copies(&self) -> Vec<u32> {
        match bpb32::FLAGS.get32(&self.right) {
            flags if self.geometry.is_fat32() && flags & MIRRORING_OFF != 0 => vec![flags & 15],
            _ => (0..self.geometry.fats).collect(),
        }
    }

    pub fn media(&self) -> u8 {
        self.right[bpb::MEDIA.at]
    }

    fn pointer(&self, field: FieldDef) -> Option<Span> {
        let number = field.get32(&self.right);
        let exists = self.geometry.is_fat32() && number != 0 && number != 0xFFFF;
        exists.then(|| self.geometry.sector(number))
    }

    pub fn summary(&self) -> Option<Span> {
        self.pointer(bpb32::SUMMARY)
    }

    pub fn backup(&self) -> Option<Span> {
        self.pointer(bpb32::BACKUP)
    }

    /// Where the boot sector and its backup start.
    pub fn sectors(&self) -> impl Iterator<Item = u64> + use<> {
        [0].into_iter().chain(self.backup().map(|span| span.start))
    }

    /// The serial number and what goes with it, where the boot sector has them.
    pub fn identity(&self) -> Option<&[u8]> {
        let fields = &self.right[identity_at(self.geometry.is_fat32())..];
        matches!(identity::MARK.get(fields), 0x28 | 0x29).then_some(fields)
    }

    pub fn label(&self) -> Option<&[u8]> {
        let fields = self.identity().filter(|fields| identity::MARK.get(fields) == 0x29)?;
        Some(identity::NAME.slice(fields)).filter(|label| label != b"NO NAME    ")
    }

    pub fn formatter(&self) -> &[u8] {
        bpb::OEM.text(&self.right)
    }

    /// The fields that lay the volume out, which a backup must repeat.
    fn layout_fields(&self) -> Vec<(FieldDef, u64)> {
        let own = if self.geometry.is_fat32() { bpb32::LAYOUT.fields } else { &[] };
        let shared = bpb::LAYOUT.fields.iter().filter(|field| field.at >= bpb::SECTOR_SIZE.at);
        let fields = shared.filter(|field| field.at != bpb::MARK.at).chain(own);
        fields.map(|field| (*field, field.get(&self.right))).collect()
    }

    pub fn check(&self, scan: &mut Scan) {
        let is_twin = |&at: &u64| {
            self.replaced_by.is_none()
                && bpb::MARK.get(&self.found) == BOOT_MARK
                && locate::boot_sector(scan.device, at) == self.found
        };
        let twin = self.backup().map(|span| span.start).filter(is_twin);
        if let Some(how) = self.replaced_by {
            let fix = Fix::new(how, [Action::Write { at: 0, bytes: self.marked() }]);
            let finding = Finding::new(Code::GeometryWrong, "the boot sector has been overwritten");
            scan.report(finding.at(Span::new(0, self.found.len() as u64)).fix(fix));
        } else {
            let bases: Vec<u64> = [0].into_iter().chain(twin).collect();
            scan.report_geometry_of_copies(
                "boot sector",
                &bases,
                &self.found,
                &self.layout_fields(),
            );
            if bpb::MARK.get(&self.found) != BOOT_MARK {
                let said = text::hex(bpb::MARK.slice(&self.found));
                let message = format!("the boot sector ends with {said}, not 55 aa");
                let fix = Fix::new("write 55 aa", [Action::set(&bpb::MARK, 0, BOOT_MARK)]);
                scan.report(
                    Finding::new(Code::SignatureWrong, message).at(bpb::MARK.span(0)).fix(fix),
                );
            }
        }
        if twin.is_none() {
            self.check_backup(scan);
        }
        self.note_oddities(scan);
    }

    fn marked(&self) -> Vec<u8> {
        let mut sector = self.right.clone();
        bpb::MARK.set(&mut sector, BOOT_MARK);
        sector
    }

    fn check_backup(&self, scan: &mut Scan) {
        let Some(place) = self.backup() else { return };
        let backup = locate::boot_sector(scan.device, place.start);
        let mut fields = self.layout_fields();
        fields.push((bpb::MARK, BOOT_MARK));
        let Some((field, right)) =
            fields.iter().find(|(field, right)| field.get(&backup) != *right)
        else {
            return;
        };
        let message = format!(
            "the backup boot sector's {} is {}, not {right}",
            field.name,
            field.get(&backup)
        );
        let mut bytes = self.marked();
        bytes[identity_at(true) + identity::STATE.at] &= !1;
        let fix =
            Fix::new("copy the boot sector over it", [Action::Write { at: place.start, bytes }]);
        scan.report(
            Finding::new(Code::BackupDiffers, message).at(field.span(place.start)).fix(fix),
        );
    }

    fn note_oddities(&self, scan: &mut Scan) {
        let geometry = &self.geometry;
        let mut note = |field: FieldDef, message: String| {
            scan.report(Finding::new(Code::VolumeUnusual, message).at(field.span(0)));
        };
        if !geometry.width().counts().contains(&geometry.count()) {
            let count = text::count(geometry.count(), "cluster");
            note(
                bpb::FAT_SIZE16,
                format!("with only {count}, some systems take this FAT32 for FAT16"),
            );
        }
        if geometry.cluster_size() > 32 << 10 {
            let size = text::size(geometry.cluster_size().into());
            note(bpb::PER_CLUSTER, format!("clusters of {size} are more than some systems accept"));
        }
    }

    /// Entries 0 and 1 of the table, as `merged` has them, and the dirty flag.
    pub fn check_reserved_entries(&self, scan: &mut Scan, merged: &dyn Device) {
        let (geometry, width, copies) = (&self.geometry, self.geometry.width(), self.copies());
        let value = |copy, index| {
            width.get(&merged.bytes(geometry.entries(copy, Extent::new(0, 2))), index)
        };
        // By bits, since the two entries of FAT12 share a byte and FAT32 has four bits to keep.
        let write = |index: u32, value: u32| -> Vec<Action> {
            let (mut mask, mut bits) = ([0; 8], [0; 8]);
            width.set(&mut mask, index, width.mask());
            width.set(&mut bits, index, value);
            let bytes =
                copies.iter().flat_map(|&copy| (geometry.fat(copy).start..).zip(mask).zip(bits));
            let touched = bytes.filter(|((_, mask), _)| *mask != 0);
            touched.map(|((at, mask), value)| Action::Bits { at, mask, value }).collect()
        };
        let (said, right) = (value(copies[0], 0), width.mask() & !0xFF | u32::from(self.media()));
        if said != right {
            let message =
                format!("entry 0 of the FAT is {said:#x}, not {right:#x} as the media byte has it");
            let finding = Finding::new(Code::ReservedEntryWrong, message);
            let fix = Fix::new(format!("write {right:#x}"), write(0, right));
            scan.report(finding.at(geometry.entries(copies[0], Extent::unit(0))).fix(fix));
        }

        let cleared = |bit: u32| {
            let copy = copies.iter().find(|&&copy| value(copy, 1) & bit != bit)?;
            Some(geometry.entries(*copy, Extent::unit(1)))
        };
        let [unclean, failed] = width.state_bits().map(cleared);
        let flag = identity::STATE.span(identity_at(geometry.is_fat32()) as u64);
        let flag =
            self.identity().filter(|fields| identity::STATE.get(fields) & 1 == 1).map(|_| flag);
        let Some(span) = flag.or(unclean).or(failed) else { return };
        let message = match flag.or(unclean) {
            Some(_) => "the volume was not unmounted properly",
            None => "the volume is marked as having had an I/O error",
        };
        let mut actions =
            if unclean.or(failed).is_some() { write(1, width.mask()) } else { Vec::new() };
        actions.extend(flag.map(|flag| Action::Bits { at: flag.start, mask: 1, value: 0 }));
        scan.report(
            Finding::new(Code::VolumeDirty, message)
                .at(span)
                .fix(Fix::new("clear the mark", actions)),
        );
    }

    /// A count that fits the table either as it is (`marked_free`) or as it will be is let be.
    pub fn check_summary(&self, scan: &mut Scan, marked_free: u32) {
        let Some(Span { start, .. }) = self.summary() else { return };
        let sector = locate::boot_sector(scan.device, start);
        let (free, next) = (summary::FREE.get32(&sector), summary::NEXT.get32(&sector));
        let unmarked = SUMMARY_MARKS.iter().find(|(field, mark)| field.get32(&sector) != *mark);
        let (field, message) = if let Some((field, _)) = unmarked {
            (*field, format!("the {} of the FSInfo sector is wrong", field.name))
        } else if ![UNKNOWN, marked_free, scan.volume.free.total()].contains(&free) {
            (
                summary::FREE,
                format!("FSInfo counts {free} free clusters, but the FAT has {marked_free}"),
            )
        } else if next != UNKNOWN && !self.geometry.clusters().contains(next) {
            (
                summary::NEXT,
                format!("FSInfo's next-free hint is cluster {next}, which does not exist"),
            )
        } else {
            return;
        };
        let marks = SUMMARY_MARKS.iter().map(|(field, mark)| Action::set(field, start, *mark));
        let actions: Vec<_> = marks.chain([Action::Recompute]).collect();
        let finding = Finding::new(Code::SummaryStale, message).at(field.span(start));
        scan.report(finding.fix(Fix::new("bring FSInfo up to date", actions)));
    }

    /// Reports a volume that is longer than its image or partition.
    pub fn check_length(&self, scan: &mut Scan, can_grow: bool) {
        let (needed, present) = (self.geometry.bytes(self.geometry.total), scan.device.len());
        if needed <= present {
            return;
        }
        let width: Width = self.geometry.width();
        let shrunk = self.geometry.filling(present, width);
        let cut = Extent::between(shrunk.clusters().end(), self.geometry.clusters().end());
        let is_unused = [cut].without(&scan.volume.free).without(&scan.volume.bad).is_empty();
        if !can_grow {
            scan.volume.free = scan.volume.free.without(&[cut]);
        }
        if can_grow || !is_unused || !shrunk.is_valid() || shrunk.width() != width {
            return scan.report_truncation(needed, can_grow);
        }

        let fields = shrunk.fields(&self.right);
        let set = |at| fields.iter().map(move |(field, value)| Action::set(field, at, *value));
        let actions: Vec<_> = self.sectors().flat_map(set).chain([Action::Recompute]).collect();
        let message = format!("there is room for {present} bytes, but the volume needs {needed}");
        let summary =
            format!("shrink the volume to {} sectors; only free space goes", shrunk.total);
        let total = if bpb::TOTAL16.get(&self.right) == 0 { bpb::TOTAL32 } else { bpb::TOTAL16 };
        scan.report(
            Finding::new(Code::ImageTruncated, message)
                .at(total.span(0))
                .fix(Fix::new(summary, actions)),
        );
    }
}
