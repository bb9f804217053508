//! Checking the boot sector, its backup, FSInfo and the reserved entries of the table.

use super::locate::{self, GeometryChoice, GeometryGuess};
use super::repair::{RepairedBootSector, Rewrite, repair};
use super::sector::{self, NEAR_JUMP, NO_LABEL, SHORT_JUMP};
use crate::check::Scan;
use crate::device::{Device, Span, all_zero};
use crate::error::Result;
use crate::format::fat::geometry::{Geometry, Width};
use crate::format::fat::layout::{
    BOOT_MARK, BOOT_SIZE, MIRRORING_OFF, SUMMARY_MARKS, UNKNOWN, bpb, bpb32, identity, identity_at,
    summary,
};
use crate::model::{Action, Code, Extent, FieldDef, Finding, Fix, Runs};
use crate::recover::budget::Budget;
use crate::text;

/// The boot sector as it is and as it should be.
#[derive(Clone)]
pub struct BootSector {
    pub geometry: Geometry,
    guess: Option<GeometryGuess>,
    unsearched_for_root: u32,
    found: Vec<u8>,
    right: Vec<u8>,
    /// `None` for a sector that was made without fields, and stays so.
    rewrite: Option<Rewrite>,
    needs_label: bool,
}

impl BootSector {
    /// With `is_named`, the user says that this is FAT.
    pub fn read(device: &dyn Device, is_named: bool) -> Result<Self> {
        let found = sector::read(device, 0);
        let GeometryChoice { geometry, guess, lacks_fields, unsearched_for_root } =
            locate::find(device, &found, is_named)?;
        let mut boot = Self { guess, unsearched_for_root, ..Self::new(device, &found, geometry) };
        if lacks_fields {
            let media = boot.media();
            (boot.right, boot.rewrite, boot.needs_label) = (vec![0; BOOT_SIZE], None, false);
            bpb::MEDIA.set(&mut boot.right, media);
        }
        Ok(boot)
    }

    /// For a volume that is known to have `geometry`, whatever the sector `found` says.
    pub fn new(device: &dyn Device, found: &[u8], geometry: Geometry) -> Self {
        let RepairedBootSector { right, rewrite, needs_label } = repair(device, found, &geometry);
        let (found, rewrite) = (found.to_vec(), Some(rewrite));
        Self { geometry, guess: None, unsearched_for_root: 0, found, right, rewrite, needs_label }
    }

    /// A boot sector that has lost its label gets that of the root directory, as fsck.fat demands.
    pub fn with_label(mut self, label: Option<&[u8]>) -> Self {
        if let Some(label) = label.filter(|_| self.needs_label && self.identity().is_some()) {
            let start = identity_at(self.geometry.is_fat32());
            identity::NAME.set_bytes(&mut self.right[start..], label);
        }
        self
    }

    /// The same volume, with another sector count.
    pub fn resized(&self, device: &dyn Device, geometry: Geometry) -> Self {
        Self { guess: self.guess, ..Self::new(device, &self.found, geometry) }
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
        sector::identity_of(&self.right, self.geometry.is_fat32())
    }

    pub fn label(&self) -> Option<&[u8]> {
        let fields = self.identity().filter(|fields| identity::MARK.get(fields) == 0x29)?;
        Some(identity::NAME.slice(fields)).filter(|label| *label != NO_LABEL)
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

    /// Call it once the tree is read, since a guessed geometry makes every file a guess.
    pub fn check(&self, scan: &mut Scan) {
        let Some(rewrite) = self.rewrite else {
            let message = "the boot sector has no fields, which is normal for DOS 1.x; the media byte \
                           gives the layout";
            return scan.report(Finding::new(Code::VolumeUnusual, message).at(bpb::JUMP.span(0)));
        };
        // A backup that is wrong in the same way is part of the same fault.
        let is_twin =
            |&at: &u64| rewrite == Rewrite::Fields && sector::read(scan.device, at) == self.found;
        let twin = self.backup().map(|span| span.start).filter(is_twin);
        let copies: Vec<u64> = [0].into_iter().chain(twin).collect();
        self.check_fields(scan, rewrite, &copies);
        self.check_marks(scan);
        if twin.is_none() {
            self.check_backup(scan);
        }
        self.check_version(scan);
        self.note_oddities(scan);
        let root_search = Budget::new("searching for the root directory", 0);
        root_search.skip(self.unsearched_for_root.into());
        root_search.report(scan);
    }

    fn check_fields(&self, scan: &mut Scan, rewrite: Rewrite, copies: &[u64]) {
        if let Some(guess) = self.guess {
            report_guess(scan, guess);
        }
        let (what, how) = match rewrite {
            Rewrite::Fields => {
                let fields = self.layout_fields();
                return scan.report_geometry("boot sector", copies, &self.found, &fields);
            }
            Rewrite::Part => (
                "part of the boot sector",
                "rebuild the damaged part from the FATs and directories",
            ),
            Rewrite::FromBackup => ("the boot sector", "restore it from the backup"),
            Rewrite::FromScratch => ("the boot sector", "rebuild it from the FATs and directories"),
        };
        let fix = Fix::new(how, [Action::Write { at: 0, bytes: self.right.clone() }]);
        // Some formatters write the geometry and leave the rest as zeros. Most drivers accept that.
        let start = identity_at(self.geometry.is_fat32());
        let is_only_blank = self.found[bpb::OEM.at..start] == self.right[bpb::OEM.at..start]
            && all_zero(&self.found[start + identity::NAME.at..]);
        let finding = if is_only_blank {
            let message = "the boot sector ends in zeros, without a label or the signature 55 aa";
            Finding::new(Code::BootMarkMissing, message)
        } else {
            Finding::new(Code::GeometryWrong, format!("{what} has been overwritten"))
        };
        scan.report(finding.at(Span::new(0, BOOT_SIZE as u64)).fix(fix));
    }

    /// The jump at the start and 55 AA at the end. FatFs and some firmware insist on both, but
    /// other machines keep code or a checksum there. None of those has FAT32, so on FAT12 and
    /// FAT16 only zeros are written over.
    fn check_marks(&self, scan: &mut Scan) {
        let backup = self.backup().map(|span| sector::read(scan.device, span.start));
        let backup = backup.filter(|backup| self.geometry.distance(backup) == 0);
        let jump = sector::jump(self.geometry.is_fat32());
        // wipefs clears only the first byte of the jump, and the second says where the code is.
        let restored = [&jump[..1], &self.right[1..]].concat();
        let is_fat32 = self.geometry.is_fat32();
        let keeps_target = self.right[2] == jump[2]
            && (!is_fat32 || sector::jumps_over_identity(&restored, is_fat32));
        let machine = sector::other_machine(&self.right, &self.geometry);
        let jump = if keeps_target { &jump[..1] } else { &jump[..] };
        let marks = [
            (bpb::JUMP, jump, "starts", "a jump instruction"),
            (bpb::MARK, &bpb::MARK.encode(BOOT_MARK)[..], "ends", "the signature 55 aa"),
        ];
        for (field, usual, verb, name) in marks {
            let is_right = |boot: &[u8]| match field.at {
                0 => matches!(boot[0], SHORT_JUMP | NEAR_JUMP),
                _ => sector::has_signature(boot),
            };
            if is_right(&self.right) {
                continue;
            }
            let said = field.slice(&self.right);
            let message = format!("the boot sector {verb} with {}, not {name}", text::hex(said));
            let bytes = match (backup.as_deref().filter(|b| is_right(b)), machine) {
                (Some(backup), _) => field.slice(backup),
                (None, None) if is_fat32 || all_zero(&said[..usual.len()]) => usual,
                (None, machine) => {
                    let message = format!(
                        "{message}, which is normal on {}",
                        machine.unwrap_or("some machines")
                    );
                    scan.report(Finding::new(Code::VolumeUnusual, message).at(field.span(0)));
                    continue;
                }
            };
            let places = self.sectors().filter(|&at| !is_right(&sector::read(scan.device, at)));
            let write = |at| Action::Write { at: field.span(at).start, bytes: bytes.to_vec() };
            let fix = Fix::new(format!("write {name}"), Vec::from_iter(places.map(write)));
            scan.report(Finding::new(Code::BootMarkMissing, message).at(field.span(0)).fix(fix));
        }
    }

    fn check_backup(&self, scan: &mut Scan) {
        let Some(place) = self.backup() else { return };
        let backup = sector::read(scan.device, place.start);
        let mut fields = self.layout_fields();
        if sector::has_signature(&self.right) {
            fields.push((bpb::MARK, BOOT_MARK));
        }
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
        let mut bytes = self.right.clone();
        bytes[identity_at(true) + identity::STATE.at] &= !1;
        let fix =
            Fix::new("copy the boot sector over it", [Action::Write { at: place.start, bytes }]);
        scan.report(
            Finding::new(Code::BackupDiffers, message).at(field.span(place.start)).fix(fix),
        );
    }

    /// Whether this is a FAT32 of a later version, whose rules we cannot know. It is read as far as
    /// it makes sense, and nothing in it may be written.
    pub fn has_unknown_version(&self) -> bool {
        self.geometry.is_fat32() && bpb32::VERSION.get(&self.right) != 0
    }

    fn check_version(&self, scan: &mut Scan) {
        if self.has_unknown_version() {
            let [minor, major, ..] = bpb32::VERSION.get(&self.right).to_le_bytes();
            let message = format!(
                "this is FAT32 version {major}.{minor}, and only 0.0 is defined, so it is read but \
                 never changed; copy the files out, or use the system that wrote it"
            );
            scan.report(Finding::new(Code::VersionUnknown, message).at(bpb32::VERSION.span(0)));
        }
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
                format!("with only {count}, some systems mistake this FAT32 for FAT16"),
            );
        }
        if geometry.sector_size > 4096 {
            let size = text::size(geometry.sector_size.into());
            note(bpb::SECTOR_SIZE, format!("sectors of {size} are too large for most systems"));
        }
        if geometry.cluster_size() > 32 << 10 {
            let size = text::size(geometry.cluster_size().into());
            note(bpb::PER_CLUSTER, format!("clusters of {size} are too large for some systems"));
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
                format!("entry 0 of the FAT is {said:#x}, but the media byte requires {right:#x}");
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
        let is_flagged = self.identity().is_some_and(|fields| identity::STATE.get(fields) & 1 == 1);
        let flag = is_flagged.then_some(flag);
        let Some(span) = flag.or(unclean).or(failed) else { return };
        let message = match flag.or(unclean) {
            Some(_) => "the volume was not unmounted properly",
            None => "a system has recorded a read or write error on this volume",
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

    /// A count that fits the table either as it is (`marked_free`) or as it will be is left alone.
    pub fn check_summary(&self, scan: &mut Scan, marked_free: u32) {
        let Some(Span { start, .. }) = self.summary() else { return };
        let sector = sector::read(scan.device, start);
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
        let (needed, present) = (self.geometry.length(), scan.device.len());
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
        let message = format!("the volume needs {needed} bytes, but only {present} are available");
        let summary =
            format!("shrink the volume to {} sectors; only free space is removed", shrunk.total);
        let total = if bpb::TOTAL16.get(&self.right) == 0 { bpb::TOTAL32 } else { bpb::TOTAL16 };
        scan.report(
            Finding::new(Code::ImageTruncated, message)
                .at(total.span(0))
                .fix(Fix::new(summary, actions)),
        );
    }
}

fn report_guess(scan: &mut Scan, guess: GeometryGuess) {
    scan.volume.geometry_guess = Some(guess.reason());
    let message = format!("the geometry is a guess: {}", guess.reason());
    if guess == GeometryGuess::DataArea {
        for id in scan.volume.ids() {
            if !scan.volume[id].is_dir() && scan.volume[id].size > 0 {
                scan.volume.mark_guessed(id, 0, "the position of its clusters is a guess");
            }
        }
    }
    scan.report(Finding::new(Code::GeometryGuessed, message).at(Span::new(0, BOOT_SIZE as u64)));
}
