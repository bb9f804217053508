//! A volume as its own header describes it, without a partition table.

use super::detected::Detected;
use super::foreign::{self, Foreign};
use super::survey::is_aligned;
use crate::device::{Device, Shared, Span, Window};
use crate::format::overhang::volume_end;
use crate::format::{self, Analysis, Options};
use crate::model::Time;

#[derive(Clone, Copy)]
pub struct Found {
    /// Only its header, if that states no length.
    pub span: Span,
    pub content: Detected,
    pub has_length: bool,
    /// Its boot sector says that it starts here.
    pub states_start: bool,
    /// What its boot sector says, if it has one.
    pub sector_size: Option<u64>,
    /// When a foreign volume was last written, if its header says.
    pub written: Option<Time>,
}

/// Reads the numbers of a header.
struct Header<'a>(&'a dyn Device);

impl Header<'_> {
    fn big(&self, at: u64, len: u64) -> u64 {
        self.0.bytes(Span::new(at, len)).iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    fn little(&self, at: u64, len: u64) -> u64 {
        self.big(at, len).swap_bytes() >> (64 - 8 * len)
    }

    fn power(&self, at: u64, len: u64) -> Option<u64> {
        1u64.checked_shl(self.little(at, len).try_into().ok()?)
    }

    /// The sector size, first sector and count of sectors in a boot sector of FAT, exFAT or NTFS.
    fn boot_sector(&self) -> Option<[u64; 3]> {
        let (size, hidden) = (self.little(11, 2), self.little(28, 4));
        let fields = match &self.0.bytes(Span::new(3, 8))[..] {
            b"EXFAT   " => [self.power(108, 1)?, self.little(64, 8), self.little(72, 8)],
            // The count leaves out the last sector, which is the backup of this one.
            b"NTFS    " => [size, hidden, self.little(40, 8).checked_add(1)?],
            _ if self.little(19, 2) != 0 => [size, hidden, self.little(19, 2)],
            _ => [size, hidden, self.little(32, 4)],
        };
        (matches!(fields[0], 512 | 1024 | 2048 | 4096) && fields[2] > 0).then_some(fields)
    }

    /// Whether an NTFS boot sector leads to its MFT, or to the mirror. Its backup does not.
    fn leads_to_mft(&self) -> bool {
        let per_cluster = match self.little(13, 1) {
            count @ ..=128 => count,
            shift => 1 << (256 - shift).min(32),
        };
        [48, 56].into_iter().any(|field| {
            let at = self.little(field, 8).saturating_mul(per_cluster * self.little(11, 2));
            at < self.0.len() && self.0.bytes(Span::new(at, 4)) == b"FILE"
        })
    }

    /// The latest of the times at which an ext volume was mounted, written and made.
    fn written(&self, content: Detected) -> Option<Time> {
        let is_ext = matches!(content, Detected::Foreign(foreign) if foreign.is("ext4"));
        let times = is_ext.then(|| [44, 48, 264].map(|at| self.little(1024 + at, 4)))?;
        times
            .into_iter()
            .max()
            .filter(|&time| time > 0)
            .and_then(|time| Time::from_unix(time as i64))
    }

    /// `Some(0)` for a format that states no length; `None` for what is not the start of a volume.
    fn length_of(&self, foreign: Foreign) -> Option<u64> {
        let is = |name| foreign.is(name);
        let (count, size) = if is("ext4") {
            // The other groups start with copies of the superblock.
            if self.little(1024 + 90, 2) != 0 {
                return None;
            }
            let is_64_bit = self.little(1024 + 96, 4) & 0x80 != 0;
            let high = if is_64_bit { self.little(1024 + 336, 4) } else { 0 };
            (high << 32 | self.little(1024 + 4, 4), self.power(1024 + 24, 4)?.checked_mul(1024)?)
        } else if is("NTFS") {
            self.boot_sector().map(|[size, _, count]| (count, size))?
        } else if is("swap") {
            let page = foreign::swap_page(self.0).filter(|_| self.little(1024, 4) == 1)?;
            (self.little(1028, 4) + 1, page)
        } else if is("XFS") {
            // Each allocation group starts with a copy. The sector behind it has the group's number.
            if self.big(self.big(102, 2) + 8, 4) != 0 {
                return None;
            }
            (self.big(8, 8), self.big(4, 4))
        } else if is("btrfs") {
            // A copy of the superblock states its own place, which is another.
            if self.little(65536 + 48, 8) != 65536 {
                return None;
            }
            (self.little(65536 + 209, 8), 1)
        } else if is("F2FS") {
            (self.little(1024 + 36, 8), self.power(1024 + 16, 4)?)
        } else if is("EROFS") {
            (self.little(1024 + 36, 4), self.power(1024 + 12, 1)?)
        } else if is("HFS+") {
            (self.big(1024 + 44, 4), self.big(1024 + 40, 4))
        } else if is("APFS") {
            (self.little(40, 8), self.little(36, 4))
        } else if is("squashfs") {
            (self.little(40, 8).div_ceil(4096), 4096)
        } else if is("cramfs") {
            (self.little(4, 4), 1)
        } else if is("romfs") {
            (self.big(8, 4).div_ceil(1024), 1024)
        } else if is("littlefs") {
            (self.little(28, 4), self.little(24, 4))
        } else if is("ISO 9660") {
            (self.little(32768 + 80, 4), self.little(32768 + 128, 2))
        } else if is("LVM") {
            (self.little(512 + self.little(512 + 20, 4) + 32, 8), 1)
        } else if is("RAID") {
            (self.little(4096 + 128, 8).checked_add(self.little(4096 + 136, 8))?, 512)
        } else {
            return (is("encrypted") || is("UDF") || is("UBI")).then_some(0);
        };
        count.checked_mul(size).filter(|&len| len > 0)
    }
}

/// The length that a boot sector of FAT, exFAT or NTFS states.
pub fn length_in_boot_sector(volume: &dyn Device) -> Option<u64> {
    Header(volume).boot_sector().and_then(|[size, _, count]| size.checked_mul(count))
}

pub fn from_start(image: &Shared, start: u64) -> Shared {
    Window::onto(image, Span::between(start, u64::MAX))
}

impl Found {
    /// The volume that starts at `start`. Its boot sector, if it has one, is read at `header`.
    pub fn at(image: &Shared, start: u64, header: u64) -> Option<Self> {
        const LONGEST: u64 = 1 << 60;
        let (volume, header) = (from_start(image, start), from_start(image, header));
        let content = Detected::of(volume.as_ref());
        let header = Header(header.as_ref());
        let boot = header.boot_sector().filter(|_| match content {
            Detected::Ours(format, _) => format::former::family_of(format.names[0]).is_some(),
            Detected::Foreign(foreign) => foreign.is("NTFS"),
            Detected::Unknown => false,
        });
        let states_start =
            boot.is_some_and(|[size, first, _]| first.checked_mul(size) == Some(start));
        let is_ntfs = boot.is_some() && !content.is_ours();
        if is_ntfs && !states_start && !is_aligned(start) && !header.leads_to_mft() {
            return None;
        }
        let len = match (content, boot) {
            (_, Some([size, _, count])) => size.checked_mul(count)?,
            (Detected::Foreign(foreign), _) => header.length_of(foreign)?,
            _ if content.is_sure() => {
                volume_end(&format::open(&volume, &Options::default()).ok()?.volume)
            }
            _ => return None,
        };
        (len < LONGEST).then(|| Self {
            span: Span::new(start, len.max(1).next_multiple_of(512)),
            content,
            has_length: len > 0,
            states_start,
            sector_size: boot.map(|[size, ..]| size),
            written: header.written(content),
        })
    }

    /// Whatever a partition holds.
    pub fn listed(image: &Shared, span: Span) -> Self {
        let content = Detected::at(image, span);
        Self {
            span,
            content,
            has_length: true,
            states_start: false,
            sector_size: None,
            written: None,
        }
    }

    /// `None` unless it is one of ours.
    pub fn open(&self, image: &Shared, options: &Options) -> Option<Analysis> {
        let window = self.content.is_ours().then(|| Window::onto(image, self.span))?;
        format::open(&window, options).ok()
    }
}
