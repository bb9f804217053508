//! Which parts of a boot sector have been overwritten, and which survive.
//!
//! The volume confirms only the fields of its geometry. The others are judged by their own values,
//! by the fields beside them and by the backup, since damage covers a run of bytes. For example, a
//! FAT16 sector that is erased from byte 26 on has a right geometry. But its jump shows that it had
//! a serial number, and both that and 55 AA are gone, so all after the geometry is written anew.

use std::ops::Range;

use super::sector::{self, NO_LABEL};
use crate::device::all_zero;
use crate::format::fat::geometry::Geometry;
use crate::format::fat::layout::{BOOT_SIZE, bpb, bpb32, identity, identity_at};
use crate::recover::destroyed::is_erased;

/// One stray write spoils up to three fields of the geometry. More means that a run is overwritten.
pub const OVERWRITTEN: usize = 4;

/// A boot sector, and the geometry that it should state.
#[derive(Clone, Copy)]
pub struct StoredBootSector<'a> {
    pub bytes: &'a [u8],
    pub geometry: &'a Geometry,
}

fn is_printable(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| (b' '..=b'~').contains(byte))
}

impl StoredBootSector<'_> {
    fn identity_range(self) -> Range<usize> {
        let start = identity_at(self.geometry.is_fat32());
        start..start + identity::SIZE
    }

    fn identity(&self) -> &[u8] {
        &self.bytes[self.identity_range()]
    }

    /// Whether a field of the geometry that starts in `range` is wrong.
    fn has_wrong_field_in(self, range: Range<usize>) -> bool {
        let mut fields = self.geometry.fields(self.bytes).into_iter();
        fields.any(|(field, value)| range.contains(&field.at) && field.get(self.bytes) != value)
    }

    /// The BIOS counts up to 63 sectors to a track, and 255 heads.
    fn has_tracks(self) -> bool {
        (1..=63).contains(&bpb::PER_TRACK.get(self.bytes))
            && (1..=255).contains(&bpb::HEADS.get(self.bytes))
    }

    /// Whether the hidden count is where partitions start: on a track, or aligned for flash.
    fn has_usual_hidden_count(self) -> bool {
        let hidden = bpb::HIDDEN.get(self.bytes);
        hidden != 0 && (hidden.is_multiple_of(63) || hidden.is_multiple_of(32))
    }

    fn has_serial(self) -> bool {
        sector::identity_of(self.bytes, self.geometry.is_fat32()).is_some()
    }

    /// The type text comes last, so it shows that the fields before it were not cut off.
    fn has_whole_identity(self) -> bool {
        let text = identity::TYPE.slice(self.identity());
        let is_typed = text.starts_with(b"FAT") && is_printable(text);
        self.has_serial() && (is_typed || sector::has_signature(self.bytes))
    }

    fn is_made_with_identity(self) -> bool {
        self.geometry.is_fat32() || sector::jumps_over_identity(self.bytes, false)
    }

    pub fn has_lost_its_end(self) -> bool {
        self.is_made_with_identity()
            && !self.has_whole_identity()
            && !sector::has_signature(self.bytes)
            && sector::other_machine(self.bytes, self.geometry).is_none()
    }

    /// Whether there is more to repair than single fields of the geometry.
    pub fn is_overwritten(self, backup: Option<Self>) -> bool {
        let wrong_fields = self.geometry.distance(self.bytes);
        let beside_tracks = bpb::FAT_SIZE16.at..bpb::TOTAL32.at + 1;
        let has_lost_tracks = !self.has_tracks() && self.has_wrong_field_in(beside_tracks);
        // Some formatters leave zeros in place of the serial number and the label.
        let has_lost_serial = self.is_made_with_identity()
            && !self.has_serial()
            && !all_zero(self.identity())
            && (wrong_fields > 0
                || !self.has_tracks()
                || is_erased(&self.identity()[..identity::SERIAL.at]));
        let backup_is_better = |backup: Self| {
            wrong_fields > 0
                || backup.has_serial() && !self.has_serial()
                || backup.has_tracks() && !self.has_tracks()
                || self.has_lost_hidden_count(backup)
        };
        wrong_fields >= OVERWRITTEN
            || self.has_lost_its_end()
            || has_lost_tracks
            || has_lost_serial
            || backup
                .filter(|one| self.geometry.distance(one.bytes) == 0)
                .is_some_and(backup_is_better)
    }

    fn has_lost_hidden_count(self, backup: Self) -> bool {
        let [own, other] = [self, backup].map(|one| bpb::HIDDEN.get(one.bytes));
        own != other
            && !self.has_usual_hidden_count()
            && (other == 0 || backup.has_usual_hidden_count())
    }

    /// The parts that are worth more than those of `backup`. A tool may have changed them in this
    /// copy alone, but they are kept only between fields that are intact.
    pub fn parts_newer_than(self, backup: Self) -> Vec<Range<usize>> {
        let identity = self.identity_range();
        let has_middle =
            self.has_tracks() && !self.has_wrong_field_in(bpb::FAT_SIZE16.at..identity.start);
        let has_end = self.has_whole_identity() && sector::has_signature(self.bytes);
        let has_code = has_end && identity::TYPE.slice(self.identity()).starts_with(b"FAT");
        kept([
            (has_code && self.has_start(), 0..bpb::SECTOR_SIZE.at),
            (has_middle, bpb::PER_TRACK.at..bpb::HIDDEN.at),
            (has_middle && !self.has_lost_hidden_count(backup), bpb::HIDDEN.at..bpb::TOTAL32.at),
            (has_middle, bpb32::FLAGS.at..bpb32::ROOT.at),
            (has_code, identity.start + identity::MARK.at..BOOT_SIZE),
        ])
    }

    fn has_start(self) -> bool {
        sector::has_jump(self.bytes) && is_printable(bpb::OEM.slice(self.bytes))
    }

    /// The parts that are worth more than those of a new sector.
    pub fn intact_parts(self) -> Vec<Range<usize>> {
        let (is_fat32, identity) = (self.geometry.is_fat32(), self.identity_range());
        let (has_tracks, has_identity) = (self.has_tracks(), self.has_whole_identity());
        let has_jump = sector::has_jump(self.bytes);
        // In noise, the mark alone is there by chance once in 128 times.
        let has_serial = has_identity || self.has_serial() && has_tracks;
        let has_early_code = has_tracks && has_jump && !self.is_made_with_identity();
        let has_code = sector::has_signature(self.bytes) || has_identity || has_early_code;
        let has_name = self.has_start() || has_jump && (has_tracks || has_identity);
        let has_fat32_fields =
            is_fat32 && !self.has_wrong_field_in(bpb32::FAT_SIZE.at..identity.start);
        // Without a field behind it that survives, the hidden count may be where the damage starts.
        let has_next = has_serial || has_early_code || has_fat32_fields;
        let has_hidden = has_tracks && (has_next || self.has_usual_hidden_count())
            || has_identity && has_name && self.has_usual_hidden_count();
        let label = identity::NAME.slice(self.identity());
        let has_label = has_serial && is_printable(label) && !label.starts_with(&NO_LABEL[..7]);
        let label_at = identity.start + identity::NAME.at;
        kept([
            (has_name && has_code, 0..bpb::OEM.at),
            (has_name, bpb::OEM.at..bpb::SECTOR_SIZE.at),
            (has_tracks, bpb::PER_TRACK.at..bpb::HIDDEN.at),
            (has_hidden, bpb::HIDDEN.at..bpb::TOTAL32.at),
            (has_fat32_fields, bpb32::FLAGS.at..bpb32::ROOT.at),
            (has_fat32_fields && has_serial, bpb32::SUMMARY.at..identity.start),
            (has_serial, identity.start..label_at),
            (has_label, label_at..label_at + label.len()),
            (has_identity, identity.clone()),
            (has_early_code, bpb::TOTAL32.at..identity.end),
            (has_code, identity.end..BOOT_SIZE),
        ])
    }

    /// Whether [`Self::intact_parts`] is sure of the label.
    pub fn keeps_label(self) -> bool {
        self.has_whole_identity()
    }
}

fn kept<const N: usize>(parts: [(bool, Range<usize>); N]) -> Vec<Range<usize>> {
    parts.into_iter().filter(|(survives, _)| *survives).map(|(_, bytes)| bytes).collect()
}
