//! Comparing the boot regions and the image's length with the geometry.

use super::locate::{BootInfo, BootSource};
use super::region;
use crate::check::Scan;
use crate::device::Span;
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::{PERCENT_UNKNOWN, boot, state};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};
use crate::recover::destroyed::{Fill, sector_at};

const MAIN: u64 = 0;
const BACKUP: u64 = 1;

impl BootInfo {
    pub fn check(&self, scan: &mut Scan) {
        match self.source {
            BootSource::Main => {
                self.check_signatures(scan);
                self.check_flags(scan);
            }
            BootSource::Backup => self.report_main(scan, &[MAIN], "restore it from the backup"),
            _ => {
                self.report_main(scan, &[MAIN, BACKUP], "rebuild both from the rest of the volume")
            }
        }
        if let BootSource::Guessed(why) = self.source {
            scan.volume.geometry_guess = Some(why);
        }
    }

    fn writing(&self, copies: &[u64], region: &[u8]) -> Vec<Action> {
        let at = |copy| self.geometry.boot_region(copy).start;
        copies.iter().map(|&copy| Action::Write { at: at(copy), bytes: region.to_vec() }).collect()
    }

    /// The region as a repair leaves it.
    fn right_region(&self) -> Vec<u8> {
        let mut right = self.region.clone();
        region::describe(&mut right, &self.geometry);
        right
    }

    fn report_main(&self, scan: &mut Scan, copies: &[u64], summary: &str) {
        let span = self.geometry.boot_region(MAIN);
        let (main, right) = (scan.device.bytes(span), self.right_region());
        let mut fields = self.geometry.fields().into_iter();
        let wrong = fields.find(|(field, value)| field.get(&main) != *value);
        let (mut code, mut message, span) = match wrong {
            Some((field, value)) if region::has_name(&main) => (
                Code::GeometryWrong,
                format!("the boot sector says {} {}, not {value}", field.name, field.get(&main)),
                field.span(0),
            ),
            Some(_) => {
                let what = match Fill::of(&main[..boot::SIZE]) {
                    Fill::Zeros => "is zeros",
                    Fill::Erased => "is erased (all FF)",
                    Fill::Noise => "was overwritten",
                };
                (Code::GeometryWrong, format!("the boot sector {what}"), sector_at(0))
            }
            None => (
                Code::ChecksumWrong,
                "the main boot region has a wrong checksum".into(),
                first_difference(&main, &right, span),
            ),
        };
        if copies.contains(&BACKUP) {
            code = Code::GeometryWrong;
            message += ", and the backup is damaged too";
        }
        let fix = Fix::new(summary, self.writing(copies, &right));
        scan.report(Finding::new(code, message).at(span).fix(fix));
    }

    /// For a main region with a correct checksum.
    fn check_signatures(&self, scan: &mut Scan) {
        let right = self.right_region();
        if right != self.region {
            let span = first_difference(&self.region, &right, self.geometry.boot_region(MAIN));
            let fix =
                Fix::new("correct it in both boot regions", self.writing(&[MAIN, BACKUP], &right));
            let message = "the boot region has a wrong signature, though its checksum is correct";
            return scan.report(Finding::new(Code::SignatureWrong, message).at(span).fix(fix));
        }
        let span = self.geometry.boot_region(BACKUP);
        let backup = scan.device.bytes(span);
        let mut described = backup.clone();
        region::describe(&mut described, &self.geometry);
        if described == backup {
            return;
        }
        let message = if region::has_checksum(&backup) {
            "the backup boot region describes another volume"
        } else {
            "the backup boot region has a wrong checksum"
        };
        let fix = Fix::new("copy the main boot region over it", self.writing(&[BACKUP], &right));
        let span = first_difference(&backup, &right, span);
        scan.report(Finding::new(Code::BackupDiffers, message).at(span).fix(fix));
    }

    /// The fields that the checksum leaves out.
    fn check_flags(&self, scan: &mut Scan) {
        let (flags, span) = (self.region[boot::FLAGS.at], boot::FLAGS.span(0));
        let clear =
            |mask| Fix::new("clear the flag", [Action::Bits { at: span.start, mask, value: 0 }]);
        if flags & state::DIRTY != 0 {
            let finding = Finding::new(Code::VolumeDirty, "the volume was not unmounted properly");
            scan.report(finding.at(span).fix(clear(state::DIRTY)));
        }
        if flags & state::SECOND_FAT != 0 && self.geometry.fats == 1 {
            let finding = Finding::new(
                Code::FieldWrong,
                "the second FAT is marked as active, but there is only one",
            );
            scan.report(finding.at(span).fix(clear(state::SECOND_FAT)));
        }
        if flags & state::MEDIA_FAILURE != 0 {
            let message = "a driver has recorded a read or write error on this medium";
            scan.report(Finding::new(Code::VolumeUnusual, message).at(span));
        }
        let percent = boot::PERCENT.get(&self.region);
        if percent > 100 && percent != PERCENT_UNKNOWN {
            let actions = [Action::set(&boot::PERCENT, 0, 0u8), Action::Recompute];
            let finding = Finding::new(
                Code::FieldWrong,
                format!("the boot sector says that {percent}% is in use"),
            );
            scan.report(finding.at(boot::PERCENT.span(0)).fix(Fix::new("recalculate it", actions)));
        }
    }

    /// Call it once the free space is known.
    pub fn check_length(&self, scan: &mut Scan, can_grow: bool) {
        let geometry = &self.geometry;
        let (needed, present) = (geometry.bytes(geometry.length), scan.device.len());
        if needed <= present {
            return;
        }
        if needed == present + geometry.bytes(1u64) && geometry.heap().end() <= present {
            let message =
                "the volume is one sector too long, as on some cameras; no data is missing";
            return scan
                .report(Finding::new(Code::VolumeUnusual, message).at(boot::LENGTH.span(0)));
        }
        let shrunk = geometry.shrunk_to(present);
        let cut = Extent::between(shrunk.clusters().end(), geometry.clusters().end());
        let is_unused = [cut].without(&scan.volume.free).without(&scan.volume.bad).is_empty();
        if !can_grow {
            scan.volume.free = scan.volume.free.without(&[cut]);
        }
        if can_grow || !is_unused || !shrunk.is_valid() {
            return scan.report_truncation(needed, can_grow);
        }
        let message = format!("the volume needs {needed} bytes, but only {present} are available");
        let finding = Finding::new(Code::ImageTruncated, message).at(boot::LENGTH.span(0));
        scan.report(finding.fix(self.shrinking(&shrunk)));
    }

    fn shrinking(&self, shrunk: &Geometry) -> Fix {
        let mut right = self.region.clone();
        right[boot::FLAGS.at] &= !state::DIRTY;
        region::describe(&mut right, shrunk);
        let summary =
            format!("shrink the volume to {} sectors; only free space is lost", shrunk.length);
        Fix::new(summary, self.writing(&[MAIN, BACKUP], &right))
    }
}

/// The first byte under the checksum in which the region at `span` is not right.
fn first_difference(region: &[u8], right: &[u8], span: Span) -> Span {
    let is_summed =
        |&at: &usize| ![boot::FLAGS.at, boot::FLAGS.at + 1, boot::PERCENT.at].contains(&at);
    let at = (0..region.len()).filter(is_summed).find(|&at| region[at] != right[at]);
    at.map_or(span, |at| Span::new(span.start + at as u64, 1))
}
