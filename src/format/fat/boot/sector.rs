//! The boot sector itself: reading it, finding its backup, and making a new one.

use super::floppy::Floppy;
use crate::device::{Device, Span};
use crate::format::fat::geometry::{Geometry, SECTOR_SIZES};
use crate::format::fat::layout::{
    BOOT_MARK, BOOT_SIZE, DISK_MEDIA, USUAL_BACKUP, USUAL_SUMMARY, bpb, bpb32, identity,
    identity_at, is_summary,
};

/// The first bytes of a boot sector's jump: x86's short and near one, and the 68000's (Atari ST).
pub const SHORT_JUMP: u8 = 0xEB;
pub const NEAR_JUMP: u8 = 0xE9;
pub const ATARI_JUMP: u8 = 0x60;
pub const NO_LABEL: &[u8] = b"NO NAME    ";
/// Asks the BIOS for another boot disk (int 18h), and loops if there is none.
const BOOT_CODE: [u8; 4] = [0xCD, 0x18, 0xEB, 0xFE];

pub fn read(device: &dyn Device, at: u64) -> Vec<u8> {
    device.bytes(Span::new(at, BOOT_SIZE as u64))
}

/// The sound FAT32 boot sector in the place of the backup, if there is one. `boot` may be wrong
/// about that place and about the sector size, so the usual place and every size are tried.
pub fn backup(device: &dyn Device, boot: &[u8]) -> Option<Vec<u8>> {
    // In a small reserved area it comes earlier. That is not worth a search under FAT12 and FAT16.
    let stated = Geometry::stated(boot);
    let is_sound_fat16 = stated.is_valid() && !stated.is_fat32() && has_signature(boot);
    let earlier = (1..USUAL_BACKUP).filter(|_| !is_sound_fat16);
    let numbers = [bpb32::BACKUP.get32(boot), USUAL_BACKUP].into_iter().chain(earlier);
    let places = numbers.flat_map(|n| SECTOR_SIZES.map(|size| (n, size)));
    places.filter(|&(number, _)| number != 0).find_map(|(number, size)| {
        let sector = read(device, u64::from(number) * u64::from(size));
        let stated = Geometry::stated(&sector);
        let belongs = stated.sector_size == size && bpb32::BACKUP.get32(&sector) == number;
        (belongs && stated.is_fat32() && stated.is_valid() && number < stated.reserved)
            .then_some(sector)
    })
}

/// The sector size, if FAT32's FSInfo sector or the copy of that survives in its usual place.
pub fn size_by_summary(device: &dyn Device) -> Option<u32> {
    SECTOR_SIZES.into_iter().find(|&size| {
        let numbers = [USUAL_SUMMARY, USUAL_BACKUP + USUAL_SUMMARY];
        numbers.into_iter().any(|number| is_summary(&read(device, (number * size).into())))
    })
}

pub fn has_jump(boot: &[u8]) -> bool {
    matches!(boot[0], SHORT_JUMP | NEAR_JUMP | ATARI_JUMP)
}

/// Whether a PC's jump leads past the serial number, label and type, which shows that the sector
/// was made with them. Before DOS 4 the code starts in their place.
pub fn jumps_over_identity(boot: &[u8], is_fat32: bool) -> bool {
    let target = match *boot {
        [SHORT_JUMP, by @ ..0x80, ..] => usize::from(by) + 2,
        [NEAR_JUMP, low, high, ..] => usize::from(u16::from_le_bytes([low, high])) + 3,
        _ => return false,
    };
    (identity_at(is_fat32) + identity::SIZE..bpb::MARK.at).contains(&target)
}

/// The machine other than a PC that this boot sector is evidently made for.
pub fn other_machine(boot: &[u8], geometry: &Geometry) -> Option<&'static str> {
    let words = boot.as_chunks().0.iter().map(|&word| u16::from_be_bytes(word));
    // TOS boots a sector whose words add up to this, so that no byte of it may change.
    let boots_atari = words.fold(0, u16::wrapping_add) == 0x1234;
    // MSX enters its Z80 code at byte 30, and has a jump to itself for a PC.
    let boots_msx = boot.starts_with(&[SHORT_JUMP, 0xFE])
        && boot[30] != 0
        && identity_of(boot, false).is_none();
    if geometry.is_fat32() {
        None
    } else if boot[0] == ATARI_JUMP || boots_atari {
        Some("an Atari ST")
    } else if boots_msx {
        Some("an MSX")
    } else if geometry.sector_size == 1024 && boot[bpb::MEDIA.at] == 0xFE {
        Some("a PC-98")
    } else {
        None
    }
}

pub fn has_signature(boot: &[u8]) -> bool {
    bpb::MARK.get(boot) == BOOT_MARK
}

/// The serial number and what goes with it, where `boot` has them.
pub fn identity_of(boot: &[u8], is_fat32: bool) -> Option<&[u8]> {
    let start = identity_at(is_fat32);
    // Before DOS 4, and on other machines, code may start here and have any byte for the mark.
    let is_code = matches!(boot[0], SHORT_JUMP | ATARI_JUMP)
        && (bpb::HIDDEN.at..start + identity::NAME.at).contains(&(usize::from(boot[1]) + 2));
    let fields = &boot[start..];
    let is_marked = matches!(identity::MARK.get(fields), 0x28 | 0x29);
    let is_typed = identity::TYPE.slice(fields).starts_with(b"FAT");
    (is_marked && (is_typed || !is_code)).then_some(fields)
}

/// The jump over the fields, to the code after them.
pub fn jump(is_fat32: bool) -> [u8; 3] {
    const NOP: u8 = 0x90;
    [SHORT_JUMP, (identity_at(is_fat32) + identity::SIZE - 2) as u8, NOP]
}

/// A boot sector for this geometry, with no label and a serial number of 0.
pub fn new(geometry: &Geometry, media: u8) -> Vec<u8> {
    let mut boot = vec![0; BOOT_SIZE];
    geometry.write_to(&mut boot);
    let start = identity_at(geometry.is_fat32());
    bpb::JUMP.set_bytes(&mut boot, &jump(geometry.is_fat32()));
    boot[start + identity::SIZE..][..BOOT_CODE.len()].copy_from_slice(&BOOT_CODE);
    bpb::OEM.set_bytes(&mut boot, b"DUFSTOOL");
    bpb::MEDIA.set(&mut boot, media);
    let (per_track, heads, drive) = match Floppy::matching(geometry.length(), media) {
        // A disk's media byte is also an MSX floppy's, which is much the rarer.
        Some(floppy) if media != DISK_MEDIA || floppy.geometry == *geometry => {
            (floppy.per_track, floppy.heads, 0u8)
        }
        // Older mtools refuses a volume that is not a whole number of tracks.
        _ => (1 << geometry.total.trailing_zeros().min(5), 64, 0x80),
    };
    bpb::PER_TRACK.set(&mut boot, per_track);
    bpb::HEADS.set(&mut boot, heads);
    bpb::MARK.set(&mut boot, BOOT_MARK);
    if geometry.is_fat32() {
        let inside = |sector: u32| if sector < geometry.reserved { sector } else { 0 };
        bpb32::SUMMARY.set(&mut boot, inside(USUAL_SUMMARY));
        bpb32::BACKUP.set(&mut boot, inside(USUAL_BACKUP));
    }
    let fields = &mut boot[start..];
    identity::DRIVE.set(fields, drive);
    identity::MARK.set(fields, 0x29u8);
    identity::NAME.set_bytes(fields, NO_LABEL);
    let type_text = format!("{:8}", geometry.width().name().to_uppercase());
    identity::TYPE.set_bytes(fields, type_text.as_bytes());
    boot
}
